"""Where each bus and branch goes in the one-line diagram."""

from collections import defaultdict
from typing import Any

import numpy as np

from idroop_rt.protocol.message_types import NetworkLayout

_MAX_NODES_FOR_STRESS_LAYOUT = 400


def diagram(network: NetworkLayout) -> dict[str, Any]:
    """Coordinates run from 0 to 1. The network's own are used if they tell its buses apart."""
    nodes = network["bus_node"]
    circuits = defaultdict[tuple[int, int], list[int]](list)
    for index, ends in enumerate(zip(network["branch_from"], network["branch_to"], strict=True)):
        circuits[min(ends), max(ends)].append(index)
    branches = sorted(circuits)
    given = np.array(network["bus_xy"], dtype=float)
    if len(given) and np.isfinite(given).all() and len(np.unique(given, axis=0)) > len(set(nodes)) / 2:
        places = dict(zip(nodes, given, strict=True))
    else:
        places = _lay_out(nodes, branches)
    _place_hidden_nodes(places, branches)
    points = np.array(list(places.values()))
    low, span = points.min(axis=0), np.ptp(points, axis=0)
    unit = {
        node: np.where(span, (xy - low) / np.where(span, span, 1), 0.5).round(4).tolist() for node, xy in places.items()
    }
    machines = set(network["machine_buses"])
    return {
        "buses": [
            {"bus": bus, "xy": unit[node], "machine": bus in machines}
            for bus, node in zip(network["buses"], nodes, strict=True)
        ],
        "branches": [
            {"xy": unit[start] + unit[end], "circuits": circuits[start, end]}
            for start, end in branches
            if start in unit and end in unit
        ],
    }


def _lay_out(nodes: list[int], branches: list[tuple[int, int]]) -> dict[int, Any]:
    import networkx

    graph = networkx.Graph(branches)
    graph.add_nodes_from(nodes)
    if not branches:
        return dict(networkx.circular_layout(graph))
    small = len(graph) <= _MAX_NODES_FOR_STRESS_LAYOUT
    return dict(networkx.kamada_kawai_layout(graph) if small else networkx.spectral_layout(graph))


def _place_hidden_nodes(places: dict[int, Any], branches: list[tuple[int, int]]) -> None:
    """A three-winding transformer's star point is no bus. It goes among its neighbours."""
    for node in {end for ends in branches for end in ends} - places.keys():
        near = [places[end] for ends in branches if node in ends for end in ends if end in places]
        if near:
            places[node] = np.mean(near, axis=0)
