"""``contingencies``."""

from typing import TYPE_CHECKING, Annotated

import typer

from idroop_rt.cli.options import Json, Out, Overwrite, ScenarioArgument, Set, read_scenario
from idroop_rt.cli.studies import (
    Jobs,
    Lines,
    Processes,
    Scheduler,
    StudyFigure,
    conclude_study,
    first_of,
    flag_rows,
    note_lines,
    print_judged,
    running_study,
)
from idroop_rt.cli.terminal import prints_to_stderr

if TYPE_CHECKING:
    from idroop_rt.studies.contingencies import ContingencyResult

_ROWS_SHOWN = 15


def contingencies(
    scenario: ScenarioArgument,
    against: Annotated[
        list[str] | None,
        typer.Option(metavar="all|generators|lines|FILE", help="Single trips, or a file of events. Default: all."),
    ] = None,
    metric: Annotated[str, typer.Option(help="What ranks the contingencies.")] = "nadir_hz",
    set_: Set = None,
    out: Out = None,
    overwrite: Overwrite = False,
    in_process: Processes = True,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    figure: StudyFigure = True,
    json: Json = False,
) -> None:
    """Judge a scenario's fleet against every single trip, or against your own events, and name the worst."""
    from idroop_rt.studies.contingencies import contingencies as run_contingencies

    with prints_to_stderr():
        base = read_scenario(scenario, set_)
    with running_study(out, f"{base.name}-contingencies", "study") as (path, progress):
        result = run_contingencies(
            base,
            against or "all",
            metric=metric,
            in_process=in_process,
            out=path,
            overwrite=overwrite,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
        )
    conclude_study(result, _print_contingencies, figure=figure, as_json=json)


def _print_contingencies(result: "ContingencyResult") -> Lines:
    rows, named = result.rows, [(row["contingency"], row) for row in result.rows]
    print_judged(rows[:_ROWS_SHOWN], {"contingency": "contingency"}, result.metric)
    counts = f"{len(rows):,} judged, {sum(row['ok'] for row in rows):,} pass"
    counts += " (the scenario has no checks)" * (not result.checks)
    counts += f"; {len(result.skipped):,} NOT JUDGED" * bool(result.skipped)
    counts += f"; the worst {_ROWS_SHOWN} are shown" * (len(rows) > _ROWS_SHOWN)
    lines = [("Worst", f"{result.worst}, by {result.metric}"), ("Contingencies", counts)]
    lines += first_of("Failure", [(name, row["failure"]) for name, row in named if row["failure"]])
    lines += first_of("Warning", [(name, row["warning"]) for name, row in named if row["warning"]])
    return lines + flag_rows(named) + note_lines(result.notes)
