"""The linear model of the linear and AC grids, whose machines follow one swing equation."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import isfinite

import numpy as np

from idroop_rt.analysis.equilibrium import equilibrium
from idroop_rt.analysis.grid_model import Channels, GridModel, ScheduledGrid
from idroop_rt.analysis.participation import StateLabel
from idroop_rt.analysis.types import Sharing
from idroop_rt.common.arrays import Floats
from idroop_rt.common.buses import Bus
from idroop_rt.common.units import BASE_MVA
from idroop_rt.grid.exact_step import discretize
from idroop_rt.grid.system import PowerSystem
from idroop_rt.models.states import ANGLE, SPEED
from idroop_rt.network.outages import Outages
from idroop_rt.plan.plan import Inverter


class SwingModel(GridModel):
    """``omega`` is that of the equilibrium at which an AC system was linearised."""

    def __init__(
        self, system: PowerSystem, step_s: float, omega: float | None = None, *, every_angle: bool = False
    ) -> None:
        self.system, self.step_s, self.machine_buses, self._omega = system, step_s, system.machine_buses, omega
        a, b = system.state_space()
        kept = states = np.arange(system.layout.size)
        if every_angle:
            self.state_labels = [_label(bus, name) for name in system.layout.names for bus in self.machine_buses]
            self.idle = np.isin(states, states[system.layout[ANGLE]])[:, None].astype(float)
        else:
            reference, *others = states[system.layout[ANGLE]]
            a[others] -= a[reference]  # the other angles are relative to the first machine's
            kept = np.delete(states, reference)
        self.a, self.b = a[np.ix_(kept, kept)], b[kept]
        self.c = np.eye(len(kept))[np.searchsorted(kept, states[system.layout[SPEED]])]
        self._shares: tuple[list[Bus], Floats] = [], np.zeros((len(self.c), 0))

    def with_every_angle(self) -> GridModel:
        return SwingModel(self.system, self.step_s, self._omega, every_angle=True)

    def _injection_shares(self, buses: Sequence[Bus]) -> Floats:
        if list(buses) != self._shares[0]:
            self._shares = list(buses), self.system.injection_shares(buses)
        return self._shares[1]

    def drive(self, buses: Sequence[Bus]) -> Floats:
        return self.b @ self._injection_shares(buses)

    def sensors(self, inverters: Sequence[Inverter]) -> Floats:
        return self.system.frequency_weights([inverter.bus for inverter in inverters]) @ self.c

    def channels(self, inverters: Sequence[Inverter], *, with_noise: bool) -> Channels:
        buses = [inverter.bus for inverter in inverters]
        return Channels(self.stepped[1], self._injection_shares(buses), self.c, self.system.frequency_weights(buses))

    @cached_property
    def stepped(self) -> tuple[Floats, Floats]:
        return discretize(self.a, self.b, self.step_s)

    def steady_omega(self, injections_pu: Mapping[Bus, float], gains: Mapping[Bus, float]) -> float | None:
        if self._omega is not None:
            return self._omega
        if not all(map(isfinite, gains.values())):  # an integrator rests only at the nominal frequency
            return 0.0
        system = self.system
        # The weighted sum of the machines' powers that no angle can change. Without losses it is the plain sum.
        weights = np.linalg.svd(system.reduction.laplacian)[0][:, -1] if system.include_xd else np.ones(len(self.c))
        power_pu = system.injection_shares(list(injections_pu)) @ list(injections_pu.values())
        machine_gain = float(weights.sum()) * system.steady_gain
        total_gain = machine_gain + float(weights @ self._injection_shares(list(gains)) @ list(gains.values()))
        if abs(total_gain) > 1e-12 * abs(machine_gain):
            return float(weights @ (power_pu + system.reduction.outage_power_pu)) / total_gain
        return None

    def integrator_power_pu(self, injections_pu: Mapping[Bus, float], gains: Mapping[Bus, float]) -> float:
        network, outages = self.system.network, self.system.outages
        tripped_pu = float(network.machine_power_pu[sorted(outages.machines)].real.sum())
        deficit_pu = tripped_pu - sum(injections_pu.values()) - sum(p_pu for _, p_pu in outages.resistors)
        return deficit_pu / sum(not isfinite(gain) for gain in gains.values())

    def sharing(self, omega: float, ports: Sequence[tuple[float, float | None]], cost: float | None) -> Sharing:
        """Each source costs alpha·q²/2 in per unit. alpha defaults to its own droop, which makes droop optimal."""
        droop, count = self.system.governor.droop, len(self.c)
        sources = [(-omega / droop, cost or droop)] * count
        for gain, port_cost in ports:
            if alpha := port_cost or (gain and abs(1 / gain)):
                sources.append((-omega * gain, alpha))
        total_cost = sum(alpha * power * power / 2 for power, alpha in sources)
        total = sum(power for power, _ in sources)
        optimal_cost = total * total / 2 / sum(1 / alpha for _, alpha in sources)
        return {
            "governors_mw": 0.0 - omega / droop * count * BASE_MVA,
            "damping_mw": 0.0 - omega * self.system.damping * count * BASE_MVA,
            "inverters_mw": 0.0 - omega * sum(gain for gain, _ in ports) * BASE_MVA,
            "cost": total_cost,
            "optimal_cost": optimal_cost,
            "cost_ratio": total_cost / optimal_cost if optimal_cost else None,
        }


def _label(bus: Bus, state: str) -> StateLabel:
    return StateLabel(f"{'machine' if state in (ANGLE, SPEED) else 'governor'} {bus}", state)


class SwingGrid(ScheduledGrid):
    def __init__(self, system: PowerSystem, step_s: float) -> None:
        super().__init__()
        self._system, self._step_s = system, step_s

    @cached_property
    def at_rest(self) -> SwingModel:
        return SwingModel(self._system, self._step_s)

    def _conditions(self, outages: Outages, injections_pu: Mapping[Bus, float], gains: Mapping[Bus, float]) -> object:
        if self._system.ac:
            return outages, injections_pu, gains
        return None if outages == self._system.outages else outages

    def _linearise(self, outages: Outages, injections_pu: Mapping[Bus, float], gains: Mapping[Bus, float]) -> GridModel:
        system, omega = self._system.under(outages), None
        if system.ac:
            point, omega = equilibrium(system, injections_pu, gains)
            system = system.at(point)
        return SwingModel(system, self._step_s, omega)
