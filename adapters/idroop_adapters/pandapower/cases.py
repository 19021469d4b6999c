"""The cases of ``pandapower.networks``, by name."""

import inspect
import warnings
from collections import defaultdict
from dataclasses import replace
from typing import Any

import pandapower.networks

from idroop_adapters.pandapower.checks import machine_indices
from idroop_adapters.pandapower.convert import bus_labels, convert_net
from idroop_adapters.pandapower.ieee39 import with_machine_data
from idroop_adapters.pandapower.units import UNIT_ID, number_units, rating
from idroop_rt import InputError
from idroop_rt.extension import Bus, GeneratingUnit, Network, NetworkSource, suggest


def read_case(source: NetworkSource) -> Network:
    name = source.name
    builders = {
        key: value
        for key, value in vars(pandapower.networks).items()
        if inspect.isfunction(value) and value.__module__.startswith("pandapower.networks")
    }
    if name not in builders:
        raise InputError(f"pandapower has no network '{name}'; {suggest(name, sorted(builders))}")
    try:
        with warnings.catch_warnings(action="ignore"):
            net = builders[name]()
    except Exception as error:  # the module's helpers, and builders that need arguments
        raise InputError(f"pandapower cannot build '{name}' from its name alone: {error}") from error
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"pandapower's '{name}' is not a network")
    further = _restore_units(net) if builders[name].__module__.endswith("power_system_test_cases") else []
    net.res_bus = net.res_bus[:0]  # left over from making the case, often before its last change
    network = _with_further_units(convert_net(net, name, source.island_bus), further)
    return with_machine_data(network, source) if name == "case39" else network


def _restore_units(net: Any) -> list[GeneratingUnit]:
    """These cases came from MATPOWER, and a bus's further generators became controllable static ones on the way.

    Their power goes to the bus's first generator, and they are returned.
    """
    if "controllable" not in net.sgen:
        return []
    number_units(net)
    units = net.sgen[net.sgen.in_service & net.sgen.controllable.eq(True) & net.sgen.bus.isin(machine_indices(net))]
    first = net.gen[net.gen.in_service].drop_duplicates("bus")
    net.gen.loc[first.index, "p_mw"] += first.bus.map(units.groupby("bus").p_mw.sum()).fillna(0.0)
    net.sgen = net.sgen.drop(units.index)
    labels, rows = bus_labels(net), units[["bus", UNIT_ID, "sn_mva", "p_mw"]].itertuples(index=False)
    return [GeneratingUnit(labels[bus], unit_id, rating(sn_mva), p_mw, 0.0) for bus, unit_id, sn_mva, p_mw in rows]


def _with_further_units(network: Network, further: list[GeneratingUnit]) -> Network:
    """Each takes its power back from its bus's first generator. With no Q scheduled, they all share it by rating."""
    waiting: dict[Bus, list[GeneratingUnit]] = defaultdict(list)
    for unit in further:
        waiting[unit.bus].append(unit)
    units = []
    for unit in network.units:
        if others := waiting.pop(unit.bus, []):
            unit = replace(unit, p_mw=unit.p_mw - sum(other.p_mw for other in others), q_mvar=0.0)
        units += [unit, *others]
    return replace(network, units=units)
