"""The part of ``inspect`` that shows the dynamic models."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from idroop_rt.cli.tables import print_rows, print_table
from idroop_rt.errors import some

if TYPE_CHECKING:
    from idroop_rt.plan.device_inventory import Dynamics

_UNIT = {"bus": "bus", "id": "unit", "rating_mva": "rating_mva", "p_mw": "p_mw", "models": "models"}


def print_dynamics(found: "Dynamics", model: str) -> None:
    rows = [("Dynamic models", _counts(found["models"]))]
    if model != "detailed":
        rows.append(("", f"IGNORED by the {model} model, but for the machines' inertia and reactance"))
        rows.append(("", 'what follows is for grid.model = "detailed"'))
    if found["left_out"]:
        rows.append(("Not run", _counts(found["left_out"])))
    if converters := found["converters"]:
        rows.append(("Converters", f"{len(converters)}, which give {sum(it['p_mw'] for it in converters):.6g} MW"))
    if found["refused"]:
        lines = f"the detailed model cannot run this: {found['refused']}".split("\n")
        rows += [("" if place else "Refused", line) for place, line in enumerate(lines)]
    else:
        rows += [("Total droop", _droop(found)), ("Upward reserve", _reserve(found))]
        rows.append(("States", f"{found['states']}; sub-steps in each step: {found['substeps']}"))
    print_rows(rows + [("Note", note) for note in found["notes"]])
    figures = {} if found["refused"] else {key: key for key in ("droop_mw_per_hz", "reserve_mw")}
    units = [_unit_row(row) for row in found["units"]]
    units += [_unit_row(row, "converter") for row in converters]
    if units:
        print()
        print_table(units, _UNIT | figures)


def _unit_row(row: Mapping[str, Any], *kind: str) -> dict[str, Any]:
    droop = {"droop_mw_per_hz": "isochronous"} if row.get("isochronous") else {}
    return {**row, **droop, "models": " ".join([*kind, *row["models"]]) or None}


def _counts(models: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {model}" for model, count in models.items()) or "none"


def _droop(found: "Dynamics") -> str:
    if found["isochronous"]:
        units = some(f"{row['bus']} '{row['id']}'" for row in found["units"] if row["isochronous"])
        return f"0 %: unit {units} is isochronous, so the frequency returns to nominal"
    if found["droop_mw_per_hz"] is None:
        return _unknown(found, "droop_mw_per_hz")
    if found["droop_percent"] is None:
        return "none: no governor responds to the frequency"
    share = f"{found['droop_percent']:.3g} % on {found['rating_mva']:.6g} MVA"
    return f"{found['droop_mw_per_hz']:.6g} MW/Hz, which is {share}"


def _reserve(found: "Dynamics") -> str:
    return _unknown(found, "reserve_mw") if found["reserve_mw"] is None else f"{found['reserve_mw']:.6g} MW"


def _unknown(found: "Dynamics", key: str) -> str:
    units = some(f"{row['bus']} '{row['id']}'" for row in found["units"] if row.get(key) is None)
    return f"unknown: the governor of unit {units} does not give it"
