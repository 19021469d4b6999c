"""From a PSS/E case to our arrays."""

from cmath import isfinite, rect
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from math import radians
from pathlib import Path

import numpy as np

from idroop_adapters.power_flow import LEAST_REACTANCE_PU
from idroop_adapters.psse.branches import Branch, read_branches
from idroop_adapters.psse.case import Case, Unit
from idroop_adapters.psse.island import Island, find_island
from idroop_adapters.psse.machines import Dynamics, label
from idroop_adapters.psse.operating_point import OperatingPoint, regulated_bus
from idroop_adapters.psse.wording import some
from idroop_rt import InputError
from idroop_rt.extension import BASE_MVA, GeneratingUnit, Network, NetworkSource

_LEAST_RATING_MVA = 1e-9


def convert_case(case: Case, dynamics: Dynamics, source: NetworkSource) -> Network:
    every_branch, stars = read_branches(case)
    island = find_island(case, every_branch, list(stars), source.island_bus)
    nodes, branches = island.nodes, island.branches
    for branch in branches:
        if not all(map(isfinite, (branch.impedance, *branch.admittances))):
            raise InputError(f"branch {branch.label}: its impedance or admittance is infinite; check its base MVA")
    ignored, notes = _account(case, island, every_branch)
    converters = [unit for unit in island.units if dynamics.is_converter((unit.bus, unit.id), unit.is_renewable)]
    synchronous = [unit for unit in island.units if unit not in converters]
    machines = _by_bus(synchronous + island.sources)
    h_s, xd_pu = np.array([dynamics.merged(_described(units)) for units in machines.values()]).T

    if dynamics.strays:
        notes.append(f"The .dyr file has machines that the .raw file lacks: {some(map(label, dynamics.strays))}.")
    notes += dynamics.notes(_described(synchronous)) + dynamics.converter_notes(_described(converters))
    if not source.f_nominal_hz and not case.f_nominal_hz:
        notes.append("The file gives no frequency, so 60 Hz is assumed; grid.f_nominal_hz sets another.")
    buses = [bus for bus in nodes if bus > 0]
    network = Network(
        name=Path(source.name).name,
        f_nominal_hz=float(source.f_nominal_hz or case.f_nominal_hz or 60.0),
        node_count=len(nodes),
        buses=list(buses),
        bus_node=np.array([nodes[bus] for bus in buses], dtype=np.int64),
        branch_from=np.array([nodes[branch.start] for branch in branches], dtype=np.int64),
        branch_to=np.array([nodes[branch.end] for branch in branches], dtype=np.int64),
        branch_susceptance_pu=np.array([branch.susceptance for branch in branches]) * case.base_mva / BASE_MVA,
        machine_buses=list(machines),
        machine_h_s=h_s.copy(),
        machine_rating_mva=np.array([sum(unit.rating_mva for unit in units) for units in machines.values()]),
        machine_xd_pu=xd_pu.copy(),
        ignored=ignored + dynamics.ignored,
        notes=notes,
        units=[unit.described(unit in converters) for unit in island.units],
        devices=dynamics.devices({(unit.bus, unit.id) for unit in island.units}, case.buses.keys() - nodes.keys()),
    )
    stored = [stars[bus] if bus < 0 else rect(case.buses[bus]["VM"], radians(case.buses[bus]["VA"])) for bus in nodes]
    with np.errstate(all="ignore"):
        point = OperatingPoint(network, case, island, np.array(stored))
        limited, choice = point.solved(synchronous), source.reactive_limits
        if not point.limited_buses or choice == "stored" or (choice is None and not source.detailed):
            return limited
        free = OperatingPoint(network, case, island, np.array(stored), keep_limits=False).solved(synchronous)
    return free if choice == "ignore" else _for_detailed_model(limited, free, point.limited_buses)


