"""From a pandapower net to our arrays. Only this file and solving.py use pandapower's private API."""

import logging
import warnings
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.idx_bus import QD
from pandapower.pypower.makeBdc import calc_b_from_branch

from idroop_adapters.arrays import Complexes, Floats
from idroop_adapters.islands import cut_off_notes, island_error, some_buses
from idroop_adapters.pandapower.checks import (
    check_network,
    check_solvable,
    give_least_reactance,
    keep_island,
    machine_indices,
)
from idroop_adapters.pandapower.facts import freeze_facts
from idroop_adapters.pandapower.options import SavedOptions
from idroop_adapters.pandapower.solving import disagreement, solve_net, stored_voltages
from idroop_adapters.pandapower.survey import coordinates, left_out
from idroop_adapters.pandapower.units import number_units, read_units
from idroop_adapters.power_flow import NoSolution
from idroop_rt import InputError
from idroop_rt.extension import BASE_MVA, Bus, Network, bus_label

# Its advice to install numba cannot be turned off for a DC power flow, and is no use for a single one.
logging.getLogger("pandapower.auxiliary").addFilter(lambda record: "numba" not in record.getMessage())


def read_net(net: Any, island_bus: Bus | None = None) -> Network:
    """A user's own net, which is left as it was."""
    name = net.get("name")
    return convert_net(deepcopy(net), name if isinstance(name, str) and name else "the pandapowerNet", island_bus)


def convert_net(net: Any, name: str, island_bus: Bus | None = None) -> Network:
    """Changes ``net``. With ``island_bus``, only its island is kept."""
    with warnings.catch_warnings(action="ignore"):  # what matters among them is checked and reported here
        try:
            return _convert(net, name, island_bus)
        except InputError:
            raise
        except Exception as error:  # pandapower raises many kinds
            raise InputError(f"{name}: pandapower cannot solve it: {type(error).__name__}: {error}") from error


def _convert(net: Any, name: str, island_bus: Bus | None) -> Network:
    labels = bus_labels(net)
    number_units(net)
    options, stored = SavedOptions.take_from(net), stored_voltages(net)
    whole = deepcopy(net) if island_bus is not None and len(net.bus_dc) else None  # a DC grid needs both its sides
    if island_bus is not None:
        keep_island(net, labels, island_bus)
    ignored, notes = left_out(net), give_least_reactance(net, labels)
    check_solvable(net, name, labels)
    start, no_power_flow = stored, ""
    try:
        start, frozen = freeze_facts(net, whole or net, options, stored)
        notes += frozen
    except NoSolution as reason:
        no_power_flow = str(reason)
        if net.tcsc.in_service.any():
            raise InputError(
                f"{name}: {reason}, so the reactance of its TCSC is unknown; "
                "change set_p_to_mw, or replace the TCSC with an impedance"
            ) from None
    net.tcsc = net.tcsc[:0]  # pandapower's DC power flow refuses even one that is out of service
    pandapower.rundcpp(net, **options.for_dc_flow)
    internal = net._ppc["internal"]
    branches, node_count = internal["branch"], len(internal["bus"])
    numbered = all(isinstance(label, int) for label in labels.values())
    order = sorted(labels, key=lambda index: labels[index] if numbered else index)
    # Row order is not index order, and dead buses map past the end of the matrix.
    lookup = net._pd2ppc_lookups["bus"]
    nodes = {index: int(lookup[index]) for index in order if 0 <= lookup[index] < node_count}
    sources = machine_indices(net)
    machines: dict[int, Bus] = {}
    for index, node in nodes.items():
        if index in sources:
            machines.setdefault(node, labels[index])
    dead = [index for index in order if index not in nodes and net.bus.in_service[index]]
    if stranded := [labels[index] for index in dead if index in sources]:
        raise island_error(name, f"the machines at {some_buses(stranded)} are cut off from the slack")
    kept = {index: labels[index] for index in nodes}
    cut_off = cut_off_notes([labels[index] for index in dead])
    network = Network(
        name=name,
        f_nominal_hz=float(net.f_hz),
        node_count=node_count,
        buses=list(kept.values()),
        bus_node=np.array(list(nodes.values()), dtype=np.int64),
        branch_from=branches[:, F_BUS].real.astype(np.int64),
        branch_to=branches[:, T_BUS].real.astype(np.int64),
        branch_susceptance_pu=calc_b_from_branch(branches, len(branches)).real * net.sn_mva / BASE_MVA,
        machine_buses=list(machines.values()),
        machine_h_s=np.full(len(machines), np.nan),
        machine_rating_mva=_ratings_mva(net, list(machines)),
        machine_xd_pu=np.full(len(machines), np.nan),
        machine_power_pu=_machine_power_pu(net, list(machines)).real.astype(complex),
        bus_xy=coordinates(net, list(nodes)),
        ignored=[*cut_off, *ignored],
        notes=[*cut_off, *_renumbering_notes(net, labels), *notes],
        units=read_units(net, kept),
    )
    check_network(network)
    try:
        if no_power_flow:
            raise NoSolution(no_power_flow)
        solved = solve_net(net, options, start)
    except NoSolution as reason:
        return replace(network, no_power_flow=str(reason), notes=[*network.notes, *options.notes(solved=False)])
    differing = disagreement(solved, stored, {node: labels[index] for index, node in reversed(nodes.items())})
    network = replace(network, notes=[*network.notes, *options.notes(solved=True), *differing])
    return _with_power_flow(replace(network, units=read_units(solved, kept)), solved, list(machines))


