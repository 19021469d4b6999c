"""The network of the classical model: constant voltages behind x'd, and loads as constant impedances."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from idroop_rt.common.arrays import Complexes, Floats, Indices
from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError, RunError
from idroop_rt.grid.reduction import machine_nodes, require_power_flow, transient_reactances_pu
from idroop_rt.network.data import Network
from idroop_rt.network.outages import Outages

_MAX_ITERATIONS = 500


class Collapse(RunError):
    """The grid has lost synchronism, or cannot carry the power asked of it."""

    def __init__(self, message: str, at_s: float | None = None) -> None:
        super().__init__(message)
        self.at_s = at_s


def loss_of_synchronism(bus: Bus) -> Collapse:
    return Collapse(f"loss of synchronism: the machine at bus {bus} has swung more than 180 degrees against another")


def admittance_matrix(network: Network, outages: Outages, nodes: Indices, to_earth: Complexes) -> sparse.csc_array:
    """With the loads as constant impedances, and further admittances to earth at some nodes."""
    diagonal = network.node_shunt_pu + np.conj(network.node_load_pu) / np.abs(network.node_voltage_pu) ** 2
    diagonal[nodes] += to_earth
    for node, p_pu in outages.resistors:
        diagonal[node] -= p_pu
    branches, every = outages.live_branches(network), np.arange(network.node_count)
    start, end = network.branch_from[branches], network.branch_to[branches]
    indices = np.concatenate([start, start, end, end, every]), np.concatenate([start, end, start, end, every])
    values = np.concatenate([*network.branch_admittance_pu[branches].T, diagonal])
    return sparse.csc_array((values, indices), shape=(len(every),) * 2)


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """Changes from the schedule: of the live machines' angles, and of the power at some buses."""

    angles_rad: Floats
    injections_pu: dict[Bus, float] = field(default_factory=dict)


class ClassicalNetwork:
    """Each machine in service is a unit phasor e = exp(j·Δδ); its scheduled voltage is folded into the matrices."""

    def __init__(self, network: Network, outages: Outages) -> None:
        require_power_flow(network, 'grid.model = "ac", like grid.include_xd,')
        self.network = network
        machines = outages.live_machines(network)
        self._terminals = terminals = machine_nodes(network)[machines]
        admittance = 1 / (1j * transient_reactances_pu(network)[machines])
        voltage, scheduled = network.node_voltage_pu, network.machine_power_pu[machines]
        emf = voltage[terminals] + np.conj(scheduled / voltage[terminals]) / admittance
        self.scheduled_pu: Floats = scheduled.real
        try:
            self._factors = splu(admittance_matrix(network, outages, terminals, admittance))
        except RuntimeError as error:
            raise InputError(f"{network.name} has buses that are not connected to any machine") from error
        self._voltages = self._columns(terminals.tolist(), admittance * emf)
        self._to_power = np.conj(emf) * admittance
        self.coupling: Complexes = self._to_power[:, None] * (np.diag(emf) - self._voltages[terminals])
        """With nothing injected, the machines deliver Re(conj(e)·(coupling @ e))."""

    def _columns(self, nodes: Sequence[int], currents: Complexes | float) -> Complexes:
        injected = np.zeros((self.network.node_count, len(nodes)), dtype=complex)
        injected[nodes, np.arange(len(nodes))] = currents
        return np.asarray(self._factors.solve(injected)) if len(nodes) else injected

    def open_voltages(self, buses: Sequence[Bus]) -> Complexes:
        """Buses × machines: the voltages from e, with nothing injected."""
        return self._voltages[[self.network.node(bus) for bus in buses]]

    def voltage_rises(self, buses: Sequence[Bus], sources: Sequence[Bus], currents: Complexes) -> Complexes:
        injected = np.zeros(self.network.node_count, dtype=complex)
        np.add.at(injected, np.array([self.network.node(bus) for bus in sources], dtype=np.int64), currents)
        return np.asarray(self._factors.solve(injected)[[self.network.node(bus) for bus in buses]])

    def weights(self, buses: Sequence[Bus]) -> Floats:
        """How far each bus's voltage turns with each machine's, at the scheduled angles. A row sums to 1."""
        parts = self.open_voltages(buses)
        return np.asarray((parts / parts.sum(axis=1, keepdims=True)).real)

    def sources(self, buses: Sequence[Bus]) -> "Sources":
        nodes = [self.network.node(bus) for bus in buses]
        columns = self._columns(nodes, 1.0)
        current_coupling = -self._to_power[:, None] * columns[self._terminals]
        return Sources(list(buses), self.coupling, current_coupling, self.open_voltages(buses), columns[nodes])