def _for_detailed_model(limited: Network, free: Network, buses: list[int]) -> Network:
    """It has no reactive limiters, so its regulators hold VS from the start, as long as the machines can carry that."""
    note = f"The file stores the generators at bus {some(buses)} at a reactive limit."
    changed = np.abs(free.machine_power_pu) > np.abs(limited.machine_power_pu) + 1e-6
    overloaded = changed & (np.abs(free.machine_power_pu) * BASE_MVA > free.machine_rating_mva)
    if free.why_no_power_flow or overloaded.any():
        note += " They start there, since holding their VS would overload a machine. No reactive limit acts in the run."
        return replace(limited, notes=[*limited.notes, note])
    note += ' Here they hold their VS instead; to start from the stored solution, set grid.reactive_limits = "stored".'
    return replace(free, notes=[*free.notes, note])


def _described(units: list[Unit]) -> list[GeneratingUnit]:
    return [unit.described(is_converter=False) for unit in units]


def _by_bus(synchronous: list[Unit]) -> dict[int, list[Unit]]:
    machines: dict[int, list[Unit]] = defaultdict(list)
    for unit in sorted(synchronous, key=lambda unit: unit.bus):
        if unit.rating_mva < _LEAST_RATING_MVA:
            raise InputError(f"machine {unit.label}: MBASE must be positive, not {unit.rating_mva:g}")
        machines[unit.bus].append(unit)
    if not machines:
        raise InputError("every generator is a converter; the models need a synchronous machine")
    return machines


def _account(case: Case, island: Island, branches: list[Branch]) -> tuple[list[str], list[str]]:
    """What is ignored, and what is assumed."""
    nodes, running = island.nodes, island.units
    shunts = case.fixed_shunts + case.switched_shunts
    left_out: dict[str, Sequence[object]] = {
        "Buses that are isolated or in another island, with all that is on them": [
            bus for bus in case.buses if bus not in nodes
        ],
        "Branches out of service": [branch.label for branch in branches if not branch.in_service],
        "Generators out of service, or on a bus that is left out": [
            unit.label for unit in case.units if not (unit.record["STAT"] and unit.bus in nodes)
        ],
        "Loads out of service, at bus": [load["I"] for load in case.loads if not load["STAT"]],
        "Shunts out of service, at bus": [shunt["I"] for shunt in shunts if not shunt["STAT"]],
        "The control of switched shunts, which stay at BINIT, at bus": [shunt["I"] for shunt in case.switched_shunts],
        "Remote voltage control (the stored terminal voltage is held instead) by machine": [
            unit.label for unit in running if regulated_bus(case, unit) != unit.bus
        ],
        **{f"The control of {kind}, at bus": list(filter(None, buses)) for kind, buses in case.terminals.items()},
        "The step-up ratio GTAP of machine": [
            unit.label for unit in running if unit.record["XT"] and unit.record["GTAP"] != 1
        ],
    }
    ignored = [f"{what}: {some(which)}." for what, which in left_out.items() if which]
    ignored.append(
        "Reactive limits that the stored solution has not reached, tap changers and area interchange control."
    )
    tables = [winding["TAB"] for transformer in case.transformers for winding in transformer.windings]
    lines = [branch for branch in branches if branch.in_service and branch.end > 0]
    assumed: dict[str, Sequence[object]] = {
        f"Branches with no reactance are given {LEAST_REACTANCE_PU:g} per unit": [
            line.label for line in lines if abs(line.impedance.imag) < LEAST_REACTANCE_PU
        ],
        "Transformers keep their nominal impedance, where they name a correction table that the file lacks": [
            table for table in tables if table and not case.corrections.get(table)
        ],
        "Branches from a bus to itself are left out": [line.label for line in lines if line.start == line.end],
        "Open switches in the substation data split no bus and disconnect nothing, at bus": case.open_switches,
    }
    notes = [f"{what}: {some(which)}." for what, which in assumed.items() if which]
    return ignored + case.ignored, case.notes + island.notes + notes
