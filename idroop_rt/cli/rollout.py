"""``rollout``."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from idroop_rt.cli.options import InProcess, Json, Out, Overwrite, ScenarioArgument, Set, read_scenario
from idroop_rt.cli.studies import (
    Jobs,
    Lines,
    Scheduler,
    StudyFigure,
    conclude_study,
    first_of,
    flag_rows,
    metric_columns,
    printable_row,
    running_study,
)
from idroop_rt.cli.tables import print_table
from idroop_rt.cli.terminal import prints_to_stderr
from idroop_rt.common.key_values import parse_assignments, split_list
from idroop_rt.results.labels import LABELS, first_pass, stage_name

if TYPE_CHECKING:
    from idroop_rt.studies.rollout import RolloutResult
    from idroop_rt.studies.screen import ScreenResult

_SUBSETS_SHOWN = 10
_COUNTED = {"certified": "certified", "stable": "stable", "ok": "pass"}
_RESPONSE = ("nadir_hz", "rocof_hz_per_s", "peak_p_mw")
_PREDICTED = {
    "certified": "certified",
    "stable": "stable",
    "delay_margin_s": "delay\nmargin s",
    **metric_columns(*_RESPONSE, "variance_hz2", prefix="predicted_"),
    "doubt": "prediction",
}
_MEASURED = metric_columns(*_RESPONSE, "variance_hz2", "settling_s")
_WITH_NOISE = {f"noisy_{it}": f"noisy\n{LABELS[it].short_name} {LABELS[it].unit}" for it in _RESPONSE}
_RUNNER_UP = {"runner_up": "runner-\nup", "runner_up_gap": "its gap"}
Row = Mapping[str, Any]


def rollout(
    scenario: ScenarioArgument,
    baseline: Annotated[
        str | None, typer.Option(metavar="SCENARIO", help="Start from its inverters. Default: from none.")
    ] = None,
    from_: Annotated[
        str | None, typer.Option("--from", metavar="CONTROLLER", help="Start with this controller at every inverter.")
    ] = None,
    param: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="A parameter of the --from controller. Repeatable.")
    ] = None,
    order: Annotated[
        str | None, typer.Option(metavar="BUS,BUS,...", help="The order of the buses. Default: the network's.")
    ] = None,
    random: Annotated[int | None, typer.Option(metavar="N", min=1, help="Try N random orders.")] = None,
    greedy: Annotated[
        str | None, typer.Option(metavar="METRIC", help="At each stage, take the bus that is best for this metric.")
    ] = None,
    screen: Annotated[bool, typer.Option("--screen", help="Predict every subset of the buses; run nothing.")] = False,
    metric: Annotated[
        str | None, typer.Option(help="What ranks the subsets, or shows each stage's change. Default: nadir_hz.")
    ] = None,
    contingencies: Annotated[
        list[str] | None,
        typer.Option(metavar="all|generators|lines|FILE", help="Judge each stage against these too. Repeatable."),
    ] = None,
    set_: Set = None,
    out: Out = None,
    overwrite: Overwrite = False,
    in_process: InProcess = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    figure: StudyFigure = True,
    json: Json = False,
) -> None:
    """Deploy a scenario's inverters one bus at a time: predict and run each stage, and name the first that fails."""
    from idroop_rt.studies.candidates import require_at_most_one
    from idroop_rt.studies.rollout import rollout as run_rollout
    from idroop_rt.studies.screen import screen as run_screen

    if screen:
        require_at_most_one(order=order, random=random, greedy=greedy, screen=screen, jobs=jobs, scheduler=scheduler)
        require_at_most_one(screen=screen, contingencies=contingencies)
    with prints_to_stderr():
        target = read_scenario(scenario, set_)
    shared: dict[str, Any] = {"baseline": baseline, "from_controller": from_, "metric": metric, "overwrite": overwrite}
    shared["from_params"] = parse_assignments(param or [], "--param")
    if screen:
        with running_study(out, f"{target.name}-screen", "screen") as (path, progress):
            subsets = run_screen(target, out=path, progress=progress, **shared)
        conclude_study(subsets, _print_screen, figure=figure, as_json=json)
        return
    buses = None if order is None else split_list(order)
    shared |= {"order": buses, "random": random, "greedy": greedy, "jobs": jobs, "scheduler": scheduler}
    with running_study(out, f"{target.name}-stages", "rollout") as (path, progress):
        stages = run_rollout(target, in_process, contingencies=contingencies, out=path, progress=progress, **shared)
    conclude_study(stages, _print_stages, figure=figure, as_json=json)


