"""Kron reduction of the DC network onto its machines."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from idroop_rt.common.arrays import Floats, Indices
from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError
from idroop_rt.network.data import Network
from idroop_rt.network.outages import Outages


class Reduction:
    """With g the machines' nodes and l the others: W = −B_ll⁻¹·B_lg and L = B_gg + B_gl·W."""

    def __init__(self, network: Network, outages: Outages) -> None:
        self._network = network
        branches, machines = outages.live_branches(network), outages.live_machines(network)
        start, end = network.branch_from[branches], network.branch_to[branches]
        b = network.branch_susceptance_pu[branches]
        kept, size = machine_nodes(network)[machines], network.node_count
        self._others = others = np.setdiff1d(np.arange(size), kept)
        rows, columns = np.concatenate([start, end, start, end]), np.concatenate([start, end, end, start])
        susceptance = sparse.csr_array((np.concatenate([b, b, -b, -b]), (rows, columns)), shape=(size, size))
        self._weights = np.zeros((size, len(kept)))
        self._weights[kept, np.arange(len(kept))] = 1.0
        if len(others):
            try:
                # LU, not Cholesky: real cases have negative reactances.
                self._factors = splu(susceptance[others][:, others].tocsc())
            except RuntimeError as error:
                raise InputError(f"{network.name} has buses that are not connected to any machine") from error
            self._weights[others] = -self._factors.solve(susceptance[others][:, kept].toarray())
        self.laplacian: Floats = susceptance[kept] @ self._weights
        self._outage_pu = np.zeros(size)
        for branch in sorted(outages.branches):  # its flow becomes a surplus at one end and a deficit at the other
            ends = [network.branch_from[branch], network.branch_to[branch]]
            np.add.at(self._outage_pu, ends, _scheduled_flow_pu(network, branch) * np.array([1, -1]))
        for machine in sorted(outages.machines):
            if not len(network.machine_power_pu):
                raise InputError(f"{network.name} does not say what its machines produce, so none can be tripped")
            self._outage_pu[network.node(network.machine_buses[machine])] -= network.machine_power_pu[machine].real
        for node, p_pu in outages.resistors:  # every voltage is 1 per unit here
            self._outage_pu[node] += p_pu
        self.outage_power_pu: Floats = self._outage_pu @ self._weights
        """The outages as a disturbance at each machine."""

    def weights(self, buses: Sequence[Bus]) -> Floats:
        """A row for each bus: its frequency as a mix of the machines'."""
        return self._weights[[self._network.node(bus) for bus in buses]]

    def shares(self, buses: Sequence[Bus]) -> Floats:
        return self.weights(buses).T

    def angle_changes_rad(self, buses: Sequence[Bus], machine_rad: Floats, p_pu: Mapping[Bus, float]) -> Floats:
        injected, local = self._outage_pu.copy(), np.zeros(len(self._outage_pu))
        for bus, power_pu in p_pu.items():
            injected[self._network.node(bus)] += power_pu
        if len(self._others):
            local[self._others] = self._factors.solve(injected[self._others])
        return self.weights(buses) @ machine_rad + local[[self._network.node(bus) for bus in buses]]


def machine_nodes(network: Network) -> Indices:
    return np.array([network.node(bus) for bus in network.machine_buses], dtype=np.int64)


def transient_reactances_pu(network: Network) -> Floats:
    given = network.machine_xd_pu if len(network.machine_xd_pu) else np.full(len(network.machine_buses), np.nan)
    if lacking := [bus for bus, xd_pu in zip(network.machine_buses, given, strict=True) if not xd_pu > 0]:
        raise InputError(
            f"{network.name} gives no transient reactance for {len(lacking)} machines, the first at bus {lacking[0]}; "
            'grid.model = "ac" and grid.include_xd need it, so add xd_pu to [[machine]]'
        )
    return given


def require_power_flow(network: Network, purpose: str) -> None:
    if not len(network.node_voltage_pu):
        reason = network.why_no_power_flow
        raise InputError(f"{purpose} needs a solved power flow, and {network.name} has none: {reason}")


def _scheduled_flow_pu(network: Network, branch: int) -> float:
    """Midway along the branch, since the linear model has no losses."""
    require_power_flow(network, "a line trip")
    voltage = network.node_voltage_pu[[network.branch_from[branch], network.branch_to[branch]]]
    entering = (voltage * np.conj(network.branch_admittance_pu[branch].reshape(2, 2) @ voltage)).real
    return float(entering[0] - entering[1]) / 2
