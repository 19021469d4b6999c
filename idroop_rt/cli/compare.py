"""``compare``."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from idroop_rt.cli.options import InProcess, Json, Out, Overwrite, Set
from idroop_rt.cli.studies import (
    ControllerOption,
    Lines,
    StudyFigure,
    conclude_study,
    flag_rows,
    running_study,
    titled_columns,
)
from idroop_rt.cli.tables import print_table
from idroop_rt.common.key_values import parse_assignments
from idroop_rt.results.flags import row_status

if TYPE_CHECKING:
    from idroop_rt.studies.compare import CompareResult

_SETTINGS = {"network": "Network", "model": "Model", "step_s": "Step\n(s)", "duration_s": "Length\n(s)"}
_METRICS = titled_columns("nadir_hz", "rocof_hz_per_s", "final_hz", "settling_s", "variance_hz2", "peak_p_mw")
_PROBLEMS = {"reason": "", "degraded": "degraded: ", "failed_checks": "failed the check of "}
_PROBLEMS["unjudged_checks"] = "could not judge the check of "


def compare(
    sources: Annotated[list[str], typer.Argument(metavar="DIR|SCENARIO...", help="Run folders and scenarios.")],
    label: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A name for each entry, in order. Repeatable.")
    ] = None,
    controllers: ControllerOption = None,
    out: Out = None,
    set_: Set = None,
    in_process: InProcess = False,
    overwrite: Overwrite = False,
    figure: StudyFigure = True,
    json: Json = False,
) -> None:
    """Set runs and scenarios side by side, in one table and one figure."""
    from idroop_rt.studies.compare import compare as run_comparison

    overrides = parse_assignments(set_ or [], "--set")
    with running_study(out, "compare", "comparison") as (path, progress):
        result = run_comparison(
            sources,
            controllers=controllers,
            labels=label or [],
            overrides=overrides,
            in_process=in_process,
            out=path,
            overwrite=overwrite,
            progress=progress,
        )
    conclude_study(result, _print_comparison, figure=figure, as_json=json, list_files=True)


def _print_comparison(result: "CompareResult") -> Lines:
    rows: list[dict[str, Any]] = [{**row, "outcome": row_status(row)} for row in result.rows]
    differing = {key: heading for key, heading in _SETTINGS.items() if len({row[key] for row in rows}) > 1}
    print_table(rows, {"name": "Name", "outcome": "Status", "stable": "Predicted\nstable", **differing, **_METRICS})
    print()
    problems = [f"{row['name']}: {words}{row[key]}" for row in rows for key, words in _PROBLEMS.items() if row[key]]
    notes = [("Note", note) for note in result.notes]
    named = [(row["name"], row) for row in rows]
    return [*(("Problem", text) for text in problems), *flag_rows(named), *notes]
