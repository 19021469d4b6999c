"""``tune``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from idroop_rt.cli.options import ScenarioArgument, Set, read_scenario
from idroop_rt.cli.tables import print_json
from idroop_rt.cli.terminal import prints_to_stderr, say
from idroop_rt.common.text import plain
from idroop_rt.errors import with_flag_names
from idroop_rt.results.flags import margin_text

if TYPE_CHECKING:
    from idroop_rt.studies.tune.study import TuneResult

# Each metric, and the caveats that concern it.
_METRICS = {
    "stable": None,
    "certified": None,
    "steady_state_hz": "steady_state",
    "variance_hz2": "variance",
    **dict.fromkeys(("nadir_hz", "zenith_hz", "rocof_hz_per_s", "peak_p_mw"), "response"),
    "delay_margin_s": None,
}


def tune(
    scenario: ScenarioArgument,
    goal: Annotated[str, typer.Option("--for", metavar="variance|nadir", help="What to minimise.")],
    min_delay_margin_s: Annotated[float, typer.Option(help="The extra delay that every link must tolerate.")] = 0.0,
    max_peak_p_mw: Annotated[
        float | None, typer.Option(help="The most power that the disturbances may draw from any inverter.")
    ] = None,
    allow_saturation: Annotated[
        bool, typer.Option("--allow-saturation", help="Accept gains that ask more than an inverter's limits allow.")
    ] = False,
    set_: Set = None,
    json: Annotated[bool, typer.Option("--json", help="Print JSON instead of TOML.")] = False,
) -> None:
    """Choose iDroop's nu and delta for the least variance or nadir, and print TOML to paste."""
    import tomli_w

    from idroop_rt.studies.tune.study import tune as run_tuning

    with prints_to_stderr():
        base = read_scenario(scenario, set_)
        result = run_tuning(base, goal, min_delay_margin_s, max_peak_p_mw, allow_saturation=allow_saturation)
    result = replace(result, notes=[with_flag_names(note) for note in result.notes])
    if json:
        if result.ignored_dynamics:
            say(f"warning: {result.ignored_dynamics}")
        print_json(result.as_dict())
        return
    for line in _comments(result):
        print(f"# {plain(line)}".rstrip())
    for entry in result.inverter:
        # Written out, because tomli_w puts short entries in an inline array, which cannot be pasted below a table.
        keys = tomli_w.dumps({"buses": entry["buses"]} | {key: entry[key] for key in entry if key != "params"})
        params = tomli_w.dumps({"inverter": {"params": entry["params"]}}) if "params" in entry else ""
        print(_printable_toml(f"\n[[inverter]]\n{keys}{params}"), end="")


def _printable_toml(toml: str) -> str:
    """tomli_w escapes only ASCII's control characters, and a terminal obeys others too."""
    return "".join(it if it.isprintable() or it == "\n" else f"\\U{ord(it):08x}" for it in toml)


def _comments(result: "TuneResult") -> list[str]:
    goal, sides = result.goal, {"Before": result.before, "After": result.after}
    lines = [f"{result.scenario}, tuned for {goal.objective}: nu = {result.nu:g}, delta = {result.delta:g}"]
    if goal.min_delay_margin_s:
        lines.append(f"Delay margin: at least {goal.min_delay_margin_s:g} s")
    if goal.max_peak_p_mw:
        lines.append(f"Peak power: at most {goal.max_peak_p_mw:g} MW")
    lines += ["", f"{'Predicted':<16}{'before':>14}{'after':>14}"]
    for key, group in _METRICS.items():
        if key == "certified" and result.after["certified"] is None:
            continue
        lines.append(f"{key:<16}" + "".join(f"{_shown(row, key, group):>14}" for row in sides.values()))
    lines += ["", *([f"Warning: {result.ignored_dynamics}."] if result.ignored_dynamics else [])]
    for side, row in sides.items():
        lines.append(f"{side}, {row['stable_reason']}.")
        caveats = dict.fromkeys(caveat for group in row["caveats"].values() for caveat in group)
        lines += [f"{side}, a figure marked ! DOES NOT APPLY: {caveat}." for caveat in caveats]
    notes = [note for note in result.notes if note != result.ignored_dynamics]
    lines += [*(f"Note: {note.rstrip('.')}." for note in notes), f"Left out: {'; '.join(result.left_out)}."]
    return [*lines, "Paste this in place of all the scenario's [[inverter]] entries."]


def _shown(row: Mapping[str, Any], key: str, group: str | None) -> str:
    value = margin_text(row) if key == "delay_margin_s" else row[key]
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if value is None or isinstance(value, str):
        return value or "-"
    return "! " * bool(row["caveats"].get(group)) + (f"{value:.5f}" if key.endswith("_hz") else f"{value:.4g}")
