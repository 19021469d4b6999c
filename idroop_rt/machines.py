"""A scenario's network, with its machine data gathered from every source."""

from dataclasses import replace
from typing import Literal

import numpy as np

from idroop_rt.buses import Bus
from idroop_rt.errors import InputError, blaming, list_choices
from idroop_rt.grid.network import Network
from idroop_rt.networks import load_network
from idroop_rt.scenario.schema import Scenario


def select_buses(selection: Literal["generators", "all"] | list[Bus], network: Network) -> list[Bus]:
    if isinstance(selection, str):
        return network.machine_buses if selection == "generators" else network.buses
    for bus in selection:
        network.node(bus)
    return selection


def network_with_machines(scenario: Scenario) -> Network:
    with blaming("grid.network"):
        network = load_network(scenario.grid.network)
    h_s, rating_mva = network.machine_h_s.copy(), network.machine_rating_mva.copy()
    for number, entry in enumerate(scenario.machine):
        with blaming(f"machine[{number}].buses"):
            for bus in select_buses("generators" if entry.buses == "all" else entry.buses, network):
                if bus not in network.machine_buses:
                    raise InputError(f"bus {bus!r} has no machine; {list_choices(network.machine_buses)}")
                index = network.machine_buses.index(bus)
                h_s[index] = entry.h_s or h_s[index]
                rating_mva[index] = entry.rating_mva or rating_mva[index]
    lacking = [bus for bus, value in zip(network.machine_buses, h_s * rating_mva, strict=True) if np.isnan(value)]
    if lacking:
        raise InputError(
            f"machine: {network.name} gives no inertia for {len(lacking)} machines, the first at bus {lacking[0]}; "
            'add [[machine]] with buses = "generators", h_s and rating_mva'
        )
    return replace(network, machine_h_s=h_s, machine_rating_mva=rating_mva)
