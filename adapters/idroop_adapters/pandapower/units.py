"""A net's generators, static generators, storage and DC lines as units."""

from collections import Counter, defaultdict
from math import inf
from typing import Any

import numpy as np

from idroop_rt.extension import Bus, GeneratingUnit

UNIT_ID = "idroop_unit_id"
"""A column that we add to our copy of a net."""

_MACHINES = ("ext_grid", "gen")
_SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "storage": -1}  # storage counts the power that it draws


def number_units(net: Any) -> None:
    """Rows out of service count too, so that switching one off renames no other. Ids that are there stay."""
    seen = Counter[int]()
    for table in (net[kind] for kind in _SIGNS if UNIT_ID not in net[kind]):
        ids = []
        for bus in table.bus:
            seen[bus] += 1
            ids.append(str(seen[bus]))
        table[UNIT_ID] = ids


def read_units(net: Any, labels: dict[int, Bus]) -> list[GeneratingUnit]:
    """From the net's last power flow. ``labels`` holds the buses that are kept, in the order wanted."""
    at_bus: dict[int, list[GeneratingUnit]] = defaultdict(list)
    for kind, sign in _SIGNS.items():
        table = net[kind].reindex(columns=["bus", "in_service", "sn_mva", UNIT_ID])
        table["p_mw"], table["q_mvar"] = _results(net, kind, "p_mw", "q_mvar").T * sign
        table["sn_mva"] = table.sn_mva.astype(float)
        for bus, in_service, sn_mva, unit_id, p_mw, q_mvar in table.itertuples(index=False):
            if in_service and bus in labels:
                unit = GeneratingUnit(labels[bus], unit_id, rating(sn_mva), p_mw, q_mvar, kind not in _MACHINES)
                at_bus[bus].append(unit)
    for (bus, unit_id), power_mva in _fixed_injections_mva(net).items():
        if bus in labels:
            at_bus[bus].append(GeneratingUnit(labels[bus], unit_id, None, power_mva.real, power_mva.imag, True))
    return [unit for bus in labels for unit in at_bus[bus]]


def rating(sn_mva: float) -> float | None:
    return float(sn_mva) if 0 < sn_mva < inf else None


def _results(net: Any, kind: str, *columns: str) -> np.ndarray:
    """A DC power flow gives no reactive power, and nor does a generator with an infinite range."""
    results = net[f"res_{kind}"].reindex(index=net[kind].index, columns=list(columns))
    return np.array(results.fillna(0.0), dtype=float)


def _fixed_injections_mva(net: Any) -> dict[tuple[int, str], complex]:
    """Those of DC lines, and of the loads that stand for FACTS devices and converters."""
    drawn = [
        (bus, "DC", p_mw, q_mvar)
        for end in ("from", "to")
        for bus, (p_mw, q_mvar) in zip(
            net.dcline[f"{end}_bus"], _results(net, "dcline", f"p_{end}_mw", f"q_{end}_mvar"), strict=True
        )
    ]
    if UNIT_ID in net.load:
        drawn += net.load[["bus", UNIT_ID, "p_mw", "q_mvar"]].dropna().itertuples(index=False)
    injections: dict[tuple[int, str], complex] = defaultdict(complex)
    for bus, unit_id, p_mw, q_mvar in drawn:
        injections[bus, unit_id] -= complex(p_mw, q_mvar)
    return {key: power_mva for key, power_mva in injections.items() if power_mva}
