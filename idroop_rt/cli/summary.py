"""The end of a run: its summary on standard output, its figure, and the exit status."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from idroop_rt.cli.tables import print_json, print_rows
from idroop_rt.cli.terminal import EXIT_FAILED, EXIT_INTERRUPTED, say
from idroop_rt.errors import InputError
from idroop_rt.results.flags import flags, model_warnings, with_flags
from idroop_rt.results.records import RunSummary

if TYPE_CHECKING:
    from idroop_rt.results.result import Result

Junit = Annotated[Path | None, typer.Option(metavar="FILE.xml", help="Also write the checks as JUnit XML.")]


def check_destination(path: Path | None, flag: str, suffixes: tuple[str, ...]) -> None:
    """Call it before the work starts. The suffix keeps a typing error from replacing a scenario or a result."""
    if path is None:
        return
    try:
        nearest = next(place for place in (path, *path.absolute().parents) if place.exists())
    except OSError as error:
        raise InputError(f"{flag}: cannot write {path}: {error.strerror}") from error
    if path.is_dir() or path.suffix.lower() not in suffixes:
        raise InputError(f"{flag}: name a file that ends in {' or '.join(suffixes)}, not '{path}'")
    if not os.access(nearest, os.W_OK) or (nearest != path and not nearest.is_dir()):
        raise InputError(f"{flag}: cannot write {path}; choose a folder that you can write in")


def conclude(result: "Result", folder: Path, *, figure: bool, as_json: bool, junit: Path | None = None) -> None:
    summary = result.summary
    rows = [*summary_rows(summary), ("Results", str(folder))]
    interrupted = result.status == "interrupted"
    try:
        if figure and summary["steps"] and _draw(result, folder / "figure.png"):
            rows.append(("Figure", str(folder / "figure.png")))
    except KeyboardInterrupt:  # gives up the figure, and nothing else
        interrupted = True
    if summary["reason"] and (as_json or not sys.stdout.isatty()):  # else the table below shows it
        say(f"{'error: ' if result.status != 'interrupted' else ''}{summary['reason']}")
    if as_json:
        if ignored := summary.get("ignored_dynamics"):
            say(f"warning: {ignored}")
        print_json(summary)
    else:
        print_rows(rows)
    if junit:
        _write_checks(summary, junit)
    if interrupted or not result.ok:
        raise typer.Exit(EXIT_INTERRUPTED if interrupted else EXIT_FAILED)


def _draw(result: "Result", path: Path) -> bool:
    if result.status == "interrupted":
        say("drawing the figure; Ctrl-C skips it")
    from idroop_rt.figures.run import run_figure
    from idroop_rt.figures.style import save_figure

    try:
        return save_figure(run_figure(result), path)
    except InputError as error:
        say(f"warning: {error}")
        return False


def _write_checks(summary: RunSummary, path: Path) -> None:
    from idroop_rt.results.checks import describe_check
    from idroop_rt.results.junit import Verdict, write_junit

    verdicts = [Verdict("completed", "passed" if summary["status"] == "completed" else "failed", _status(summary))]
    for number, check in enumerate(summary["checks"]):
        name = f"check[{number}] {check['metric']}"
        # One that a complete run could not judge fails the run, so it must not look harmless here.
        skipped = check["passed"] is None and summary["status"] != "completed"
        status: Any = "passed" if check["passed"] else "skipped" if skipped else "failed"
        verdicts.append(Verdict(name, status, describe_check(check, summary)))
    write_junit(path, summary["scenario"], verdicts, summary["loop_wall_s"] or 0.0)


def _status(summary: RunSummary) -> str:
    degraded = f", DEGRADED ({'; '.join(summary['degraded'])})" if summary["degraded"] else ""
    reason = f": {summary['reason']}" if summary["status"] != "completed" else ""
    return f"{with_flags(summary['status'], summary)}{degraded}{reason}"


def summary_rows(summary: RunSummary) -> list[tuple[str, str]]:
    from idroop_rt.results.checks import describe_check

    rows = [
        ("Status", _status(summary)),
        (
            "Steps",
            f"{summary['steps']} of {summary['step_s']:g} s, {summary['clock']}, in {summary['loop_wall_s']:.2f} s",
        ),
    ]
    if backend := summary.get("backend"):
        rows.append(("Model", f"detailed, stepped by {backend}"))
    rows += [("Warning", text) for text in model_warnings(summary)]
    rows += [(word.capitalize(), reason) for word, reason in flags(summary).items() if word != "SATURATED"]
    if backend and summary.get("stable") is None:
        rows.append(("Stability", f"unknown: {summary.get('stable_reason')}"))
    if summary["steps"] > 1:
        rows += _frequency_rows(summary)
    if summary.get("saturated_steps"):
        limited = [agent["bus"] for agent in summary["agents"] if agent["saturated_steps"]]
        where = f"bus {', '.join(map(str, limited))}" if len(limited) <= 10 else f"{len(limited)} buses"
        rows.append(("At a limit", f"{summary['saturated_steps']} steps, at {where}"))
    worst = max(summary["agents"], key=lambda agent: agent["missed"], default=None)
    worst_text = f", most at bus {worst['bus']} ({worst['missed']})" if worst and worst["missed"] else ""
    missed = summary["missed_steps"]
    rows.append(("Missed deadlines", "unknown" if missed is None else f"{missed} steps{worst_text}"))
    if advice := summary.get("advice"):
        rows.append(("Advice", advice))
    for label, key in (("Tick lateness", "tick_lateness"), ("Round trip", "round_trip")):
        times_ms = {at: summary.get(f"{key}_{at}_ms") for at in ("p50", "p99", "max")}
        if times_ms["max"] is not None:
            rows.append((label, ", ".join(f"{at} {time_ms:.2f} ms" for at, time_ms in times_ms.items())))
    counts = {"Lost on the link": summary["lost_answers"], "Bad messages": summary["bad_messages"]}
    rows += [(label, str(count)) for label, count in counts.items() if count]
    return rows + [("Check", describe_check(check, summary)) for check in summary["checks"]]


def _frequency_rows(summary: RunSummary) -> list[tuple[str, str]]:
    peak_bus = "" if summary["peak_p_bus"] is None else f" at bus {summary['peak_p_bus']}"
    return [
        (
            "Nadir",
            f"{summary['nadir_hz']:.4f} Hz at bus {summary['nadir_bus']}, t = {summary['nadir_t_s']:g} s",
        ),
        ("RoCoF", f"{summary['rocof_hz_per_s']:.4f} Hz/s over {summary['rocof_window_s']:g} s"),
        ("Final frequency", f"{summary['final_hz']:.4f} Hz"),
        ("Settling time", "not settled" if summary["settling_s"] is None else f"{summary['settling_s']:g} s"),
        ("Peak inverter power", f"{summary['peak_p_mw']:.2f} MW{peak_bus}"),
    ]
