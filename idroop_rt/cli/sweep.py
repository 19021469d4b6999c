"""``sweep``."""

import re
from collections import Counter
from typing import TYPE_CHECKING, Annotated, Any

import typer

from idroop_rt.cli.options import Json, Out, Overwrite, ScenarioArgument, Set, read_scenario
from idroop_rt.cli.studies import (
    ControllerOption,
    Jobs,
    Lines,
    Processes,
    Scheduler,
    StudyFigure,
    conclude_study,
    flag_rows,
    metric_columns,
    running_study,
)
from idroop_rt.cli.tables import print_table
from idroop_rt.cli.terminal import prints_to_stderr, say
from idroop_rt.common.key_values import parse_value
from idroop_rt.common.nesting import short_key
from idroop_rt.errors import InputError, error_context, with_flag_names
from idroop_rt.results.flags import is_unstable, with_flags

if TYPE_CHECKING:
    from idroop_rt.studies.sweep import SweepResult

_ROWS_SHOWN = 50
_PROBLEMS_SHOWN = 10
_METRICS = metric_columns("nadir_hz", "rocof_hz_per_s", "settling_s", "variance_hz2", "peak_p_mw")
_TOKENS = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|.""", re.DOTALL)


def sweep(
    scenario: ScenarioArgument,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=V1,V2,...", help="A scenario key and its values. Repeatable.")
    ] = None,
    controllers: ControllerOption = None,
    seeds: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Run each combination with N seeds, from run.seed up.")
    ] = None,
    set_: Set = None,
    out: Out = None,
    overwrite: Overwrite = False,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    in_process: Processes = True,
    keep_runs: Annotated[bool, typer.Option("--keep-runs", help="Keep each case's run folder.")] = False,
    figure: StudyFigure = True,
    json: Json = False,
) -> None:
    """Run every combination of some values and seeds into one table. The same command and --out resume it."""
    from idroop_rt.studies.sweep import sweep as run_sweep

    axes = _parse_axes(vary or [])
    with prints_to_stderr():
        base = read_scenario(scenario, set_)
    with running_study(out, f"{base.name}-sweep", "sweep", resumable=True) as (path, progress):
        result = run_sweep(
            base,
            axes,
            controllers=controllers,
            seeds=seeds,
            in_process=in_process,
            keep_runs=keep_runs,
            out=path,
            overwrite=overwrite,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
            on_resume=lambda done: say(f"Resuming: {done} cases are done"),
        )
    conclude_study(result, _print_sweep, figure=figure, as_json=json)


def _parse_axes(texts: list[str]) -> dict[str, list[Any]]:
    axes: dict[str, list[Any]] = {}
    for text in texts:
        key, equals, listed = (part.strip() for part in text.partition("="))
        words = _split(listed)
        if not (key and equals and all(words)):
            raise InputError(f"--vary takes KEY=V1,V2,... with no empty value, not '{text}'")
        if key in axes:
            raise InputError(f"--vary: {key} is there twice; give all its values in one list")
        with error_context(f"--vary {short_key(key)}"):
            axes[key] = [parse_value(word) for word in words]
    return axes


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes."""
    words, depth = [""], 0
    for token in _TOKENS.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth == 0:
            words.append("")
        else:
            words[-1] += token
    return [word.strip() for word in words]


def _print_sweep(result: "SweepResult") -> Lines:
    rows = result.rows
    varied = {key: key.replace(".", ".\n") for key in result.vary}
    shown = [row | {"status": with_flags(row["status"], row)} for row in rows[:_ROWS_SHOWN]]
    outcome = {"status": "status", "stable": "predicted\nstable"}
    print_table(shown, {"case": "case", **varied, "seed": "seed", **outcome, **_METRICS})
    print()
    counts = ", ".join(f"{count:,} {status}" for status, count in Counter(row["status"] for row in rows).items())
    problems = [(f"Case {row['case']}", with_flag_names(str(row["reason"]))) for row in rows if not row["ok"]]
    unstable = sum(row["ok"] and is_unstable(row) for row in rows)
    doubt = f', but {unstable:,} of those NOT STABLE; a [[check]] with metric = "stable" fails them' if unstable else ""
    lines = [("Cases", f"{len(rows):,}: {counts}; {len(rows) - len(problems):,} pass{doubt}")]
    lines += [*problems[:_PROBLEMS_SHOWN], *flag_rows([(f"case {row['case']}", row) for row in rows])]
    lines += [("Note", note) for note in result.notes[:_PROBLEMS_SHOWN]]
    if len(result.notes) > _PROBLEMS_SHOWN:
        lines.append(("Note", f"and {len(result.notes) - _PROBLEMS_SHOWN:,} more; study.json has them all"))
    if len(rows) > _ROWS_SHOWN or len(problems) > _PROBLEMS_SHOWN:
        lines.append(("Note", "only the first are shown; table.csv has them all"))
    return lines
