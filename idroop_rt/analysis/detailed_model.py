"""The linear model of the detailed grid: the slopes of the equations that are run, at their equilibrium."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from math import isfinite, tau

import numpy as np

from idroop_rt.analysis.detailed_equilibrium import Equilibrium
from idroop_rt.analysis.grid_model import Channels, GridModel, ScheduledGrid
from idroop_rt.analysis.participation import StateLabel, numbered
from idroop_rt.analysis.types import Sharing
from idroop_rt.common.arrays import Floats
from idroop_rt.common.buses import Bus
from idroop_rt.common.units import BASE_MVA
from idroop_rt.grid.classical import Collapse
from idroop_rt.grid.detailed.jacobian import Jacobian
from idroop_rt.grid.detailed.system import DetailedSystem
from idroop_rt.grid.exact_step import discretize
from idroop_rt.network.outages import Outages
from idroop_rt.plan.plan import Inverter, pll_of

_SHIFT_PER_S = 10.0
_NUDGE = 1e-11
_TOUCHING = 1e-8


class DetailedModel(GridModel):
    """It has only the states that take part in the loop. One that is held at a limit does not."""

    has_corners = True

    def __init__(self, point: Equilibrium, step_s: float) -> None:
        self.point, self.step_s, self.machine_buses = point, step_s, point.system.machine_buses
        self._system, self._jacobian = point.system, _one_sided_jacobian(point)
        coupled = self._jacobian.coupled_states()
        a = self._jacobian.state_matrix(coupled)
        moves = np.abs(a).max(axis=1) > 1e-10  # an integrator inside a deadband does not
        self._states, self._true_a = coupled[moves], a[np.ix_(moves, moves)]
        self.b = self._jacobian.derivatives_from(self._jacobian.noise_columns())[self._states][:, self._system.machines]
        self.c = self._from_speeds(self._system.machine_omegas()[self._system.machines])
        # Moving a mode that no frequency shows changes no other eigenvalue, and no response.
        self.idle = self._idle_directions()
        self.a = self._true_a - _SHIFT_PER_S * self.idle @ self.idle.T

    def _from_speeds(self, weights: Floats) -> Floats:
        by_state = np.zeros((len(weights), self._jacobian.state_count))
        by_state[:, self._system.equations.speeds] = weights
        return np.asarray(by_state[:, self._states])

    def _idle_directions(self) -> Floats:
        """Where the state can move with no effect: the common angle, or two integrators that hold one voltage."""
        free = np.flatnonzero(~np.isin(self._states, np.r_[self._system.equations.speeds]))
        rows, scales = self._true_a[:, free], np.abs(self._true_a).max(axis=1, keepdims=True, initial=1e-10)
        _, values, vectors = np.linalg.svd(rows / scales, full_matrices=False)
        idle: Floats = np.zeros((len(self._states), int(np.sum(values < 1e-9))))
        idle[free] = vectors[len(values) - idle.shape[1] :].T
        return idle

    def drive(self, buses: Sequence[Bus]) -> Floats:
        if not buses:
            return np.zeros((len(self.a), 0))
        return np.asarray(self._jacobian.derivatives_from(self._jacobian.power_columns(buses))[self._states])

    def sensors(self, inverters: Sequence[Inverter]) -> Floats:
        buses, plls = [inverter.bus for inverter in inverters], [pll_of(inverter.entry) for inverter in inverters]
        return self._from_speeds(self._system.bus_omegas(buses, plls))

    def channels(self, inverters: Sequence[Inverter], *, with_noise: bool) -> Channels:
        machines, ports = len(self.c) if with_noise else 0, len(inverters)
        inputs = np.hstack([self.b[:, :machines], self.drive([inverter.bus for inverter in inverters])])
        outputs, last = (
            np.vstack([self.c[:machines], self.sensors(inverters)]),
            np.eye(ports, machines + ports, machines),
        )
        return Channels(self._exponentials[1] @ inputs, last.T, outputs, last)

    @cached_property
    def _exponentials(self) -> tuple[Floats, Floats]:
        return discretize(self.a, np.eye(len(self.a)), self.step_s)

    @cached_property
    def stepped(self) -> tuple[Floats, Floats]:
        return self._exponentials[0], self._exponentials[1] @ self.b

    def steady_omega(self, injections_pu: Mapping[Bus, float], gains: Mapping[Bus, float]) -> float:
        return self.point.omega if all(map(isfinite, gains.values())) else 0.0

    def integrator_power_pu(self, injections_pu: Mapping[Bus, float], gains: Mapping[Bus, float]) -> float:
        return self.point.integral_pu

    def sharing(self, omega: float, ports: Sequence[tuple[float, float | None]], cost: float | None) -> Sharing:
        equations, system = self._system.equations, self._system
        ratings_mva = system.in_service * [unit.rating_mva for unit in equations.units]
        torques = self.point.stepper.memory[equations.torque_cells]
        more_pu = torques - [unit.mechanical_torque.rest for unit in equations.units]
        slip = omega / (tau * system.network.f_nominal_hz)
        return {
            "governors_mw": round(float(ratings_mva @ more_pu), 9) + 0.0,
            "damping_mw": 0.0 - slip * float(ratings_mva @ [unit.machine.D for unit in equations.units]),
            "inverters_mw": 0.0 - omega * sum(gain for gain, _ in ports) * BASE_MVA,
            "cost": None,
            "optimal_cost": None,
            "cost_ratio": None,
        }

    def corner_reached(self, covariance: Floats, deviations: float) -> str | None:
        equations, memory = self._system.equations, self.point.stepper.memory
        margins = equations.program.margins(memory)
        slopes = margins @ self._jacobian.cell_slopes(self._states)
        reach = deviations * np.sqrt(np.abs(np.sum(slopes @ covariance * slopes, axis=1)))
        reached = (np.abs(margins @ memory) < reach) & (reach > 1e-8)
        if not reached.any():
            return None
        own = np.abs(slopes[reached] * np.sqrt(np.abs(covariance.diagonal()))).max(axis=0).argmax()
        unit = equations.state_units[self._states[own]]
        return "a limit or a deadband acts" + (f" at unit {equations.units[unit].data.label}" if unit >= 0 else "")

    def devices_at_a_limit(self) -> list[str]:
        stepper, equations = self.point.stepper, self._system.equations
        values = stepper.state[equations.limited]
        touching = equations.limited[np.minimum(values - stepper.low, stepper.high - values) < _TOUCHING]
        return list(dict.fromkeys(equations.states[index].device for index in np.intersect1d(touching, self._states)))

    def with_every_angle(self) -> GridModel:
        model, states = copy(self), self._system.equations.states
        for cached in ("_exponentials", "stepped", "stepped_modes"):
            vars(model).pop(cached, None)
        model.a = self._true_a
        model.state_labels = numbered([StateLabel(states[index].device, states[index].name) for index in self._states])
        return model


def _one_sided_jacobian(point: Equilibrium) -> Jacobian:
    """At rest a value may lie just on a corner, as in a deadband of width 0. There it has no one slope.

    A tiny rise of the frequency, with a tinier move of the other free states, puts it on one side in every block alike.
    """
    stepper, equations = point.stepper, point.system.equations
    nudge = _NUDGE / 100 * (2 + np.cos(np.arange(len(stepper.state))))
    nudge[equations.slips], nudge[equations.limited], at_rest = _NUDGE, 0.0, stepper.state.copy()
    stepper.state += nudge
    stepper.evaluate()
    jacobian = Jacobian(stepper, point.pinned)
    stepper.state[:] = at_rest
    stepper.evaluate()
    return jacobian


class DetailedScheduledGrid(ScheduledGrid):
    def __init__(self, system: DetailedSystem, step_s: float) -> None:
        super().__init__()
        self._system, self._step_s = system, step_s

    @cached_property
    def at_rest(self) -> DetailedModel:
        return DetailedModel(Equilibrium(self._system, {}, {}), self._step_s)

    def _conditions(self, outages: Outages, injections_pu: Mapping[Bus, float], gains: Mapping[Bus, float]) -> object:
        if outages == self._system.outages and not any(injections_pu.values()):
            return None
        return outages, injections_pu, gains

    def _linearise(self, outages: Outages, injections_pu: Mapping[Bus, float], gains: Mapping[Bus, float]) -> GridModel:
        system = self._system.under(outages)
        for _, model in reversed(self._variants):
            if isinstance(model, DetailedModel) and model.point.system.outages == outages:
                try:
                    return DetailedModel(Equilibrium(system, injections_pu, gains, model.point), self._step_s)
                except Collapse:
                    break
        return DetailedModel(Equilibrium(system, injections_pu, gains), self._step_s)
