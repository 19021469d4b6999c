"""``tune``."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from idroop_rt.cli.options import ScenarioArgument, Set, read_scenario
from idroop_rt.cli.tables import print_json
from idroop_rt.cli.terminal import ProgressLine, prints_to_stderr, say
from idroop_rt.common.key_values import split_list
from idroop_rt.common.text import plain
from idroop_rt.errors import InputError, with_flag_names
from idroop_rt.results.flags import margin_text

if TYPE_CHECKING:
    from idroop_rt.studies.tune.result import TuneResult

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
    goal: Annotated[
        str | None,
        typer.Option("--for", metavar="variance|nadir", help="What to minimise. Default: nadir, if there is an event."),
    ] = None,
    controller: Annotated[
        str | None,
        typer.Option(metavar="'NAME KEY=VALUE ...'", help="The controller to tune. If no inverter has it, all get it."),
    ] = None,
    parameter: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME[=LOW:HIGH]", help="A parameter to tune, and its range. Repeatable."),
    ] = None,
    min_delay_margin_s: Annotated[float, typer.Option(help="The extra delay that every link must tolerate.")] = 0.0,
    max_peak_p_mw: Annotated[
        float | None, typer.Option(help="The most power that the disturbances may draw from any inverter.")
    ] = None,
    allow_saturation: Annotated[
        bool, typer.Option("--allow-saturation", help="Accept gains that ask more than an inverter's limits allow.")
    ] = False,
    trade_off: Annotated[
        bool, typer.Option("--trade-off", help="Also show what the nadir costs in peak power and delay margin.")
    ] = False,
    set_: Set = None,
    json: Annotated[bool, typer.Option("--json", help="Print JSON instead of TOML.")] = False,
) -> None:
    """Choose a controller's gains for the least variance or nadir, and print TOML to paste."""
    import tomli_w

    from idroop_rt.studies.tune.study import tune as run_tuning

    with prints_to_stderr():
        base = read_scenario(scenario, set_)
        progress = ProgressLine()
        try:
            result = run_tuning(
                base,
                goal,
                min_delay_margin_s,
                max_peak_p_mw,
                allow_saturation=allow_saturation,
                controller=controller,
                parameters=_parse_ranges(parameter) if parameter else None,
                trade_off=trade_off,
                progress=progress.show if sys.stderr.isatty() else False,
            )
        finally:
            progress.clear()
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


def _parse_ranges(texts: list[str]) -> dict[str, tuple[float, float] | None]:
    ranges: dict[str, tuple[float, float] | None] = {}
    for text in (word for listed in texts for word in split_list(listed)):
        name, equals, span = (part.strip() for part in text.partition("="))
        try:
            low, high = map(float, span.split(":")) if equals else (0.0, 0.0)
        except ValueError:
            raise InputError(f"--parameter takes NAME or NAME=LOW:HIGH, such as mv=0.01:1, not '{text}'") from None
        ranges[name] = (low, high) if equals else None
    return ranges


def _printable_toml(toml: str) -> str:
    """tomli_w escapes only ASCII's control characters, and a terminal obeys others too."""
    return "".join(it if it.isprintable() or it == "\n" else f"\\U{ord(it):08x}" for it in toml)


def _comments(result: "TuneResult") -> list[str]:
    goal, sides = result.goal, {"Before": result.before, "After": result.after}
    lines = [result.headline]
    if goal.min_delay_margin_s:
        lines.append(f"Delay margin: at least {goal.min_delay_margin_s:g} s")
    if goal.max_peak_p_mw:
        lines.append(f"Peak power: at most {goal.max_peak_p_mw:g} MW")
    lines += ["", f"{'Predicted':<16}{'before':>14}{'after':>14}"]
    for key, group in _METRICS.items():
        if key == "certified" and result.after["certified"] is None:
            continue
        lines.append(f"{key:<16}" + "".join(f"{_shown(row, key, group):>14}" for row in sides.values()))
    lines += _trade_off_lines(result) if result.trade_off else []
    lines += ["", *([f"Warning: {result.ignored_dynamics}."] if result.ignored_dynamics else [])]
    for side, row in sides.items():
        lines.append(f"{side}, {row['stable_reason']}.")
        caveats = dict.fromkeys(caveat for group in row["caveats"].values() for caveat in group)
        lines += [f"{side}, a figure marked ! DOES NOT APPLY: {caveat}." for caveat in caveats]
    notes = [note for note in result.notes if note != result.ignored_dynamics]
    lines += [*(f"Note: {note.rstrip('.')}." for note in notes), f"Left out: {'; '.join(result.left_out)}."]
    return [*lines, "Paste this in place of all the scenario's [[inverter]] entries."]


def _trade_off_lines(result: "TuneResult") -> list[str]:
    keys = ("nadir_hz", "zenith_hz", "peak_p_mw", "delay_margin_s")
    cells = [
        [*(f"{value:g}" for value in row["params"].values()), *(_shown(row, key, _METRICS[key]) for key in keys)]
        for row in result.trade_off
    ]
    table = [[*result.params, *keys], *cells]
    widths = [2 + max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in table]
    return ["", "The trade-off, with other limits than yours:", *lines]


def _shown(row: Mapping[str, Any], key: str, group: str | None) -> str:
    value = margin_text(row) if key == "delay_margin_s" else row[key]
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if value is None or isinstance(value, str):
        return value or "-"
    return "! " * bool(row["caveats"].get(group)) + (f"{value:.5f}" if key.endswith("_hz") else f"{value:.4g}")
