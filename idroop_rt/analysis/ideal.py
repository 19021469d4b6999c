"""The paper's loop: continuous time, with no sampling and no delay."""

from functools import cached_property
from itertools import chain
from math import tau

import numpy as np
from scipy.linalg import block_diag, solve_continuous_lyapunov

from idroop_rt.analysis.loop import MIN_DECAY_PER_S, Loop
from idroop_rt.analysis.participation import LEAST_SWING, Eigenstructure, StateLabel, largest_participants
from idroop_rt.analysis.types import Mode, Participant
from idroop_rt.common.arrays import Floats


class IdealLoop:
    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        grid, size = loop.grid, len(loop.grid.a)
        laws = [port.continuous.realisation for port in loop.ports]
        empty = np.zeros((0, 0))
        law_a = block_diag(empty, *(law.a for law in laws))
        law_b = block_diag(empty, *(law.b[:, None] for law in laws))
        self.law_c = block_diag(empty, *(law.c[None, :] for law in laws))
        drive = loop.drive
        direct, derivative = drive * [law.d for law in laws], drive * [law.e for law in laws]
        self._differentiates = bool(derivative.any())
        self._mass = np.eye(size) - derivative @ loop.sensors  # a true derivative adds to the inertia
        self.a = self._solved(
            np.block([[grid.a + direct @ loop.sensors, drive @ self.law_c], [law_b @ loop.sensors, law_a]])
        )
        self.from_sensor_noise = self._solved(np.vstack([direct, law_b]))
        from_power = self.from_power(grid.b)
        self._noise = np.hstack([loop.power_noise * from_power, loop.frequency_noise * self.from_sensor_noise])
        self._c = np.hstack([grid.c, np.zeros((loop.machine_count, len(law_a)))])

    def _solved(self, rows: Floats) -> Floats:
        if self._differentiates:
            rows[: len(self._mass)] = np.linalg.solve(self._mass, rows[: len(self._mass)])
        return rows

    def from_power(self, drive: Floats) -> Floats:
        """x' of the whole loop, given that of the grid alone."""
        return self._solved(np.pad(drive, [(0, len(self.a) - len(drive)), (0, 0)]))

    @property
    def state_labels(self) -> list[StateLabel]:
        """A controller's states include those of its filter and its inverter's lag."""
        laws = [port.law_labels(port.continuous.realisation.order) for port in self._loop.ports]
        return [*self._loop.grid.state_labels, *chain(*laws)]

    @cached_property
    def _rightmost_pole(self) -> complex:
        poles = np.linalg.eigvals(self.a)
        return complex(poles[poles.real.argmax()])

    @property
    def growth_per_s(self) -> float:
        """The largest real part of a pole."""
        return self._rightmost_pole.real

    @property
    def stable(self) -> bool:
        return self.growth_per_s < -MIN_DECAY_PER_S

    @cached_property
    def covariance(self) -> Floats | None:
        """Of the states under the noise. None if it is unbounded."""
        if not self.stable or (self._differentiates and self._loop.frequency_noise):
            return None
        if not np.isfinite(self._noise @ self._noise.T).all():
            return None
        if not self._noise.any():  # spares a solve that may be too ill-conditioned to pass without a warning
            return np.zeros_like(self.a)
        return np.asarray(solve_continuous_lyapunov(self.a, -self._noise @ self._noise.T))

    @property
    def h2_squared(self) -> float | None:
        """The machines' summed variance of ω, in (rad/s)². None if it is unbounded."""
        return None if self.covariance is None else abs(float(np.trace(self._c @ self.covariance @ self._c.T)))

    @cached_property
    def modes(self) -> list[Mode]:
        """The oscillations, least damped first, each with the machine that swings most."""
        poles, shapes = np.linalg.eig(self.a)
        buses, swings = self._loop.grid.machine_buses, np.abs(self._c @ shapes)
        modes = []
        for pole, swing in zip(poles.astype(complex).tolist(), swings.T, strict=True):
            if pole.imag > LEAST_SWING * abs(pole):
                bus, participation = buses[int(swing.argmax())], self._participants_at(pole)
                ratio = -pole.real / abs(pole)
                modes.append(Mode(f_hz=pole.imag / tau, damping_ratio=ratio, bus=bus, participation=participation))
        return sorted(modes, key=lambda mode: mode["damping_ratio"])

    @property
    def growth_participation(self) -> list[Participant]:
        """Of the mode that decays most slowly or grows most, which need not be an oscillation."""
        return self._participants_at(self._rightmost_pole)

    def _participants_at(self, pole: complex) -> list[Participant]:
        found, labels = self._with_every_angle
        return largest_participants(found.factors[np.abs(found.poles - pole).argmin()], labels)

    @cached_property
    def _with_every_angle(self) -> tuple[Eigenstructure, list[StateLabel]]:
        whole = IdealLoop(Loop(self._loop.grid.with_every_angle(), self._loop.ports, 0.0, 0.0))
        return Eigenstructure.of(whole.a), whole.state_labels
