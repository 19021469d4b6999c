"""A grid's dynamic models, with the droop and the reserve that they add up to, as plain data."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from math import inf, isfinite
from typing import TYPE_CHECKING, TypedDict

from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError, some
from idroop_rt.models.controls import Governor
from idroop_rt.network.data import Network
from idroop_rt.plan.machines import gather_machines
from idroop_rt.scenario.schema import Scenario

if TYPE_CHECKING:
    from idroop_rt.models.unit import Unit

_PLAUSIBLE_LIMIT_PU = 1.5


class UnitRow(TypedDict):
    bus: Bus
    id: str
    rating_mva: float | None
    p_mw: float
    models: list[str]


class MachineUnitRow(UnitRow):
    """A figure is None if it is unknown or has no bound."""

    droop_mw_per_hz: float | None
    isochronous: bool
    reserve_mw: float | None


class Dynamics(TypedDict):
    """What the detailed model runs. If it is ``refused``, what was read, and no figures."""

    refused: str | None
    models: dict[str, int]
    left_out: dict[str, int]
    units: list[MachineUnitRow]
    converters: list[UnitRow]
    rating_mva: float | None
    droop_mw_per_hz: float | None
    droop_percent: float | None
    isochronous: bool
    reserve_mw: float | None
    states: int | None
    substeps: int | None
    notes: list[str]


def read_dynamics(scenario: Scenario) -> tuple[Network, Dynamics]:
    """The network is the detailed model's, unless that refuses the data."""
    as_read = None
    with suppress(InputError):  # the detailed model says what is wrong
        as_read = gather_machines(_with_model(scenario, "ac"))
    try:
        return _as_run(_with_model(scenario, "detailed"), as_read)
    except InputError as error:
        if as_read is None:
            raise
        return as_read, _as_listed(as_read) | {"refused": str(error)}


def _with_model(scenario: Scenario, model: str) -> Scenario:
    return scenario.model_copy(update={"grid": scenario.grid.model_copy(update={"model": model})})


def _as_listed(network: Network) -> Dynamics:
    rows = _unit_rows(network)
    return {
        "refused": None,
        "models": _counts(network),
        "left_out": {},
        "units": [{**row, "droop_mw_per_hz": None, "isochronous": False, "reserve_mw": None} for row in rows[False]],
        "converters": rows[True],
        "rating_mva": None,
        "droop_mw_per_hz": None,
        "droop_percent": None,
        "isochronous": False,
        "reserve_mw": None,
        "states": None,
        "substeps": None,
        "notes": [],
    }


def _as_run(scenario: Scenario, as_read: Network | None) -> tuple[Network, Dynamics]:
    from idroop_rt.grid.detailed.grid import substep_count  # a network with no dynamic data is shown sooner without
    from idroop_rt.plan.detailed import detailed_notes, detailed_system

    network = gather_machines(scenario)
    system, found = detailed_system(scenario, network), _as_listed(network)
    units, f_nominal_hz = system.equations.units, network.f_nominal_hz
    for row, unit in zip(found["units"], units, strict=True):
        gain_mw, reserve_mw = _governor_mw(unit)
        row["p_mw"] = _power_mw(unit)
        row["droop_mw_per_hz"] = gain_mw / f_nominal_hz if gain_mw is not None and isfinite(gain_mw) else None
        row["isochronous"], row["reserve_mw"] = gain_mw == inf, reserve_mw
    rating_mva = sum(unit.rating_mva for unit in units if unit.machine.H)
    droop_mw_per_hz = _total(row["droop_mw_per_hz"] for row in found["units"])
    read = as_read or network
    notes = [note for note in network.notes if note not in read.notes] + detailed_notes(scenario, system)
    return network, found | {
        "left_out": {model: count for model, count in _counts(read).items() if model not in found["models"]},
        "converters": _unit_rows(replace(network, devices=read.devices))[True],
        "rating_mva": rating_mva,
        "droop_mw_per_hz": droop_mw_per_hz,
        "droop_percent": 100 * rating_mva / (droop_mw_per_hz * f_nominal_hz) if droop_mw_per_hz else None,
        "isochronous": any(row["isochronous"] for row in found["units"]),
        "reserve_mw": _total(row["reserve_mw"] for row in found["units"]),
        "states": system.state_count,
        "substeps": substep_count(system, scenario.run.step_s),
        "notes": notes + _reserve_notes(found["units"]),
    }


def _power_mw(unit: "Unit") -> float:
    """At its bus, as the power flow has it. The schedule lacks the slack bus's share."""
    loss_pu = (unit.data.armature_r_pu + unit.data.step_up_r_pu) * abs(unit.current_at_rest) ** 2
    return (unit.electrical_torque.rest - loss_pu) * unit.rating_mva


def _governor_mw(unit: "Unit") -> tuple[float | None, float | None]:
    """The power for each per unit of speed, and how far the power can rise."""
    governor, rating_mva = unit.devices.get("governor"), unit.rating_mva
    if not (isinstance(governor, Governor) and unit.machine.H):
        return 0.0, 0.0
    gain_pu, max_pu = governor.gain_pu(rating_mva), governor.max_power_pu(rating_mva)
    if gain_pu == 0:
        return 0.0, 0.0
    is_bounded = max_pu is not None and isfinite(max_pu)
    reserve_mw = max(0.0, (max_pu or 0.0) - unit.mechanical_torque.rest) * rating_mva if is_bounded else None
    return None if gain_pu is None else gain_pu * rating_mva, reserve_mw


def _reserve_notes(rows: list[MachineUnitRow]) -> list[str]:
    """Data often has a very high limit in place of none."""
    beyond = [
        f"{row['bus']} '{row['id']}'"
        for row in rows
        if row["reserve_mw"] and row["p_mw"] + row["reserve_mw"] > _PLAUSIBLE_LIMIT_PU * (row["rating_mva"] or inf)
    ]
    note = (
        f"The reserve is more than real machines have: the governor allows over {_PLAUSIBLE_LIMIT_PU:g} times the "
        f"rating at unit {some(beyond)}."
    )
    return [note] if beyond else []


def _total(values: Iterable[float | None]) -> float | None:
    listed = list(values)
    return None if None in listed else float(sum(filter(None, listed)))


def _counts(network: Network) -> dict[str, int]:
    return dict(Counter(record.model for record in network.devices).most_common())


def _unit_rows(network: Network) -> dict[bool, list[UnitRow]]:
    """By whether they are converters."""
    models = defaultdict(list)
    for record in network.devices:
        models[record.bus, record.id].append(record.model)
    rows: dict[bool, list[UnitRow]] = {False: [], True: []}
    for unit in network.units:
        place = unit.bus, unit.id
        rows[unit.is_converter].append(
            {"bus": unit.bus, "id": unit.id, "rating_mva": unit.rating_mva, "p_mw": unit.p_mw, "models": models[place]}
        )
    return rows
