"""The cases of ``pandapower.networks``, by name."""

import inspect
from dataclasses import replace

import numpy as np
import pandapower.networks

from idroop_adapters.pandapower.convert import convert_net
from idroop_rt.errors import InputError, suggest
from idroop_rt.grid.network import Network

# H in seconds on 100 MVA, converted from the Power System Toolbox's datane.m. pandapower carries none.
_IEEE39_H_S = dict(zip(range(30, 40), [42.0, 30.3, 35.8, 28.6, 26.0, 34.8, 26.4, 24.3, 34.5, 500.0], strict=True))


def read_case(name: str) -> Network:
    builders = {
        key: value
        for key, value in vars(pandapower.networks).items()
        if inspect.isfunction(value) and value.__module__.startswith("pandapower.networks")
    }
    if name not in builders:
        raise InputError(f"pandapower has no network '{name}'; {suggest(name, sorted(builders))}")
    network = convert_net(builders[name](), name)
    if name != "case39":
        return network
    h_s = np.array([_IEEE39_H_S[int(bus)] for bus in network.machine_buses])
    return replace(network, machine_h_s=h_s, machine_rating_mva=np.full(len(h_s), 100.0))
