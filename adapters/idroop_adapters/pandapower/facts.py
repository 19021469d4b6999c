"""FACTS devices and converters, held at what they do in the power flow. The models have none of their controls."""

from typing import Any

import pandapower

from idroop_adapters.arrays import Complexes
from idroop_adapters.pandapower.options import SavedOptions
from idroop_adapters.pandapower.solving import solve_with_facts, stored_voltages
from idroop_adapters.pandapower.units import UNIT_ID

_AT_ONE_BUS = ("svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
_DC_GRID = ("bus_dc", "line_dc", "load_dc", "source_dc")


def freeze_facts(net: Any, whole: Any, options: SavedOptions, stored: Complexes) -> tuple[Complexes, list[str]]:
    """Replace each device in ``net`` by a load or a reactance, from the power flow of ``whole``.

    Returns the voltages to start from, and a note. Raises ``NoSolution``.
    """
    counts = {kind: int(net[kind].in_service.sum()) for kind in (*_AT_ONE_BUS, "tcsc") if kind in net}
    if not any(counts.values()):
        return stored, []
    solved = solve_with_facts(whole, options, stored)
    for kind in filter(counts.get, _AT_ONE_BUS):
        drawn = solved[f"res_{kind}"].reindex(columns=["p_mw", "q_mvar"]).fillna(0.0)
        for index, bus in net[kind].bus[net[kind].in_service].items():
            unit = {UNIT_ID: "DC" if kind.startswith("vsc") else "FACTS"}
            pandapower.create_load(net, bus, drawn.p_mw[index], drawn.q_mvar[index], **unit)
    for index, tcsc in net.tcsc[net.tcsc.in_service].iterrows():
        if net.bus.in_service[[tcsc.from_bus, tcsc.to_bus]].all():
            x_pu = solved.res_tcsc.x_ohm[index] * net.sn_mva / net.bus.vn_kv[tcsc.from_bus] ** 2
            pandapower.create_impedance(net, tcsc.from_bus, tcsc.to_bus, rft_pu=0.0, xft_pu=x_pu, sn_mva=net.sn_mva)
    for kind in filter(net.__contains__, (*counts, *_DC_GRID)):
        net[kind] = net[kind][:0]
    devices = ", ".join(f"{count} × {kind}" for kind, count in counts.items() if count)
    return stored_voltages(solved), [f"{devices}: held at the power or reactance of the power flow, with no control"]
