"""From a pandapower net to our arrays. All use of pandapower's private API is in this file."""

import logging
from typing import Any

import numpy as np
import pandapower
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.makeBdc import calc_b_from_branch

from idroop_rt.buses import Bus, bus_label
from idroop_rt.grid.network import Network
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
    return Network(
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
    )


def _bus_labels(net: Any) -> dict[int, Bus]:
    """The names, unless some are missing or shared."""
    names = {int(index): bus_label(str(name)) for index, name in net.bus.name.dropna().items()}
    if len(set(names.values()) - {""}) == len(net.bus):
        return names
    return {int(index): int(index) for index in net.bus.index}
