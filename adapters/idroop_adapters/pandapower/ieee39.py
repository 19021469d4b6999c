"""Machine data for ``case39``, of which pandapower has none."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from idroop_adapters.psse.dyr import read_dyr
from idroop_rt.extension import BASE_MVA, Bus, Network, NetworkSource

_RECORDS = Path(__file__).with_name("ieee39.dyr")
_NOTE = (
    f"The dynamic data is the bundled {_RECORDS.name}, with the figures of PowerDynamics.jl's IEEE 39-bus example; "
    "the machine at bus 39 stands for a whole neighbouring grid, and has no governor or exciter."
)


def _by_bus(*values: float) -> dict[Bus, float]:
    return dict(zip(range(30, 40), map(float, values), strict=True))


# H in seconds and x'd in per unit, on 100 MVA, from the Power System Toolbox's datane.m.
_H_S = _by_bus(42.0, 30.3, 35.8, 28.6, 26.0, 34.8, 26.4, 24.3, 34.5, 500.0)
_XD_PU = _by_bus(0.031, 0.0697, 0.0531, 0.0436, 0.132, 0.05, 0.049, 0.057, 0.057, 0.006)
# The ratings that the records are on, from the same source as they are.
_MBASE_MVA = _by_bus(1000, 700, 800, 800, 600, 800, 700, 700, 1000, 10000)


def with_machine_data(network: Network, source: NetworkSource) -> Network:
    buses, is_bundled = network.machine_buses, source.detailed and source.dyr_file is None
    ratings_mva = _MBASE_MVA if is_bundled else dict.fromkeys(buses, BASE_MVA)
    network = replace(
        network,
        machine_h_s=np.array([_H_S[bus] for bus in buses]),
        machine_xd_pu=np.array([_XD_PU[bus] for bus in buses]),
        machine_rating_mva=np.full(len(buses), BASE_MVA),
        units=[
            replace(unit, rating_mva=ratings_mva[bus], source_x_pu=_XD_PU[bus] * ratings_mva[bus] / BASE_MVA)
            for unit, bus in zip(network.units, buses, strict=True)
        ],
    )
    if not is_bundled:
        return network
    devices = [record.device(_RECORDS.name) for record in read_dyr(_RECORDS)]
    return replace(network, devices=devices, notes=[*network.notes, _NOTE])
