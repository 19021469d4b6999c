"""The part of a case that is simulated, and its slack."""

from dataclasses import dataclass, field, replace
from math import inf, nan

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from idroop_adapters.psse.branches import Branch
from idroop_adapters.psse.case import GENERATOR_BUS, ISOLATED_BUS, SLACK_BUS, Case, Unit
from idroop_adapters.psse.wording import some
from idroop_rt import InputError
from idroop_rt.extension import Bus


@dataclass(frozen=True)
class Island:
    """What is in service in one synchronous grid."""

    nodes: dict[int, int]
    """The node of each bus, and then of each star point."""
    branches: list[Branch]
    units: list[Unit]
    slack_buses: list[int]
    sources: list[Unit] = field(default_factory=list)
    """Stand-ins for the grid outside, at slack buses that have no generator."""
    notes: list[str] = field(default_factory=list)


def find_island(case: Case, branches: list[Branch], stars: list[int], island_bus: Bus | None) -> Island:
    """The one that holds ``island_bus``, or else the only one that has generators."""
    points = [bus for bus in sorted(case.buses) if case.buses[bus]["IDE"] != ISOLATED_BUS] + stars
    place = {bus: index for index, bus in enumerate(points)}
    closed = [branch for branch in branches if branch.in_service and branch.start in place and branch.end in place]
    closed = [branch for branch in closed if branch.start != branch.end]
    units = [
        unit for unit in case.units if unit.record["STAT"] and case.buses[unit.bus]["IDE"] in (GENERATOR_BUS, SLACK_BUS)
    ]
    plants = {unit.bus for unit in case.units}
    joined = {bus for branch in closed for bus in (branch.start, branch.end)}
    outside = [bus for bus in sorted(joined - plants) if bus > 0 and case.buses[bus]["IDE"] == SLACK_BUS]
    if not units and not outside:
        raise InputError("there is no slack bus, since no bus of type 2 or 3 (IDE) has a generator in service")
    ends = np.array([(place[branch.start], place[branch.end]) for branch in closed], dtype=int).reshape(-1, 2)
    links = sparse.csr_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(len(points),) * 2)
    part = dict(zip(points, connected_components(links, directed=False)[1], strict=True))
    if island_bus is not None:
        if not isinstance(island_bus, int) or island_bus < 0 or island_bus not in part:
            raise InputError(f"grid.island_bus: there is no bus {island_bus!r} in service")
        units = [unit for unit in units if part[unit.bus] == part[island_bus]]
        outside = [bus for bus in outside if part[bus] == part[island_bus]]
        if not units and not outside:
            raise InputError(f"grid.island_bus: the island of bus {island_bus} has no generator in service")
    slack_buses = [unit.bus for unit in units if case.buses[unit.bus]["IDE"] == SLACK_BUS]
    feeding = [unit.bus for unit in units] or outside
    root = (slack_buses or feeding)[0]
    if apart := [bus for bus in feeding if part[bus] != part[root]]:
        raise InputError(
            f"the network has islands: no AC path joins the generators at bus {some(apart)} to bus {root}; "
            "connect them, or name a bus of the island to keep in grid.island_bus"
        )
    nodes = {bus: node for node, bus in enumerate(bus for bus in points if part[bus] == part[root])}
    island = Island(nodes, [branch for branch in closed if branch.start in nodes], units, slack_buses)
    return island if slack_buses else _with_slack(case, island, [bus for bus in outside if bus in nodes])


def _with_slack(case: Case, island: Island, marked: list[int]) -> Island:
    """PSS/E would not solve this case, but other programs write such files.

    ``marked`` holds the island's buses of type 3 that have no generator record.
    """
    if marked:
        free = {"PG": 0.0, "QG": 0.0, "QT": inf, "QB": -inf, "IREG": 0, "WMOD": 0, "WPF": 1.0}
        free |= dict.fromkeys(("ZR", "ZX", "RT", "XT"), 0.0)
        sources = [Unit(bus, "source", nan, free | {"VS": case.buses[bus]["VM"]}) for bus in marked]
        note = (
            f"No inertia for slack bus {some(marked)}: it has no generator, so it counts as a machine that stands for "
            "the grid outside; give h_s and rating_mva in [[machine]]."
        )
        return replace(island, slack_buses=marked, sources=sources, notes=[note])
    first = min(unit.bus for unit in island.units)
    note = f"No bus of type 3 has a generator in service, so the first generator bus, {first}, is the slack."
    return replace(island, slack_buses=[first], notes=[note])