def _print_section(title: str, rows: Sequence[Row], columns: dict[str, str]) -> None:
    """A column with no value in it is left out."""
    shown = list(map(_as_words, rows))
    filled = {key: heading for key, heading in columns.items() if any(row.get(key) is not None for row in shown)}
    if filled.keys() - {"stage", "bus"}:
        print(title)
        print_table(shown, filled)
        print()


def _as_words(row: Row) -> dict[str, Any]:
    return printable_row(row) | {"doubt": "DOES NOT APPLY" if row["caveat"] else None}


def _explanations(named: Sequence[tuple[str, Row]], result: "RolloutResult | ScreenResult") -> Lines:
    caveats = [(name, row["caveat"]) for name, row in named if row["caveat"]]
    margins = [(name, row) for name, row in named if row.get("delay_margin_s") is not None]
    lines = flag_rows(named) + first_of("Does not apply", caveats)
    if margins:
        name, row = min(margins, key=lambda item: item[1]["delay_margin_s"])
        lines.append(("Least margin", f"{name}: {row['stable_reason']}"))
    return [*lines, ("Left out", "; ".join(result.left_out)), *(("Note", note) for note in result.notes)]


def _print_stages(result: "RolloutResult") -> Lines:
    several, stage, verdict = len(result.orders) > 1, {"stage": "stage", "bus": "bus"}, []
    outcome = {**_WITH_NOISE, "change": f"change in\n{result.metric}", **_RUNNER_UP, "ok": "passes", "flags": "warning"}
    worst = {
        "worst_contingency": "worst",
        "worst_value": str(result.contingency_metric),
        "contingencies_failed": "failed",
    }
    sections = {"Predicted": _PREDICTED, "Measured": _MEASURED, "Contingencies": worst, "Outcome": outcome}
    for number in range(1, len(result.orders) + 1):
        rows = [row for row in result.rows if row["order"] == number]
        for title, columns in sections.items():
            _print_section(f"{title}, order {number}" if several else title, rows, stage | columns)
        if failing := [str(row["stage"]) for row in rows if not row["ok"]]:
            verdict.append((f"Order {number} fails at" if several else "Failing stages", ", ".join(failing)))
    verdict += _explanations([(stage_name(row, several), row) for row in result.rows], result)
    if (first := result.first_failure) is None:
        doubt = "" if all(row["stable"] for row in result.rows) else ", but not all are predicted to be stable"
        checks = "" if result.checks else " (the scenario has no checks)"
        return [("Result", f"every stage passes{checks}{doubt}"), *verdict]
    if first["stage"] == 0:
        verdict.insert(0, ("First pass", first_pass(result.rows, several)))
    return [("First failure", f"{stage_name(first, several)}: {first['failure']}"), *verdict]


def _print_screen(result: "ScreenResult") -> Lines:
    rows = [row | {"buses": row["buses"] or "none (the baseline)"} for row in result.rows]
    columns = {"buses": "buses changed", **_PREDICTED, "ok": "passes"}
    _print_section(f"Predicted, worst {result.metric} first", rows[:_SUBSETS_SHOWN], columns)
    counted = {key: word for key, word in _COUNTED.items() if key != "certified" or rows[0]["certified"] is not None}
    counts = (f"{sum(bool(row.get(key)) for row in rows):,} {word}" for key, word in counted.items())
    verdict = [("Subsets", f"{len(rows):,}: {', '.join(counts)}"), ("Worst", rows[0]["buses"])]
    if failing := [row for row in rows if not row["ok"]]:
        smallest = min(failing, key=lambda row: row["stage"])
        verdict.append(("Smallest failure", f"{smallest['buses']}: {smallest['failure']}"))
    return verdict + _explanations([(row["buses"], row) for row in rows], result)
