"""The loop exactly as it runs, step by step, as a periodic state-space model."""

from collections.abc import Iterator
from functools import cached_property
from math import ceil, inf, lcm, log
from typing import TypeAlias

import numpy as np
from scipy import sparse

from idroop_rt.analysis.grid_model import TooLarge
from idroop_rt.analysis.loop import MIN_DECAY_PER_S, MIN_GROWTH_PER_S, Loop, Port
from idroop_rt.analysis.participation import StateLabel, numbered
from idroop_rt.common.arrays import Floats

MAX_STATES = 2500
MAX_PERIOD_STEPS = 1000
MAX_PERIOD_VALUES = 10**8
WAITING_ANSWER = "answer_pu"
"""The name of a link's states."""
_DENSE_UP_TO = 150

Matrix: TypeAlias = Floats | sparse.csr_array


def state_count(loop: Loop, extra_delay_steps: int = 0) -> int:
    return len(loop.grid.a) + sum(_port_size(port, extra_delay_steps) for port in loop.ports)


def _queue_length(port: Port, extra_delay_steps: int) -> int:
    """The answers that must be remembered from one step to the next."""
    inverter = port.inverter
    return ceil((inverter.delay_steps + extra_delay_steps) / inverter.sample_steps) + (inverter.sample_steps > 1)


def _port_size(port: Port, extra_delay_steps: int) -> int:
    lags = sum(fraction < 1 for fraction in port.lag_fractions)
    return port.law.sampled.order + _queue_length(port, extra_delay_steps) + lags


def _through_lag(signal: Floats, fraction: float, states: Iterator[Floats]) -> Floats:
    """A lag takes the next of ``states`` as its own, and moves it."""
    if fraction == 1:
        return signal
    state = next(states)
    state += fraction * (signal - state)
    return state


