"""From MATPOWER's tables to our arrays, by MATPOWER's own rules."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from idroop_adapters.arrays import Complexes, Floats, Indices
from idroop_adapters.islands import cut_off_notes, island_error, some_buses
from idroop_adapters.matpower import columns as c
from idroop_adapters.matpower.units import dc_units, generator_units
from idroop_adapters.power_flow import (
    LEAST_REACTANCE_PU,
    Branches,
    NoSolution,
    PowerFlow,
    admittance_matrix,
    reactance_notes,
)
from idroop_rt import InputError
from idroop_rt.extension import BASE_MVA, Bus, Network, suggest

_ASSUMED_HZ = 60.0
_ENDS = [c.F_BUS, c.T_BUS]


@dataclass(frozen=True)
class Case:
    base_mva: float
    bus: Floats
    gen: Floats
    branch: Floats
    dcline: Floats
    unread: list[str]
    """The names of the file's other fields."""

    @property
    def units(self) -> Floats:
        """The generators that hold a voltage. Those at a PQ bus do not."""
        regulated = self.bus[np.isin(self.bus[:, c.BUS_TYPE], (c.PV, c.REF)), c.BUS_I]
        return self.gen[np.isin(self.gen[:, c.GEN_BUS], regulated)]

    def nodes(self, numbers: Floats) -> Indices:
        """Nodes are in the order of the bus numbers."""
        return np.searchsorted(np.sort(self.bus[:, c.BUS_I]), numbers)

    def at_nodes(self, numbers: Floats, power_mva: Complexes) -> Complexes:
        """The sum at each node, in per unit. Other buses are passed over."""
        total, here = np.zeros(len(self.bus), dtype=complex), np.isin(numbers, self.bus[:, c.BUS_I])
        np.add.at(total, self.nodes(numbers[here]), power_mva[here] / BASE_MVA)
        return total

    def within(self, numbers: Floats) -> "Case":
        """These buses, with what is in service on them."""
        gen, branch = self.gen, self.branch
        return replace(
            self,
            bus=self.bus[np.isin(self.bus[:, c.BUS_I], numbers)],
            gen=gen[(gen[:, c.GEN_STATUS] > 0) & np.isin(gen[:, c.GEN_BUS], numbers)],
            branch=branch[(branch[:, c.BR_STATUS] != 0) & np.isin(branch[:, _ENDS], numbers).all(axis=1)],
        )


def convert_case(whole: Case, name: str, f_nominal_hz: float | None, island_bus: Bus | None) -> Network:
    live = whole.within(whole.bus[whole.bus[:, c.BUS_TYPE] != c.NONE, c.BUS_I])
    links = whole.dcline[whole.dcline[:, c.DC_STATUS] > 0]
    live = replace(live, dcline=links[np.isin(links[:, _ENDS], live.bus[:, c.BUS_I]).all(axis=1)])
    case = _one_island(live, name, island_bus)
    # Among parallel branches, a scenario's ``circuit`` counts the lines first.
    case = replace(case, branch=case.branch[np.argsort(_is_transformer(case.branch), kind="stable")])
    cut_off = cut_off_notes(_labels(np.setdiff1d(live.bus[:, c.BUS_I], case.bus[:, c.BUS_I])) * (island_bus is None))
    notes = list(cut_off)
    if f_nominal_hz is None:
        notes.append(f"{name} gives no frequency, so {_ASSUMED_HZ:g} Hz is assumed; grid.f_nominal_hz sets it")

    units, (start, end) = case.units, case.nodes(case.branch[:, _ENDS]).T
    machines = np.unique(units[:, c.GEN_BUS])
    with np.errstate(all="ignore"):
        susceptance, two_ports = _branch_model(case)
        for row in case.branch[~(np.isfinite(two_ports).all(axis=1) & np.isfinite(susceptance) & (susceptance != 0))]:
            raise InputError(
                f"{name}: the branch from bus {row[c.F_BUS]:.0f} to bus {row[c.T_BUS]:.0f} "
                "has an impedance or a ratio that is too near to zero or infinity; check it, and baseMVA"
            )
        network = Network(
            name=name,
            f_nominal_hz=float(f_nominal_hz or _ASSUMED_HZ),
            node_count=len(case.bus),
            buses=_labels(np.sort(case.bus[:, c.BUS_I])),
            bus_node=np.arange(len(case.bus), dtype=np.int64),
            branch_from=start.copy(),
            branch_to=end.copy(),
            branch_susceptance_pu=susceptance,
            machine_buses=_labels(machines),
            machine_h_s=np.full(len(machines), np.nan),
            machine_rating_mva=_ratings_mva(case),
            machine_xd_pu=np.full(len(machines), np.nan),
            ignored=[*cut_off, *_ignored(whole, live, case, island_bus)],
            notes=[*notes, *_assumptions(case)],
        )
        generators = generator_units(whole.gen, case.base_mva, set(network.buses), set(network.machine_buses))
        links_mva = dict(zip(network.buses, (_dc_line_injection(case) * BASE_MVA).tolist(), strict=True))
        return _with_power_flow(replace(network, units=generators + dc_units(links_mva)), case, two_ports)


