"""Keeping a network's machine arrays in step with its units."""

from collections import defaultdict
from dataclasses import replace
from math import nan

import numpy as np

from idroop_rt import InputError
from idroop_rt.extension import BASE_MVA, GeneratingUnit, Network


def machines_by_node(network: Network) -> dict[int, list[GeneratingUnit]]:
    machines: dict[int, list[GeneratingUnit]] = defaultdict(list)
    for unit in network.units:
        if not unit.is_converter:
            machines[network.node(unit.bus)].append(unit)
    return dict(machines)


def with_every_unit(network: Network) -> Network:
    """A machine that has no units, as in a ``network.npz`` of version 1, becomes one unit."""
    count, have_units, units = len(network.machine_buses), machines_by_node(network), list(network.units)
    xd_pu = network.machine_xd_pu if len(network.machine_xd_pu) else np.full(count, nan)
    powers_mva = network.machine_power_pu * BASE_MVA if len(network.machine_power_pu) else np.zeros(count)
    for index, bus in enumerate(network.machine_buses):
        if network.node(bus) not in have_units:
            rating_mva, power_mva = float(network.machine_rating_mva[index]), complex(powers_mva[index])
            unit = GeneratingUnit(bus, "1", _known(rating_mva), power_mva.real, power_mva.imag)
            units.append(replace(unit, source_x_pu=_known(float(xd_pu[index]) * rating_mva / BASE_MVA)))
    return replace(network, units=units, machine_xd_pu=xd_pu)


def with_converters(network: Network, are_converters: list[bool]) -> Network:
    """A unit that changes its kind takes its power from the machines to the loads, or back. The power flow stays."""
    if are_converters == [unit.is_converter for unit in network.units]:
        return network
    solved = _solved_units(network)
    units = [replace(unit, is_converter=flag) for unit, flag in zip(solved, are_converters, strict=True)]
    to_machines = np.zeros(network.node_count, dtype=complex)
    for old, new in zip(solved, units, strict=True):
        to_machines[network.node(new.bus)] += (old.is_converter - new.is_converter) * _power_pu(new)
    before, machines = machines_by_node(replace(network, units=solved)), machines_by_node(replace(network, units=units))
    if not machines:
        raise InputError("every generator is a converter; the models need a synchronous machine")
    named = {network.node(bus): bus for bus in network.machine_buses}
    buses = sorted((named.get(node, here[0].bus) for node, here in machines.items()), key=network.buses.index)
    nodes = [network.node(bus) for bus in buses]

    def unless_changed(values: np.ndarray) -> np.ndarray:
        same = [before.get(node) == machines[node] for node in nodes]
        return np.array([values[network.machine_at_node[n]] if s else nan for n, s in zip(nodes, same, strict=True)])

    own_mva = [sum(unit.rating_mva or nan for unit in machines[node]) for node in nodes]
    rating_mva = unless_changed(network.machine_rating_mva)
    power_pu = np.array([sum(map(_power_pu, machines[node])) for node in nodes], dtype=complex)
    has_ac_flow = network.why_no_power_flow is None
    return replace(
        network,
        units=units,
        machine_buses=buses,
        machine_h_s=unless_changed(network.machine_h_s),
        machine_xd_pu=unless_changed(network.machine_xd_pu),
        machine_rating_mva=np.where(np.isnan(rating_mva), own_mva, rating_mva),
        machine_power_pu=power_pu if has_ac_flow else power_pu.real.astype(complex),
        node_load_pu=network.node_load_pu + to_machines if has_ac_flow else network.node_load_pu,
    )


def _solved_units(network: Network) -> list[GeneratingUnit]:
    """The machines of a node share what the power flow asks beyond their schedule: by rating, or else equally."""
    solved = {}
    for node, units in machines_by_node(network).items():
        beyond_pu = complex(network.machine_power_pu[network.machine_at_node[node]]) - sum(map(_power_pu, units))
        weights = [unit.rating_mva or 0.0 for unit in units]
        weights = weights if all(weights) else [1.0] * len(units)
        for unit, weight in zip(units, weights, strict=True):
            power_mva = (_power_pu(unit) + beyond_pu * weight / sum(weights)) * BASE_MVA
            solved[unit] = replace(unit, p_mw=power_mva.real, q_mvar=power_mva.imag)
    return [solved.get(unit, unit) for unit in network.units]


def _power_pu(unit: GeneratingUnit) -> complex:
    return complex(unit.p_mw, unit.q_mvar) / BASE_MVA


def _known(value: float) -> float | None:
    return value if value > 0 else None
