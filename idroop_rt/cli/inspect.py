"""``inspect``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from idroop_rt.cli.inspect_dynamics import print_dynamics
from idroop_rt.cli.options import Json, Set
from idroop_rt.cli.tables import print_json, print_rows, print_table
from idroop_rt.cli.terminal import prints_to_stderr
from idroop_rt.common.key_values import parse_assignments
from idroop_rt.common.text import plain

if TYPE_CHECKING:
    from idroop_rt.scenario.schema import Scenario

_MAX_BUSES_SHOWN = 12


def inspect(
    source: Annotated[
        str, typer.Argument(metavar="NETWORK|SCENARIO", help="A network or a scenario, by file or name.")
    ],
    set_: Set = None,
    json: Json = False,
) -> None:
    """Show what was read from a network or a recording, and what was ignored or assumed."""
    from idroop_rt.plan.inventory import scenario_inventory
    from idroop_rt.scenario.load import bundled_scenarios, load_scenario

    ending = Path(source).suffix.lower()
    # No pandapower case has a hyphen in its name, so a misspelt bundled scenario gets the right hint.
    is_scenario = ending == ".toml" or source in bundled_scenarios() or (not ending and not source.isidentifier())
    overrides = parse_assignments(set_ or [], "--set")
    with prints_to_stderr():
        scenario = load_scenario(source if is_scenario else {"grid": {"network": source}}, overrides)
    if scenario.playback:
        _inspect_playback(scenario, json)
        return
    with prints_to_stderr():
        found = scenario_inventory(scenario)
    if json:
        print_json(found)
        return
    buses, energy_mw_s = found["buses"], found["total_inertia_mw_s"]
    shown = ", ".join(map(str, buses[:_MAX_BUSES_SHOWN])) + (", ..." if len(buses) > _MAX_BUSES_SHOWN else "")
    inertia = f"unknown: {found['missing']}" if energy_mw_s is None else f"{energy_mw_s:.7g} MW·s"
    dynamics, ignored = found["dynamics"], found["ignored_dynamics"]
    shown_elsewhere = [*found["ignored"], ignored, *(dynamics["notes"] if dynamics else [])]
    rows = [
        ("Network", f"{found['network']}, {found['f_nominal_hz']:g} Hz"),
        ("Buses", f"{len(buses)}: {shown}"),
        *(("Fused", ", ".join(map(str, group))) for group in found["fused_buses"][:_MAX_BUSES_SHOWN]),
        *[("Fused", "and more; --json lists them all")] * (len(found["fused_buses"]) > _MAX_BUSES_SHOWN),
        ("Branches", str(found["branches"])),
        ("Machines", str(len(found["machines"]))),
        *(("" if place else "Total inertia", line) for place, line in enumerate(inertia.split("\n"))),
        ("AC power flow", found["no_power_flow"] or "solved"),
        *(("Ignored", text) for text in found["ignored"] or ["nothing"]),
        *(("Note", text) for text in found["notes"] if text not in shown_elsewhere),
        *([("Warning", ignored)] if ignored else []),
    ]
    print_rows(rows)
    print()
    print_table(found["machines"], ["bus", "p_mw", "h_s", "rating_mva", "xd_pu"])
    if dynamics:
        print()
        print_dynamics(dynamics, scenario.grid.model)


def _inspect_playback(scenario: "Scenario", json: bool) -> None:
    from idroop_rt.plan.inventory import playback_inventory

    found = playback_inventory(scenario)
    if json:
        print_json(found)
    else:
        print_rows([("Playback", f"{found['playback']}, {found['f_nominal_hz']:g} Hz")])
        for note in found["notes"]:
            print(plain(note))