def _ratings_mva(net: Any, machine_nodes: list[int]) -> Floats:
    """The sum over a node's units, or NaN unless each has a rating. An external grid has none."""
    lookup = net._pd2ppc_lookups["bus"]
    ratings = dict.fromkeys(machine_nodes, 0.0)
    for table in (net.gen, net.ext_grid):
        units = table[table.in_service & table.bus.map(net.bus.in_service)].reindex(columns=["bus", "sn_mva"])
        for bus, rating in zip(units.bus, units.sn_mva.astype(float), strict=True):
            ratings[lookup[bus]] += rating if 0 < rating < np.inf else np.nan
    return np.array(list(ratings.values()))


def _machine_power_pu(net: Any, machine_nodes: list[int]) -> Complexes:
    lookup = net._pd2ppc_lookups["bus"]
    power = dict.fromkeys(machine_nodes, 0j)
    for table, results in ((net.gen, net.res_gen), (net.ext_grid, net.res_ext_grid)):
        for index, bus in table.bus[table.in_service].items():
            if lookup[bus] in power:
                power[lookup[bus]] += complex(results.p_mw[index] / BASE_MVA, results.q_mvar[index] / BASE_MVA)
    return np.array(list(power.values()))


def _with_power_flow(network: Network, net: Any, machine_nodes: list[int]) -> Network:
    internal, to_our_base = net._ppc["internal"], net.sn_mva / BASE_MVA
    start, end, rows = network.branch_from, network.branch_to, np.arange(len(network.branch_from))
    entries = [
        np.asarray(internal[side].tocsr()[rows, node]).ravel() if len(rows) else np.zeros(0, complex)
        for side in ("Yf", "Yt")
        for node in (start, end)
    ]
    branches, whole, voltage = np.column_stack(entries) * to_our_base, internal["Ybus"] * to_our_base, internal["V"]
    shunt = whole.diagonal().copy()
    np.subtract.at(shunt, start, branches[:, 0])
    np.subtract.at(shunt, end, branches[:, 3])
    machine_power = _machine_power_pu(net, machine_nodes)
    load = -voltage * np.conj(whole @ voltage)
    # pandapower shares a bus's reactive power by the units' ranges, and gives NaN if a range is infinite.
    balance = internal["bus"][machine_nodes, QD] / BASE_MVA - load[machine_nodes].imag
    machine_power.imag = np.where(np.isfinite(machine_power.imag), machine_power.imag, balance)
    load[machine_nodes] += machine_power
    return replace(
        network,
        branch_admittance_pu=branches,
        node_shunt_pu=shunt,
        node_voltage_pu=voltage,
        node_load_pu=load,
        machine_power_pu=machine_power,
    )


def _bus_names(net: Any) -> dict[int, Bus]:
    return {
        int(index): bus_label(str(int(name) if isinstance(name, float) and name.is_integer() else name))
        for index, name in net.bus.name.dropna().items()  # a spreadsheet's 30 may arrive as 30.0
    }


def _renumbering_notes(net: Any, labels: dict[int, Bus]) -> list[str]:
    """One unnamed bus added to a numbered case changes which bus every number means."""
    for index, name in _bus_names(net).items():
        if name != labels[index] and name in labels:
            return [
                "some bus names are missing or shared, so buses go by their pandapower index: "
                f"the one named {name} is bus {index}; give every bus its own name to use the names"
            ]
    return []


def bus_labels(net: Any) -> dict[int, Bus]:
    """The names, unless some are missing or shared."""
    names = _bus_names(net)
    if len(set(names.values()) - {""}) == len(net.bus):
        return names
    return {int(index): int(index) for index in net.bus.index}
