"""How the grid is switched: what is out of service, added or changed, and whether the rest still makes one grid."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from idroop_rt.common.arrays import Indices
from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError, list_choices
from idroop_rt.network.data import Network

Inertias = tuple[tuple[int, str, float], ...]
"""For each: a machine, a unit's id or "" for the whole bus, and H on its own rating. A unit comes after its bus."""


@dataclass(frozen=True)
class Outages:
    """By their places in the network's arrays."""

    branches: frozenset[int] = frozenset()
    machines: frozenset[int] = frozenset()
    units: frozenset[tuple[int, str]] = frozenset()
    """By node and id, at buses that still have another."""
    resistors: tuple[tuple[int, float], ...] = ()
    """Those switched in: a node, and the power given to it at 1 per unit of voltage."""
    inertias: Inertias = ()
    """Those that events have set."""

    @property
    def moves_power(self) -> bool:
        """Whether the scheduled power flow no longer holds."""
        return replace(self, inertias=()) != Outages()

    def live_branches(self, network: Network) -> Indices:
        return np.delete(np.arange(len(network.branch_from)), sorted(self.branches))

    def live_machines(self, network: Network) -> Indices:
        return np.delete(np.arange(len(network.machine_buses)), sorted(self.machines))

    def opening(self, network: Network, branch: int) -> "Outages":
        if branch in self.branches:
            raise InputError("that line is already open")
        after = replace(self, branches=self.branches | {branch})
        before, parts = self._parts(network), after._parts(network)
        if parts.max() > before.max():
            ends = parts[[network.branch_from[branch], network.branch_to[branch]]]
            smaller = min(ends, key=lambda part: int(np.sum(parts == part)))
            cut_off = [bus for bus in network.buses if parts[network.node(bus)] == smaller]
            named = f" (bus {cut_off[0]} would be cut off)" if cut_off else ""
            raise InputError(
                f"opening that line splits the grid into islands{named}, which the models cannot represent; "
                "to lose a machine or a load, use generator_trip or power_step"
            )
        return after

    def closing(self, branch: int) -> "Outages":
        if branch not in self.branches:
            raise InputError("that line is not open; only a line that a line_trip opened can be reclosed")
        return replace(self, branches=self.branches - {branch})

    def tripping(self, network: Network, machine: int) -> "Outages":
        if machine in self.machines:
            raise InputError(f"the machine at bus {network.machine_buses[machine]} has already tripped")
        if len(self.machines) + 1 == len(network.machine_buses):
            raise InputError(f"bus {network.machine_buses[machine]} has the last machine, and the grid needs one")
        return replace(self, machines=self.machines | {machine})

    def tripping_unit(self, network: Network, machine: int, unit_id: str) -> "Outages":
        bus = network.machine_buses[machine]
        node, ids = network.node(bus), _unit_ids(network, bus, unit_id, "cannot trip; use a power_step for it")
        if (node, unit_id) in self.units:
            raise InputError(f"unit {bus} '{unit_id}' has already tripped")
        units = self.units | {(node, unit_id)}
        is_last = machine in self.machines or all((node, other) in units for other in ids)
        return replace(self.tripping(network, machine) if is_last else self, units=units)

    def with_resistor(self, node: int, p_pu: float) -> "Outages":
        total_pu = dict(self.resistors)
        total_pu[node] = total_pu.get(node, 0.0) + p_pu
        return replace(self, resistors=tuple(sorted(item for item in total_pu.items() if abs(item[1]) > 1e-12)))

    def with_inertia(self, network: Network, machine: int, unit_id: str | None, h_s: float) -> "Outages":
        """``h_s`` is as a scenario gives it. A value for a whole bus replaces those of its units."""
        bus = network.machine_buses[machine]
        if unit_id is not None:
            _unit_ids(network, bus, unit_id, "has no inertia")
        if machine in self.machines or (network.node(bus), unit_id) in self.units:
            which = f"the machine at bus {bus}" if unit_id is None else f"unit {bus} '{unit_id}'"
            raise InputError(f"{which} has tripped by then, so its inertia cannot change")
        kept = [entry for entry in self.inertias if entry[0] != machine or unit_id not in (None, entry[1])]
        changed = machine, unit_id or "", h_s * network.h_base_ratio(machine)
        return replace(self, inertias=tuple(sorted([*kept, changed])))

    def _parts(self, network: Network) -> Indices:
        live = self.live_branches(network)
        ends = (network.branch_from[live], network.branch_to[live])
        graph = sparse.csr_array((np.ones(len(live)), ends), shape=(network.node_count,) * 2)
        return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


def _unit_ids(network: Network, bus: Bus, wanted: str, why_no_converter: str) -> list[str]:
    """Of the machines at a bus. Raises InputError unless ``wanted`` is among them."""
    here = [unit for unit in network.units if network.node(unit.bus) == network.node(bus)]
    ids = [unit.id for unit in here if not unit.is_converter]
    if wanted not in ids and any(unit.id == wanted for unit in here):
        raise InputError(f"unit {bus} '{wanted}' is a converter plant, which {why_no_converter}")
    if wanted not in ids:
        raise InputError(f"bus {bus} has no unit '{wanted}'; {list_choices(ids)}")
    return ids


def find_branch(network: Network, first: Bus, second: Bus, circuit: int | None) -> int:
    """Parallel branches are numbered from 1, in the network's order."""
    here, there, start, end = network.node(first), network.node(second), network.branch_from, network.branch_to
    found = np.flatnonzero(((start == here) & (end == there)) | ((start == there) & (end == here)))
    if not len(found):
        near = {*end[start == here].tolist(), *start[end == here].tolist()}
        neighbours = list_choices(bus for bus in network.buses if network.node(bus) in near)
        raise InputError(f"no line in service joins buses {first} and {second}; for the far end, {neighbours}")
    if circuit is None and len(found) > 1:
        raise InputError(f"{len(found)} lines join buses {first} and {second}; add circuit = 1 to {len(found)}")
    if (circuit or 1) > len(found):
        raise InputError(f"there is no circuit {circuit} between buses {first} and {second}; the last is {len(found)}")
    return int(found[(circuit or 1) - 1])


def find_machine(network: Network, bus: Bus) -> int:
    if network.node(bus) not in network.machine_at_node:
        raise InputError(f"bus {bus!r} has no machine; {list_choices(network.machine_buses)}")
    return network.machine_at_node[network.node(bus)]