class SampledLoop:
    """The state is the grid's, then each port's controller, its queue of answers and its lags.

    The input is the power at each machine, then the noise at each port.
    """

    def __init__(self, loop: Loop, extra_delay_steps: int = 0) -> None:
        self._loop, self._extra_delay_steps = loop, extra_delay_steps
        self.size = state_count(loop, extra_delay_steps)
        self.period_steps = lcm(*(port.inverter.sample_steps for port in loop.ports))
        if self.size > MAX_STATES:
            raise TooLarge(f"the sampled loop has {self.size:,} states, and the limit is {MAX_STATES:,}")
        if self.period_steps > MAX_PERIOD_STEPS:
            raise TooLarge(f"the sample periods line up only after more than {MAX_PERIOD_STEPS:,} steps")
        if self.period_steps * self.size**2 > MAX_PERIOD_VALUES:
            raise TooLarge(f"the common sample period in steps × states² is over the limit of {MAX_PERIOD_VALUES:,}")

    @cached_property
    def phases(self) -> list[Matrix]:
        """For each step of the period: from [state, input] to [next state, each port's power]."""
        count = len(self._loop.ports)
        each = (
            self.phase_with_setpoints(step)[: -count or None, : -count or None] for step in range(self.period_steps)
        )
        return [phase.copy() if self.size <= _DENSE_UP_TO else sparse.csr_array(phase) for phase in each]

    @property
    def state_labels(self) -> list[StateLabel]:
        labels = list(self._loop.grid.state_labels)
        for port in self._loop.ports:
            queue = [StateLabel(f"link {port.inverter.bus}", WAITING_ANSWER)] * _queue_length(
                port, self._extra_delay_steps
            )
            labels += [*port.law_labels(port.law.sampled.order), *numbered(queue), *port.lag_labels]
        return labels

    def phase_with_setpoints(self, step: int) -> Floats:
        """A phase with one more input for each port, added to its answer, and one more output, its measurement."""
        loop, size, grid_size, count = self._loop, self.size, len(self._loop.grid.a), len(self._loop.ports)
        noise_start = size + loop.machine_count
        matrix = np.eye(size + 2 * count, noise_start + 2 * count)
        start = grid_size
        # Each signal is a row: its dependence on the state and the input.
        for index, port in enumerate(loop.ports):
            law, inverter = port.law.sampled, port.inverter
            end = start + _port_size(port, self._extra_delay_steps)
            queue_end = start + law.order + _queue_length(port, self._extra_delay_steps)
            states, queue = matrix[start : start + law.order], matrix[start + law.order : queue_end]
            lags, start = iter(matrix[queue_end:end]), end
            measured = np.zeros(matrix.shape[1])
            measured[:grid_size], measured[noise_start + index] = loop.sensors[index], 1.0
            matrix[size + count + index] = measured = _through_lag(measured, port.lag_fractions[0], lags)
            answers, since_sample = queue, step % inverter.sample_steps
            if since_sample == 0:
                answers = np.vstack([law.c @ states + law.d * measured, queue])
                answers[0, noise_start + count + index] = 1.0
                states[:] = law.a @ states + np.outer(law.b, measured)
                queue[:] = answers[:-1]
            age = ceil((inverter.delay_steps + self._extra_delay_steps - since_sample) / inverter.sample_steps)
            matrix[size + index] = _through_lag(answers[age], port.lag_fractions[1], lags)
        phi, gamma = loop.grid.stepped
        matrix[:grid_size] = loop.channels.gamma @ loop.channels.shares @ matrix[size : size + count]
        matrix[:grid_size, :grid_size] += phi
        matrix[:grid_size, size:noise_start] += gamma
        return matrix

    @cached_property
    def _over_a_period(self) -> Floats:
        product = np.eye(self.size)
        for phase in self.phases:
            product = phase[: self.size, : self.size] @ product
        return product

    @cached_property
    def growth_per_s(self) -> float:
        """The rate at which the worst mode grows. Negative if all decay."""
        if not np.isfinite(self._over_a_period).all():
            return inf
        radius = np.abs(np.linalg.eigvals(self._over_a_period)).max()
        return log(max(radius, 1e-300)) / (self.period_steps * self._loop.grid.step_s)

    @property
    def stable(self) -> bool:
        return self.growth_per_s < -MIN_DECAY_PER_S

    @property
    def grows(self) -> bool:
        return self.growth_per_s > MIN_GROWTH_PER_S

    def summed_variance(self) -> float:
        """Of ω over the machines, in (rad/s)², averaged over the period. Only for a stable loop."""
        scale, c, size = np.diag(self._loop.sample_deviations), self._loop.grid.c, self.size

        def propagate(covariance: Floats, phase: Matrix) -> Floats:
            a, noise = phase[:size, :size], phase[:size, size:] @ scale
            result: Floats = a @ (a @ covariance).T + noise @ noise.T
            return result

        covariance = np.zeros((size, size))
        for phase in self.phases:
            covariance = propagate(covariance, phase)
        # Doubling the horizon is exact to rounding, and a delay line's repeated poles do not upset it.
        power = self._over_a_period
        for _ in range(64):
            if np.abs(power).max() < 1e-10:
                break
            covariance += power @ covariance @ power.T
            power = power @ power
        total = 0.0
        for phase in self.phases:
            total += float(np.trace(c @ covariance[: c.shape[1], : c.shape[1]] @ c.T))
            covariance = propagate(covariance, phase)
        return total / self.period_steps

    def fleet_phases(self) -> list[Matrix]:
        """The same without the grid: from [the ports' states, their measurements] to [next states, their power]."""
        first = len(self._loop.grid.a)
        columns = np.r_[first : self.size, self.size + self._loop.machine_count : self.phases[0].shape[1]]
        return [phase[first:][:, columns] for phase in self.phases]

    def respond(self, machine_power_pu: dict[int, Floats], step_count: int) -> tuple[Floats, Floats]:
        """The machines' ω and the ports' q at each step, given the power that holds from certain steps on."""
        loop, size, phases = self._loop, self.size, self.phases
        speeds, count = loop.grid.c.argmax(axis=1), loop.machine_count
        vector = np.zeros(phases[0].shape[1])
        omega, power = np.zeros((step_count, count)), np.zeros((step_count, len(loop.ports)))
        for step in range(min(machine_power_pu, default=step_count), step_count):
            if step in machine_power_pu:
                vector[size : size + count] = machine_power_pu[step]
            omega[step] = vector[speeds]
            result = phases[step % self.period_steps].dot(vector)
            vector[:size], power[step] = result[:size], result[size:]
        return omega, power
