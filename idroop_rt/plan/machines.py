"""A scenario's network, with its machine data gathered from every source."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from idroop_rt.common.buses import Bus
from idroop_rt.common.units import BASE_MVA
from idroop_rt.errors import InputError, error_context
from idroop_rt.models.governors.droop import Droop, LaggedDroop
from idroop_rt.models.governors.linear import LinearGovernor
from idroop_rt.network.data import Network
from idroop_rt.network.loading import load_network
from idroop_rt.network.outages import find_machine
from idroop_rt.scenario.schema import GridTable, MachineEntry, Scenario

if TYPE_CHECKING:
    from idroop_rt.network.machine_table import MachineData

_MAX_BUSES_NAMED = 20


def select_buses(selection: Literal["generators", "all"] | list[Bus], network: Network) -> list[Bus]:
    if isinstance(selection, str):
        return network.machine_buses if selection == "generators" else network.buses
    for bus in selection:
        network.node(bus)
    return selection


def select_governor(grid: GridTable) -> LinearGovernor:
    return LaggedDroop(grid.governor_r, grid.governor_lag_s) if grid.governor_lag_s else Droop(grid.governor_r)


def network_with_machines(scenario: Scenario) -> Network:
    network = gather_machines(scenario)
    if problem := missing_inertia(network):
        raise InputError(f"machine: {problem}")
    return network


def gather_machines(scenario: Scenario) -> Network:
    """The network's own data, then the table's, then each entry's. What none of them gives stays NaN."""
    grid = scenario.grid
    load = partial(
        load_network,
        grid.network,
        grid.f_nominal_hz,
        grid.dyr_file,
        grid.island_bus,
        grid.units_without_dyr,
        detailed=grid.model == "detailed",
        reactive_limits=grid.reactive_limits,
    )
    with error_context("grid.network"):
        network = load()
    # A PSS/E wind unit is a converter, unless the user gives it machine data.
    if grid.network.lower().endswith(".raw") and (named := _named_buses_without_machine(scenario, network)):
        network = load(named)
    # Without a .raw file's MBASE, a .dyr file's data is on the ratings that the user gives.
    if grid.dyr_file and not grid.network.lower().endswith(".raw"):
        data = _given_data(scenario, network, partial(find_machine, network), [])
        if rated := {network.machine_buses[index]: it.rating_mva for index, it in data if it.rating_mva}:
            network = load(ratings_mva=tuple(rated.items()))
    if grid.model == "detailed":
        return _gather_devices(scenario, network)
    h_s = np.where(network.machine_h_s > 0, network.machine_h_s, np.nan)  # a detailed run's folder may hold H = 0
    rating_mva = network.machine_rating_mva.copy()
    own_xd_pu = np.full(len(h_s), np.nan)
    notes = list(network.notes)
    for index, given in _given_data(scenario, network, partial(find_machine, network), notes):
        h_s[index] = given.h_s or h_s[index]
        rating_mva[index] = given.rating_mva or rating_mva[index]
        own_xd_pu[index] = given.xd_pu or own_xd_pu[index]
    xd_pu = own_xd_pu * BASE_MVA / rating_mva
    if len(network.machine_xd_pu):
        xd_pu = np.where(np.isnan(own_xd_pu), network.machine_xd_pu, xd_pu)
    return replace(network, machine_h_s=h_s, machine_rating_mva=rating_mva, machine_xd_pu=xd_pu, notes=notes)


def _gather_devices(scenario: Scenario, network: Network) -> Network:
    from idroop_rt.plan.devices import with_devices

    notes, given = list(network.notes), defaultdict[int, dict[str, float]](dict)
    for index, data in _given_data(scenario, network, partial(find_machine, network), notes):
        given[index] |= {key: value for key in ("h_s", "rating_mva", "xd_pu") if (value := getattr(data, key))}
    return with_devices(replace(network, notes=notes), scenario, given)


def missing_inertia(network: Network) -> str | None:
    """What is lacking and how to supply it, if anything is."""
    no_h, no_rating = np.isnan(network.machine_h_s), np.isnan(network.machine_rating_mva)
    lacking = [bus for bus, lacks in zip(network.machine_buses, no_h | no_rating, strict=True) if lacks]
    if not lacking:
        return None
    keys = " and ".join(key for key, lacks in (("h_s", no_h), ("rating_mva", no_rating)) if lacks.any())
    which = f"{len(lacking)} machines, the first" if len(lacking) > 1 else "the machine"
    # "generators" would also overwrite the machines whose data is known.
    buses = '"generators"' if len(lacking) == len(no_h) else _as_toml(lacking)
    return (
        f"{network.name} gives no inertia for {which} at bus {lacking[0]}; "
        f"add [[machine]] with buses = {buses}, {keys}, or name a CSV table with the columns "
        "bus, h_s and rating_mva in grid.machine_file, or a .dyr file in grid.dyr_file"
    ) + "".join(f"\n{note}" for note in network.notes if note.startswith("No inertia"))


def _as_toml(buses: list[Bus]) -> str:
    named = ", ".join(json.dumps(bus, ensure_ascii=False) for bus in buses[:_MAX_BUSES_NAMED])
    return f"[{named}{', ...' if len(buses) > _MAX_BUSES_NAMED else ''}]"


def _named_buses_without_machine(scenario: Scenario, network: Network) -> tuple[Bus, ...]:
    named: list[Bus] = []

    def note(bus: Bus) -> int:
        named.append(bus)
        return network.node(bus)

    list(_given_data(scenario, network, note, []))
    return tuple(bus for bus in dict.fromkeys(named) if network.node(bus) not in network.machine_at_node)


def _given_data(
    scenario: Scenario, network: Network, machine_at: Callable[[Bus], int], notes: list[str]
) -> Iterator[tuple[int, "MachineData | MachineEntry"]]:
    if (file := scenario.grid.machine_file) is not None:
        from idroop_rt.network.machine_table import read_machine_table  # only a file needs Arrow's string functions

        with error_context(f"grid.machine_file: {file}"):
            known_mva = dict(zip(network.machine_buses, network.machine_rating_mva.tolist(), strict=True))
            yield from read_machine_table(Path(file), scenario.grid.machine_sheet, machine_at, known_mva, notes).items()
    elif scenario.grid.machine_sheet is not None:
        raise InputError("grid.machine_sheet needs grid.machine_file")
    for number, entry in enumerate(scenario.machine):
        with error_context(f"machine[{number}].buses"):
            for bus in select_buses("generators" if entry.buses == "all" else entry.buses, network):
                yield machine_at(bus), entry
