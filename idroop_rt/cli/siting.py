"""``siting``."""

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
    flag_rows,
    note_lines,
    print_judged,
    running_study,
)
from idroop_rt.cli.terminal import prints_to_stderr
from idroop_rt.common.key_values import split_list
from idroop_rt.results.labels import LABELS, best_and_runner_up

if TYPE_CHECKING:
    from idroop_rt.studies.siting.study import SitingResult

_SETS_SHOWN = 5


def siting(
    scenario: ScenarioArgument,
    count: Annotated[int, typer.Option(metavar="K", help="How many buses to choose.")],
    candidates: Annotated[
        str | None,
        typer.Option(metavar="all|generators|BUS,BUS,...", help="The buses to choose from. Default: the entry's."),
    ] = None,
    metric: Annotated[str | None, typer.Option(help="What ranks the sets of buses. Default: nadir_hz.")] = None,
    search: Annotated[
        str, typer.Option(metavar="auto|exhaustive|greedy", help="auto is exhaustive for up to 500 sets.")
    ] = "auto",
    models: Annotated[
        str | None,
        typer.Option(metavar="all|MODEL,MODEL,...", help="Rank in each of linear, linear_xd, ac and detailed."),
    ] = None,
    inverter: Annotated[
        int | None, typer.Option(metavar="N", help="The inverter entry to site, from 0, if there are several.")
    ] = None,
    set_: Set = None,
    out: Out = None,
    overwrite: Overwrite = False,
    in_process: Processes = True,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    figure: StudyFigure = True,
    json: Json = False,
) -> None:
    """Find the best buses for a number of equal inverters, with the runners-up."""
    from idroop_rt.studies.siting.study import siting as run_siting

    with prints_to_stderr():
        base = read_scenario(scenario, set_)
    with running_study(out, f"{base.name}-siting", "search") as (path, progress):
        result = run_siting(
            base,
            count,
            candidates if candidates in (None, "all", "generators") else split_list(candidates or ""),
            metric=metric,
            search=search,
            models=models,
            inverter=inverter,
            in_process=in_process,
            out=path,
            overwrite=overwrite,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
        )
    conclude_study(result, _print_siting, figure=figure, as_json=json)


def _print_siting(result: "SitingResult") -> Lines:
    several, unit, lines = len(result.rankings) > 1, LABELS[result.metric].unit, []
    bests = {",".join(map(str, ranking["best"])) for ranking in result.rankings}
    shown = [row for row in result.rows if row["rank"] <= _SETS_SHOWN or row["buses"] in bests]
    naming = {"model": "model"} if several else {}
    print_judged(shown, naming | {"rank": "rank", "buses": "buses", "gap": f"gap\n{unit}"}, result.metric)
    for ranking in result.rankings:
        text = best_and_runner_up(ranking, result.metric)
        if ranking["baseline"] is not None:
            text += f"; with none, {result.metric} is {ranking['baseline']:.6g}"
        lines.append((f"Best in {ranking['model']}" if several else "Best", text))
    how = "exhaustive" if result.search == "exhaustive" else "greedy with swaps"
    judged = f"{len(result.rows):,} sets of {result.count} from {len(result.candidates):,} candidates"
    lines.append(("Search", f"{how}: {judged}; {sum(row['ok'] for row in result.rows):,} pass"))
    named = [(row["buses"] + f" in {row['model']}" * several, row) for row in shown if row["rank"] == 1]
    lines += [("Failure", f"{name}: {row['failure']}") for name, row in named if not row["ok"]]
    lines += [("Warning", f"{name}: {row['warning']}") for name, row in named if row["warning"]]
    return lines + flag_rows(named) + note_lines(result.notes)
