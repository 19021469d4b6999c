"""The detailed model's devices, with the network as it is switched."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import tau
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from idroop_rt.common.arrays import Complexes, Floats, Indices
from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError
from idroop_rt.grid.classical import admittance_matrix
from idroop_rt.grid.detailed.equations import Equations, PlacedPll
from idroop_rt.models.inverters.pll import Pll
from idroop_rt.network.data import Network
from idroop_rt.network.outages import Outages


@dataclass(frozen=True, eq=False)
class DetailedSystem:
    """Y·V = I. Y holds the machines' admittances, and every load and converter as it is at rest."""

    equations: Equations
    outages: Outages = field(default_factory=Outages)
    faults: tuple[tuple[int, complex], ...] = ()
    """A node and an admittance to earth, for each."""
    _prepared: dict[Outages, "DetailedSystem"] = field(default_factory=dict, init=False, repr=False)

    is_linear = False

    @property
    def network(self) -> Network:
        return self.equations.network

    @property
    def state_count(self) -> int:
        return len(self.equations.states)

    def under(self, outages: Outages, *, keep: bool = False) -> "DetailedSystem":
        """The same system with other outages, already factorised. With ``keep``, it is built only once."""
        system = self if outages == self.outages else self._prepared.get(outages)
        system = system or replace(self, equations=self.equations.with_inertias(outages.inertias), outages=outages)
        _ = system.factors
        if keep and system is not self:
            self._prepared[outages] = system
        return system

    def with_plls(self, plls: Sequence[PlacedPll]) -> "DetailedSystem":
        equations = self.equations.with_plls(plls)
        return self if equations is self.equations else replace(self, equations=equations)

    @cached_property
    def machines(self) -> Indices:
        """The buses that have a machine in service, by their indices in the network's machine arrays."""
        return self.outages.live_machines(self.network)

    @cached_property
    def machine_buses(self) -> list[Bus]:
        return [self.network.machine_buses[machine] for machine in self.machines]

    @cached_property
    def in_service(self) -> np.ndarray:
        """Of each unit."""
        at_node, outages = self.network.machine_at_node, self.outages
        return np.array(
            [
                at_node[node] not in outages.machines and (node, unit.data.id) not in outages.units
                for unit, node in zip(self.equations.units, self.equations.unit_nodes.tolist(), strict=True)
            ]
        )

    @cached_property
    def has_infinite_bus(self) -> bool:
        return bool(np.delete(self.in_service, self.equations.rotors).any())

    @cached_property
    def frozen_states(self) -> Indices:
        """Those of the units that have tripped."""
        return np.flatnonzero(np.isin(self.equations.state_units, np.flatnonzero(~self.in_service)))

    @cached_property
    def admittance(self) -> sparse.csc_array:
        equations, to_earth = self.equations, np.zeros(self.network.node_count, dtype=complex)
        np.add.at(to_earth, equations.unit_nodes, self.in_service * [unit.admittance_pu for unit in equations.units])
        for node, admittance_pu in self.faults:
            to_earth[node] += admittance_pu
        return admittance_matrix(self.network, self.outages, np.arange(len(to_earth)), to_earth)

    @cached_property
    def factors(self) -> Any:
        try:
            return splu(self.admittance, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise InputError(f"{self.network.name} has buses that are not connected to any machine") from error

    def impedances(self, nodes: Sequence[int] | Indices, sources: Sequence[int] | Indices) -> Complexes:
        """Nodes × sources: the voltage for each unit of current."""
        currents = np.zeros((self.network.node_count, len(nodes)), dtype=complex)
        currents[nodes, np.arange(len(nodes))] = 1.0
        return np.asarray(self.factors.solve(currents, "T")[sources].T)

    def slip_weights(self, nodes: Sequence[int] | Indices) -> Floats:
        """Nodes × rotors: how far each node's voltage turns with each rotor, at the scheduled angles."""
        equations = self.equations
        if not len(nodes):
            return np.zeros((0, len(equations.rotors)))
        sources = self.in_service * [unit.source_at_rest_pu for unit in equations.units]
        parts = self.impedances(nodes, equations.unit_nodes) * sources
        return np.ascontiguousarray((parts / parts.sum(axis=1, keepdims=True)).real[:, equations.rotors])

    def machine_omegas(self) -> Floats:
        """Machine buses × speeds: ω in rad/s of the units in service, weighted by inertia, or else of the bus."""
        equations, network = self.equations, self.network
        nodes = [network.node(bus) for bus in network.machine_buses]
        running = np.equal.outer(nodes, equations.unit_nodes) & self.in_service
        energies = running * [unit.machine.H * unit.rating_mva for unit in equations.units]
        is_finite = ~np.delete(running, equations.rotors, axis=1).any(axis=1)
        totals = energies.sum(axis=1, keepdims=True)
        weights = (energies / np.where(totals, totals, 1.0))[:, equations.rotors] * is_finite[:, None]
        tripped = np.flatnonzero(~running.any(axis=1))
        weights[tripped] = self.slip_weights([nodes[row] for row in tripped])
        return self._in_rad_per_s(weights)

    def bus_omegas(self, buses: Sequence[Bus], plls: Sequence[Pll | None] = ()) -> Floats:
        """Buses × speeds: ω in rad/s of each bus, or what the PLL that is given for it reports."""
        weights = self._in_rad_per_s(self.slip_weights([self.network.node(bus) for bus in buses]))
        for row, (bus, pll) in enumerate(zip(buses, plls, strict=False)):
            if pll:
                weights[row] = np.arange(weights.shape[1]) == len(self.equations.rotors) + self.equations.plls[bus, pll]
        return weights

    def _in_rad_per_s(self, slip_weights: Floats) -> Floats:
        return np.pad(slip_weights * (tau * self.network.f_nominal_hz), ((0, 0), (0, len(self.equations.plls))))

    def noise_shares(self) -> sparse.csr_array:
        """Units × machine buses: a bus's power noise goes to its units in service, by rating."""
        equations, at_node = self.equations, self.network.machine_at_node
        machines = np.array([at_node[node] for node in equations.unit_nodes.tolist()])
        ratings = self.in_service * [unit.rating_mva for unit in equations.units]
        shares = ratings / np.where(self.in_service, np.bincount(machines, ratings)[machines], 1.0)
        return sparse.csr_array((shares, (np.arange(len(machines)), machines)))