def _labels(numbers: Floats) -> list[Bus]:
    return [int(number) for number in numbers]


def _is_transformer(branch: Floats) -> np.ndarray:
    return np.asarray(~np.isin(branch[:, c.TAP], (0, 1)) | (branch[:, c.SHIFT] != 0))


def _one_island(case: Case, name: str, island_bus: Bus | None) -> Case:
    numbers, ends = np.sort(case.bus[:, c.BUS_I]), case.nodes(case.branch[:, _ENDS])
    graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(numbers),) * 2)
    island = connected_components(graph, directed=False)[1]
    if island_bus is not None:
        if island_bus not in (buses := _labels(numbers)):
            raise InputError(
                f"grid.island_bus: there is no bus {island_bus!r} in service; {suggest(island_bus, buses)}"
            )
        return _one_island(case.within(numbers[island == island[buses.index(island_bus)]]), name, None)
    machines = np.unique(case.nodes(case.units[:, c.GEN_BUS]))
    if not len(machines):
        raise InputError(f"{name} has no slack; give type 3 to a bus that has a generator in service")
    islands, first = np.unique(island[machines], return_index=True)
    if len(islands) > 1:
        apart = _labels(np.sort(numbers[machines[first]]))
        raise island_error(name, f"no AC path joins the machines at {some_buses(apart)}")
    return case.within(numbers[island == islands[0]])


def _slack_buses(case: Case) -> Floats:
    """If no bus of type 3 has a generator in service, the first PV bus of the table."""
    held = case.bus[np.isin(case.bus[:, c.BUS_I], case.units[:, c.GEN_BUS])]
    marked = held[:, c.BUS_TYPE] == c.REF
    return np.asarray(held[marked, c.BUS_I] if marked.any() else held[:1, c.BUS_I])


def _setpoints(case: Case) -> Floats:
    """A bus's last generator sets its voltage."""
    setpoint, units = np.full(len(case.bus), np.nan), case.units[::-1]
    numbers, last = np.unique(units[:, c.GEN_BUS], return_index=True)
    setpoint[case.nodes(numbers)] = units[last, c.VG]
    return setpoint


def _ratings_mva(case: Case) -> Floats:
    """An mBase equal to baseMVA is the format's default, and says nothing about the unit."""
    bases = case.units[:, c.MBASE]
    known = (bases > 0) & np.isfinite(bases) & (bases != case.base_mva)
    machine = np.unique(case.units[:, c.GEN_BUS], return_inverse=True)[1]
    return np.bincount(machine, np.where(known, bases, np.nan)).astype(float)


def _branch_model(case: Case) -> tuple[Floats, Complexes]:
    """An ideal transformer at the from end, then a π section."""
    branch, to_our_base = case.branch, case.base_mva / BASE_MVA
    reactance = np.where(branch[:, c.BR_X] == 0, LEAST_REACTANCE_PU, branch[:, c.BR_X])
    tap = np.where(branch[:, c.TAP] == 0, 1.0, branch[:, c.TAP])
    ratio, series = tap * np.exp(1j * np.radians(branch[:, c.SHIFT])), 1 / (branch[:, c.BR_R] + 1j * reactance)
    own = series + 0.5j * branch[:, c.BR_B]
    two_ports = np.column_stack([own / tap**2, -series / ratio.conj(), -series / ratio, own])
    return to_our_base / (reactance * np.abs(tap)), two_ports * to_our_base


