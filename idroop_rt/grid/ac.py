"""The classical model, advanced by the leapfrog method with the machines' own dynamics taken exactly.

A sub-step of length h does this:

1. e = exp(j·(θ + ω·h/2)), the machines' phasors at the middle of the sub-step.
2. I = p/conj(V), one more iteration for the currents of the constant-power sources.
3. p_e = Re(conj(e)·i), the machines' electrical power, where the network gives their currents i from e and I.
4. x ← Φ·x + Γ·(p_m − p_e), the exact step of each machine and its governor.

This is the fast form. tests/validation/test_ac_method.py compares it with a plain one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import ceil, pi, sqrt

import numpy as np
from numpy import divide, exp, multiply

from idroop_rt.common.arrays import Floats
from idroop_rt.common.buses import Bus
from idroop_rt.common.saved_state import Restore, save_attributes
from idroop_rt.common.units import BASE_MVA
from idroop_rt.errors import InputError
from idroop_rt.grid.ac_buffers import MachineBuffers, NetworkBuffers, Product, machine_step
from idroop_rt.grid.base import Grid
from idroop_rt.grid.classical import Collapse, loss_of_synchronism
from idroop_rt.grid.system import PowerSystem
from idroop_rt.network.outages import Inertias

MAX_SUBSTEPS = 20_000
_MAX_SWING_PER_SUBSTEP_RAD = 0.05
_STEPS_BETWEEN_SOLUTIONS = 32
_CURRENT_TOLERANCE_PU = 1e-6


def substep_count(system: PowerSystem, step_s: float, inertias: Inertias = ()) -> int:
    """From a bound on the fastest swing that holds at any angles. It depends on the inertias, but on no trip."""
    inertia = replace(system, outages=replace(system.outages, inertias=inertias)).inertia
    coupling = np.abs(system.classical.coupling)
    fastest_rad_per_s = sqrt(2 * float(((coupling.sum(axis=1) - coupling.diagonal()) / inertia).max()))
    longest_s = _MAX_SWING_PER_SUBSTEP_RAD / max(fastest_rad_per_s, 5.0)
    if step_s > MAX_SUBSTEPS * longest_s:
        raise InputError(
            f"the AC model of this grid needs sub-steps of {longest_s:.3g} s, and the limit is {MAX_SUBSTEPS:,} "
            "in a step; shorten run.step_s, or check the machines' h_s and xd_pu"
        )
    return ceil(step_s / longest_s)


class AcGrid(Grid):
    """``disturbed`` names the buses where disturbances are expected, so that their matrices are ready."""

    def __init__(self, system: PowerSystem, step_s: float, disturbed: Sequence[Bus] = ()) -> None:
        super().__init__(system, step_s)
        self._prepared, self._disturbed = list(system.prepared), list(dict.fromkeys(disturbed))
        self._machine_steps = {later.outages: self._machine_step(later) for later in self._prepared}
        self._collapse: Collapse | None = None
        self._disturbances_were_set = False
        self.set_ports([])
        self._load_state(np.zeros(system.layout.size))

    def _machine_step(self, system: PowerSystem) -> tuple[int, Product]:
        """The count of sub-steps, and one of them."""
        count = substep_count(self._prepared[0], self._step_s, system.outages.inertias)
        return count, machine_step(system, self._step_s / count)

    def _load_state(self, state: Floats) -> None:
        system, port_mw = self._system, self._network.port_mw
        count, self._step_machines = self._machine_steps.get(system.outages) or self._machine_step(system)
        self._substeps, self._machines = range(count), MachineBuffers(system, state, self._step_s / count)
        self._state, self._omega = self._machines.state, self._machines.omega
        self._connect_sources()
        self._network.port_mw[:] = port_mw

    def set_ports(self, buses: Sequence[Bus]) -> None:
        super().set_ports(buses)
        self._prepare_sources()

    def _prepare_sources(self) -> None:
        """For every scheduled set of outages, so that a switching does not delay its step."""
        buses = [*self._ports, *self._disturbed]
        self._sources = {later.outages: later.classical.sources(buses) for later in self._prepared}
        for sources in self._sources.values():
            _ = sources.as_real
        self._connect_sources()

    def _connect_sources(self) -> None:
        system = self._system
        sources = self._sources.get(system.outages) or system.classical.sources([*self._ports, *self._disturbed])
        self._network = NetworkBuffers(sources, len(self._ports))
        self._steps_to_solution = 0

    def set_disturbances(self, p_mw: Mapping[Bus, float]) -> None:
        self._disturbances_mw, self._disturbances_were_set = p_mw, True

    def _solve_network(self, port_mw: Sequence[float]) -> None:
        """Iterate the currents until they converge: at regular intervals, and when a disturbance has changed."""
        self._disturbances_were_set = False
        if new_buses := [bus for bus in self._disturbances_mw if bus not in self._disturbed]:
            self._disturbed = [*self._disturbed, *new_buses]
            self._prepare_sources()
        network, disturbance_mw = self._network, [self._disturbances_mw.get(bus, 0.0) for bus in self._disturbed]
        if self._steps_to_solution and disturbance_mw == network.disturbance_mw.tolist():
            return  # setting the same values again must not change the trace
        network.port_mw[:], network.disturbance_mw[:] = port_mw, disturbance_mw
        self._steps_to_solution = _STEPS_BETWEEN_SOLUTIONS
        if network.has_sources:
            e, p_pu = exp(self._machines.j_mid_angles), network.source_mw.real / BASE_MVA
            currents = network.sources.solve(e, p_pu, network.conjugate_currents.conj(), _CURRENT_TOLERANCE_PU)
            network.conjugate_currents[:] = currents.conj()

    def advance(self, port_mw: Sequence[float], machine_noise_pu: Floats | None) -> None:
        if self._disturbances_were_set or not self._steps_to_solution:
            try:
                self._solve_network(port_mw)
            except Collapse as collapse:
                self._collapse = collapse
                return
        self._steps_to_solution -= 1
        machines, network = self._machines, self._network
        network.port_mw[:] = port_mw
        if machine_noise_pu is not None:
            system = self._system
            np.add(system.classical.scheduled_pu, machine_noise_pu[system.machines], machines.mechanical_pu)
        # The numbers are those at the top of this file. Each call writes into its last argument.
        for _ in self._substeps:
            exp(machines.j_mid_angles, network.e)  # 1
            if network.has_sources:  # 2
                network.to_voltages(network.phasor_pairs, network.voltage_pairs)
                divide(network.source_mw, network.voltages, network.conjugate_currents)
            network.to_machine_currents(network.phasor_pairs, network.machine_current_pairs)  # 3
            multiply(network.e_pairs, network.machine_current_pairs, machines.electrical_pairs)
            self._step_machines(machines.inputs, machines.next_outputs)  # 4
            machines.outputs[:] = machines.next_outputs

    def frequencies_hz(self) -> list[float]:
        """Raises Collapse after a loss of synchronism or a voltage collapse."""
        angles = self._machines.angles_rad.tolist()
        angles.sort()  # quicker than min and max
        if angles[-1] - angles[0] > pi:
            apart = np.abs(self._machines.angles_rad - np.median(angles))
            raise loss_of_synchronism(self._system.machine_buses[int(apart.argmax())])
        if self._collapse:
            raise self._collapse
        f_hz: list[float] = (self._to_hz.dot(self._omega) + self._nominal_hz).tolist()
        return f_hz

    def bus_angles_rad(self, buses: Sequence[Bus]) -> Floats:
        classical, network, angles_rad = self._system.classical, self._system.network, self._machines.angles_rad
        e, injected = exp(1j * angles_rad), [*self._ports, *self._disturbances_mw]
        p_pu = np.array([*self._network.port_mw, *self._disturbances_mw.values()]) / BASE_MVA
        currents = classical.sources(injected).solve(e, p_pu, np.zeros(len(p_pu), dtype=complex), 1e-9)
        voltages = classical.open_voltages(buses) @ e + classical.voltage_rises(buses, injected, currents)
        near_rad = np.angle(network.node_voltage_pu[[network.node(bus) for bus in buses]]) + angles_rad.mean()
        return np.asarray(near_rad + np.angle(voltages * exp(-1j * near_rad)))

    def save_state(self) -> Restore:
        machines, network = self._machines, self._network
        return save_attributes(self, (machines.outputs, machines.inputs, network.phasor_pairs, network.source_mw))
