"""From a pandapower net to our arrays. All use of pandapower's private API is in this file."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.makeBdc import calc_b_from_branch

from idroop_rt.buses import Bus, bus_label
from idroop_rt.grid.network import Complexes, Network
from idroop_rt.units import BASE_MVA

# Its advice to install numba cannot be turned off for a DC power flow, and is no use for a single one.
logging.getLogger("pandapower.auxiliary").addFilter(lambda record: "numba" not in record.getMessage())


def convert_net(net: Any, name: str) -> Network:
    pandapower.rundcpp(net)
    internal = net._ppc["internal"]
    branches, node_count = internal["branch"], len(internal["bus"])
    labels = _bus_labels(net)
    # Row order is not index order, and dead buses map past the end of the matrix.
    lookup = net._pd2ppc_lookups["bus"]
    nodes = {index: int(lookup[index]) for index in sorted(net.bus.index) if 0 <= lookup[index] < node_count}
    sources = {int(index) for table in (net.gen, net.ext_grid) for index in table.bus[table.in_service]}
    machines = {nodes[index]: labels[index] for index in sorted(sources) if index in nodes}
    network = Network(
        name=name,
        f_nominal_hz=float(net.f_hz),
        node_count=node_count,
        buses=[labels[index] for index in nodes],
        bus_node=np.array(list(nodes.values()), dtype=np.int64),
        branch_from=branches[:, F_BUS].real.astype(np.int64),
        branch_to=branches[:, T_BUS].real.astype(np.int64),
        branch_susceptance_pu=calc_b_from_branch(branches, len(branches)).real * net.sn_mva / BASE_MVA,
        machine_buses=list(machines.values()),
        machine_h_s=np.full(len(machines), np.nan),
        machine_rating_mva=np.full(len(machines), np.nan),
        machine_xd_pu=np.full(len(machines), np.nan),
        machine_power_pu=_machine_power_pu(net, list(machines)).real.astype(complex),
    )
    try:
        pandapower.runpp(
            net, calculate_voltage_angles=True, init="dc", tolerance_mva=1e-9, max_iteration=30, numba=False
        )
    except Exception as error:  # pandapower raises many kinds
        return replace(network, no_power_flow=f"its AC power flow has no solution ({error})")
    return _with_power_flow(network, net, list(machines))


def _machine_power_pu(net: Any, machine_nodes: list[int]) -> Complexes:
    lookup = net._pd2ppc_lookups["bus"]
    power = dict.fromkeys(machine_nodes, 0j)
    for table, results in ((net.gen, net.res_gen), (net.ext_grid, net.res_ext_grid)):
        for index, bus in table.bus[table.in_service].items():
            if lookup[bus] in power:
                power[lookup[bus]] += complex(results.p_mw[index], np.nan_to_num(results.q_mvar[index])) / BASE_MVA
    return np.array(list(power.values()))


def _with_power_flow(network: Network, net: Any, machine_nodes: list[int]) -> Network:
    internal, to_our_base = net._ppc["internal"], net.sn_mva / BASE_MVA
    start, end, rows = network.branch_from, network.branch_to, np.arange(len(network.branch_from))
    entries = [np.asarray(internal[side].tocsr()[rows, node]).ravel() for side in ("Yf", "Yt") for node in (start, end)]
    branches, whole, voltage = np.column_stack(entries) * to_our_base, internal["Ybus"] * to_our_base, internal["V"]
    shunt = whole.diagonal().copy()
    np.subtract.at(shunt, start, branches[:, 0])
    np.subtract.at(shunt, end, branches[:, 3])
    machine_power = _machine_power_pu(net, machine_nodes)
    load = -voltage * np.conj(whole @ voltage)
    load[machine_nodes] += machine_power
    return replace(
        network,
        branch_admittance_pu=branches,
        node_shunt_pu=shunt,
        node_voltage_pu=voltage,
        node_load_pu=load,
        machine_power_pu=machine_power,
    )


def _bus_labels(net: Any) -> dict[int, Bus]:
    """The names, unless some are missing or shared."""
    names = {int(index): bus_label(str(name)) for index, name in net.bus.name.dropna().items()}
    if len(set(names.values()) - {""}) == len(net.bus):
        return names
    return {int(index): int(index) for index in net.bus.index}