@dataclass(frozen=True, eq=False)
class Sources:
    """Injections of constant power at unity power factor: I = p/conj(V), where V = open_voltage·e + impedance·I."""

    buses: list[Bus]
    coupling: Complexes
    current_coupling: Complexes
    """Machines × sources: what the currents add to ``coupling @ e``."""
    open_voltage: Complexes
    impedance: Complexes

    def solve(self, e: Complexes, p_pu: Floats, currents: Complexes, tolerance_pu: float = 1e-12) -> Complexes:
        """The currents, by iteration from a guess. It converges as long as the network can carry the power."""
        open_pu = self.open_voltage @ e
        with np.errstate(all="ignore"):
            for _ in range(_MAX_ITERATIONS):
                last, currents = currents, np.divide(p_pu, np.conj(open_pu + self.impedance @ currents))
                change = currents - last
                if np.vdot(change, change).real <= tolerance_pu**2:
                    return currents
            bus = self.buses[int(np.argmax(np.abs(p_pu * self.impedance.diagonal() / open_pu**2)))]
        raise Collapse(f"the voltage collapsed at bus {bus}: the network cannot carry the power asked of it")

    @cached_property
    def as_real(self) -> tuple[Floats, Floats]:
        """From [e, conj(I)] to the sources' voltages, and to the machines' currents, each as pairs of reals."""
        return (
            np.hstack([real_form(self.open_voltage), real_form(self.impedance, conjugating=True)]),
            np.hstack([real_form(self.coupling), real_form(self.current_coupling, conjugating=True)]),
        )

    def linearise(self, angles_rad: Floats, p_pu: Floats) -> tuple[Floats, Floats, Floats]:
        """The machines' electrical power; its slope L with their angles; and their shares of each source's power."""
        e = np.exp(1j * angles_rad)
        currents = self.solve(e, p_pu, np.zeros(len(p_pu), dtype=complex))
        voltage = self.open_voltage @ e + self.impedance @ currents
        delivered = np.conj(e) * (self.coupling @ e + self.current_coupling @ currents)
        # dI = dp/conj(V) − I·conj(dV)/conj(V), which is linear only over the reals.
        by_voltage = (currents / np.conj(voltage))[:, None]
        direct = np.hstack([-by_voltage * np.conj(self.open_voltage * 1j * e), np.diag(1 / np.conj(voltage))])
        feedback = np.eye(2 * len(p_pu)) + real_form(by_voltage * np.conj(self.impedance), conjugating=True)
        pairs = np.linalg.solve(feedback, real_form(direct)[:, ::2])
        slopes = (np.conj(e)[:, None] * (self.current_coupling @ (pairs[::2] + 1j * pairs[1::2]))).real
        by_angle = (np.conj(e)[:, None] * self.coupling * 1j * e).real + np.diag(delivered.imag)
        return delivered.real, by_angle + slopes[:, : len(e)], -slopes[:, len(e) :]


def real_form(matrix: Complexes, *, conjugating: bool = False) -> Floats:
    """The product with a vector, or with its conjugate, for vectors seen as pairs of reals."""
    real, sign = np.empty((2 * matrix.shape[0], 2 * matrix.shape[1])), -1 if conjugating else 1
    real[::2, ::2], real[::2, 1::2] = matrix.real, -sign * matrix.imag
    real[1::2, ::2], real[1::2, 1::2] = matrix.imag, sign * matrix.real
    return real
