"""The sampled loop by its frequency response, whose cost does not grow with the delay.

It is exact when every inverter samples at every step. With longer sample periods it leaves out aliasing.
"""

from collections.abc import Callable
from functools import cached_property
from math import exp, pi, tau
from typing import Any

import numpy as np
from numpy.typing import NDArray

from idroop_rt.analysis.grid_model import TooLarge
from idroop_rt.analysis.loop import MIN_DECAY_PER_S, MIN_GROWTH_PER_S, Loop, Port
from idroop_rt.common.arrays import Complexes, Floats

MAX_MACHINES = 150
MAX_DELAY_STEPS = 5000
_CHUNK_VALUES = 2**20
_MAX_LOG_CHANGE = 0.05
_REFINEMENTS = 40
_MAX_ANGLES = 200_000
_TURNS_SEARCHED = 50
_SMALL_GAIN = 0.95  # short of 1, for the error of interpolation


class Spectrum:
    """Angles are in radians for each step, from 0 to π. A stable loop's modes all grow by less than ``bound_per_s``."""

    def __init__(self, loop: Loop, bound_per_s: float = -MIN_DECAY_PER_S) -> None:
        self._loop = loop
        self._longest_delay_steps = max((port.inverter.delay_steps for port in loop.ports), default=0)
        channels = loop.channels
        self._shares, self._weights, self._size = channels.shares, channels.weights, len(channels.c)
        if self._size > MAX_MACHINES or self._longest_delay_steps > MAX_DELAY_STEPS:
            raise TooLarge(f"the limits are {MAX_MACHINES} machines and {MAX_DELAY_STEPS:,} steps of delay")
        self._poles, shapes = loop.grid.stepped_modes
        self._left, self._right = channels.c @ shapes, np.linalg.solve(shapes, channels.gamma)
        # Off the unit circle, so that an integrator's pole is not on the path.
        self._radius = exp(bound_per_s * loop.grid.step_s)

    def _parts(self, angles: Floats) -> tuple[Complexes, Complexes, Complexes]:
        """At each angle: the grid from power to ω, the ports' gains, and the gain around the loop."""
        z = self._radius * np.exp(1j * angles)
        grid = (self._left / (z[:, None] - self._poles)[:, None, :]) @ self._right
        gains = np.array([_port_gain(port, z) for port in self._loop.ports]).reshape(-1, len(z)).T
        return grid, gains, grid @ ((self._shares * gains[:, None, :]) @ self._weights)

    def _over(self, angles: Floats, function: Callable[..., Any]) -> Any:
        length = max(1, _CHUNK_VALUES // (self._size * max(len(self._poles), len(self._loop.ports))))
        starts = range(0, len(angles), length)
        return np.concatenate([function(*self._parts(angles[start : start + length])) for start in starts])

    @cached_property
    def _open_loop_poles(self) -> Complexes:
        laws = (
            np.linalg.eigvals(port.law.sampled.a).astype(complex) ** (1 / port.inverter.sample_steps)
            for port in self._loop.ports
        )
        return np.concatenate([self._poles, *laws])

    def _base_angles(self, delay_steps: int) -> Floats:
        """Dense around each resonance of the grid or of a law, and dense enough everywhere for the delay."""
        poles = np.unique(self._open_loop_poles[self._open_loop_poles.imag > 0])
        widths = np.abs(np.log(np.abs(poles) / self._radius))
        resonances = (np.angle(poles)[:, None] + widths[:, None] * np.linspace(-2, 2, 9)).ravel()
        step_s = self._loop.grid.step_s
        slow, fast = np.geomspace(1e-8, 1e-2, 25) * step_s, np.geomspace(1e-2 * step_s, pi, 400)
        even = np.linspace(0, pi, 64 + 6 * delay_steps)
        return np.unique(np.clip(np.concatenate([resonances, slow, fast, even]), 0, pi))

    @cached_property
    def _return_difference(self) -> tuple[Floats, Complexes]:
        """log det(I − L), on angles refined until it moves little from each to the next."""

        def log_determinant(grid: Complexes, gains: Complexes, loop_gain: Complexes) -> Any:
            sign, magnitude = np.linalg.slogdet(np.eye(loop_gain.shape[1]) - loop_gain)
            return magnitude + 1j * np.angle(sign)

        angles = self._base_angles(self._longest_delay_steps)
        values = self._over(angles, log_determinant)
        for _ in range(_REFINEMENTS):
            change = np.hypot(np.diff(values.real), np.diff(np.unwrap(values.imag)))
            coarse = np.flatnonzero(change > _MAX_LOG_CHANGE * np.sqrt(self._size))
            if not len(coarse):
                break
            if len(angles) + len(coarse) > _MAX_ANGLES:
                raise TooLarge(f"these gains and delays need more than the limit of {_MAX_ANGLES:,} frequencies")
            middles = (angles[coarse] + angles[coarse + 1]) / 2
            angles = np.insert(angles, coarse + 1, middles)
            values = np.insert(values, coarse + 1, self._over(middles, log_determinant))
        return angles, values

    @cached_property
    def stable(self) -> bool:
        """Nyquist's criterion: det(I − L) must circle the origin once for each unstable pole of L."""
        phase = np.unwrap(self._return_difference[1].imag)
        return round(float(phase[-1] - phase[0]) / pi) == int(np.sum(np.abs(self._open_loop_poles) > self._radius))

    @property
    def grows(self) -> bool:
        return not Spectrum(self._loop, MIN_GROWTH_PER_S).stable

    def summed_variance(self) -> float:
        """Of ω over the machines, in (rad/s)², by Parseval's theorem. Only for a stable loop."""
        loop, count = self._loop, self._loop.machine_count

        def density(grid: Complexes, gains: Complexes, loop_gain: Complexes) -> Any:
            from_noise = np.concatenate([grid[:, :, :count], grid @ (self._shares * gains[:, None, :])], axis=2)
            response = np.linalg.solve(np.eye(self._size) - loop_gain, from_noise * loop.sample_deviations)
            return np.sum(np.abs(response[:, :count]) ** 2, axis=(1, 2))

        angles = self._return_difference[0]
        for _ in range(_REFINEMENTS):  # the sides of a narrow peak hold variance, so intervals must widen gradually
            widths = np.diff(angles)
            coarse = np.flatnonzero(widths > 4 * np.minimum(np.r_[widths[1:], pi], np.r_[pi, widths[:-1]]) + 1e-9)
            if not len(coarse):
                break
            angles = np.insert(angles, coarse + 1, angles[coarse] + widths[coarse] / 2)
        ends, middles = self._over(angles, density), self._over((angles[1:] + angles[:-1]) / 2, density)
        return float(np.sum(np.diff(angles) * (ends[:-1] + 4 * middles + ends[1:])) / 6 / pi)  # Simpson's rule

    def has_small_gain(self) -> bool:
        """With one sample period: a gain below 1, summed over all aliases, proves that any delay is stable."""
        periods = {port.inverter.sample_steps for port in self._loop.ports}
        if len(periods) != 1 or np.abs(self._open_loop_poles).max() >= self._radius:
            return False
        period_steps = periods.pop()

        def norm(grid: Complexes, gains: Complexes, loop_gain: Complexes) -> Any:
            return np.linalg.norm(self._weights @ grid @ self._shares * gains[:, None, :], 2, axis=(1, 2))

        angles = self._base_angles(period_steps // 2)
        images = (
            np.unique(angles % (tau / period_steps))[:, None] + tau * np.arange(period_steps) / period_steps
        ) % tau
        norms = np.interp(np.minimum(images, tau - images), angles, self._over(angles, norm))
        return bool(norms.sum(axis=1).max() < _SMALL_GAIN)

    def delay_margin_steps(self) -> int | None:
        """The most whole steps that every link can gain before a pole reaches the unit circle.

        That happens where an eigenvalue of L has magnitude 1 and the delay turns it to +1. None if none has.
        """

        def eigenvalues(angles: Floats) -> Any:
            values = self._over(angles, lambda grid, gains, loop_gain: np.linalg.eigvals(loop_gain))
            return np.take_along_axis(values, np.argsort(np.abs(values), axis=1), axis=1)

        # A delay that all links share changes no magnitude.
        shared_steps = min((port.inverter.delay_steps for port in self._loop.ports), default=0)
        angles = self._base_angles(self._longest_delay_steps - shared_steps)
        beyond = np.abs(eigenvalues(angles)) > 1
        if beyond[-1].any():  # at the highest frequency, one more step of delay flips the gain's sign
            return 0
        rows, ranks = np.nonzero(beyond[:-1] != beyond[1:])
        if not len(rows):
            return None
        low, high, each = angles[rows], angles[rows + 1], np.arange(len(rows))
        for _ in range(24):
            middle = (low + high) / 2
            crossing = eigenvalues(middle)[each, ranks]
            same_side = (np.abs(crossing) > 1) == beyond[rows, ranks]
            low, high = np.where(same_side, middle, low), np.where(same_side, high, middle)
        return _last_stable_steps(middle, np.angle(crossing) % tau, beyond[rows, ranks])


def _last_stable_steps(angles: Floats, phases: Floats, outward: NDArray[np.bool_]) -> int | None:
    """Poles leave the circle where the gain falls through 1, and return where it rises.

    They may do both between two whole steps, and then no run can meet the instability.
    """
    leaving = (phases[outward, None] + tau * np.arange(_TURNS_SEARCHED)) / angles[outward, None]
    for steps in np.unique(np.floor(leaving) + 1):
        passes = np.ceil((steps * angles - phases) / tau)
        if passes[outward].sum() > passes[~outward].sum():
            return int(steps) - 1
    return int(leaving.min()) if leaving.size else None


def _port_gain(port: Port, z: Complexes) -> Complexes:
    law, inverter = port.law.sampled, port.inverter
    gain = np.full(len(z), law.d, dtype=complex)
    if law.order:
        shifted = z[:, None, None] ** inverter.sample_steps * np.eye(law.order) - law.a
        gain += np.linalg.solve(shifted, np.broadcast_to(law.b[:, None], (len(z), law.order, 1)))[:, :, 0] @ law.c
    hold = np.expm1(-inverter.sample_steps * np.log(z)) / np.expm1(-np.log(z)) / inverter.sample_steps
    for fraction in port.lag_fractions:
        gain *= fraction / (1 - (1 - fraction) / z)
    result: Complexes = gain * hold * z**-inverter.delay_steps
    return result