def _ignored(whole: Case, live: Case, case: Case, island_bus: Bus | None) -> list[str]:
    transformers = _is_transformer(whole.branch).sum() - _is_transformer(live.branch).sum()
    out_of_service = {
        "bus": len(whole.bus) - len((live if island_bus is None else case).bus),
        "line": len(whole.branch) - len(live.branch) - transformers,
        "trafo": transformers,
        "gen": len(whole.gen) - len(live.gen),
        "dcline": len(whole.dcline) - len(live.dcline),
    }
    ignored = [f"{count} × {kind}: out of service" for kind, count in out_of_service.items() if count]
    return ignored + [f"fields that are not read: {', '.join(whole.unread)}"] * bool(whole.unread)


def _assumptions(case: Case) -> list[str]:
    units, slack, notes = case.units, _slack_buses(case)[0], []
    if fixed := len(case.gen) - len(units):
        notes.append(f"generators at PQ buses ({fixed}) are fixed injections; give a bus type 2 to make it a machine")
    if slack not in case.bus[case.bus[:, c.BUS_TYPE] == c.REF, c.BUS_I]:
        notes.append(f"no bus of type 3 has a generator in service, so the first PV bus, {slack:.0f}, is the slack")
    overruled = np.abs(_setpoints(case)[case.nodes(units[:, c.GEN_BUS])] - units[:, c.VG]) > 1e-6
    if buses := _labels(np.unique(units[overruled, c.GEN_BUS])):
        notes.append(f"the generators at {some_buses(buses)} differ in Vg; the last of each bus counts, as in MATPOWER")
    if len(case.dcline):
        notes.append(f"DC lines ({len(case.dcline)}) are fixed injections, with no control of voltage or frequency")
    jumpers = case.branch[case.branch[:, c.BR_X] == 0]
    return notes + reactance_notes([(int(row[c.F_BUS]), int(row[c.T_BUS])) for row in jumpers])


def _dc_line_injection(case: Case) -> Complexes:
    """Like MATPOWER, takes the power that arrives from the losses, and not from the column PT."""
    link = case.dcline.T
    arriving = link[c.DC_PF] - link[c.DC_LOSS0] - link[c.DC_LOSS1] * link[c.DC_PF]
    sent = case.at_nodes(link[c.F_BUS], -link[c.DC_PF] + 1j * link[c.DC_QF])
    return sent + case.at_nodes(link[c.T_BUS], arriving + 1j * link[c.DC_QT])


def _with_power_flow(network: Network, case: Case, two_ports: Complexes) -> Network:
    bus, gen, units = case.bus[np.argsort(case.bus[:, c.BUS_I])].T, case.gen.T, case.units.T
    shunt = (bus[c.GS] + 1j * bus[c.BS]) / BASE_MVA
    injection = case.at_nodes(gen[c.GEN_BUS], gen[c.PG] + 1j * gen[c.QG]) + _dc_line_injection(case)
    injection -= (bus[c.PD] + 1j * bus[c.QD]) / BASE_MVA
    demand = case.at_nodes(units[c.GEN_BUS], units[c.PG] + 1j * units[c.QG]) - injection
    start, end, machines = network.branch_from, network.branch_to, np.unique(case.nodes(units[c.GEN_BUS]))
    shift_rad = np.radians(case.branch[:, c.SHIFT]) + np.pi * (case.branch[:, c.TAP] < 0)
    flow = PowerFlow(
        admittance=admittance_matrix(start, end, two_ports, shunt),
        branches=Branches(start, end, network.branch_susceptance_pu, shift_rad),
        injection=injection,
        slack=case.nodes(_slack_buses(case)),
        setpoint=_setpoints(case),
        stored=np.where(bus[c.VM] > 0, bus[c.VM], 1.0) * np.exp(1j * np.radians(bus[c.VA])),
    )
    try:
        voltage = flow.solve()
    except NoSolution as reason:
        power = (flow.dc_injection(shunt) + demand.real)[machines].astype(complex)
        return replace(network, machine_power_pu=power, no_power_flow=str(reason))
    load = -voltage * np.conj(flow.admittance @ voltage)
    power = (demand - load)[machines]
    load[machines] += power
    return replace(
        network,
        branch_admittance_pu=two_ports,
        node_shunt_pu=shunt,
        node_voltage_pu=voltage,
        node_load_pu=load,
        machine_power_pu=power,
        notes=[*network.notes, *flow.disagreement(voltage, dict(enumerate(network.buses)))],
    )
