"""Judging one fleet against a list of contingencies."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast

from idroop_rt.errors import error_context, some
from idroop_rt.plan.build import make_plan
from idroop_rt.plan.simplifications import all_notes
from idroop_rt.scenario.load import ScenarioSource, load_scenario
from idroop_rt.studies.contingency_list import Contingencies, ContingencyList
from idroop_rt.studies.execution.workers import Workers
from idroop_rt.studies.folder import OutPath, StudyFolder
from idroop_rt.studies.judging import EVENT_METRICS, Judge, JudgedRow, require_judgeable, severity
from idroop_rt.studies.progress import ProgressChoice, progress_bar
from idroop_rt.studies.ranking import choose_metric
from idroop_rt.studies.result import StudyResult


class ContingencyRow(JudgedRow):
    contingency: str


@dataclass(frozen=True)
class ContingencyResult(StudyResult[ContingencyRow]):
    """What ``contingencies`` returns. It has a row for each contingency, the worst first."""

    kind = "contingencies"
    scenario: str
    """The scenario's name."""
    metric: str
    """What ranks the contingencies."""
    worst: str | None
    """The name of the worst contingency. Unstable ones come first, then those that fail, then the rest."""
    skipped: dict[str, str]
    """The single trips that the model cannot represent, each with the reason. They are not judged."""
    checks: list[dict[str, Any]]
    """The scenario's checks, which each contingency must pass."""
    rocof_window_s: float
    """The window over which RoCoF is measured."""
    notes: list[str]
    """What was assumed or left out."""


def contingencies(
    scenario: ScenarioSource,
    against: Contingencies = "all",
    *,
    metric: str = "nadir_hz",
    in_process: bool = True,
    out: OutPath = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: ProgressChoice = None,
) -> ContingencyResult:
    """Judge the scenario's fleet against each contingency, in place of the scenario's own grid events.

    ``against`` is ``"all"`` for every single generator and line trip, ``"generators"``, ``"lines"``, a file of events,
    or a list of events. In that list, a list of events is one contingency. A dictionary gives each one a name.
    """
    base = load_scenario(scenario)
    require_judgeable(base)
    metric, plan = choose_metric(base, metric, EVENT_METRICS, has_steps=True), make_plan(base)
    with error_context("`against`"):
        listed = ContingencyList(plan, against)
    names, rows = list(listed.events), dict[int, ContingencyRow]()
    with Workers(jobs, scheduler) as workers, progress_bar(progress, "contingencies") as on_progress:
        folder = StudyFolder.create(out, ContingencyResult.kind, overwrite=overwrite, scenarios=[base])
        judge = Judge(metric, workers, in_process=in_process)

        def record(index: int, row: JudgedRow) -> None:
            rows[index] = cast(ContingencyRow, {"contingency": names[index], **row})
            on_progress(len(rows) / len(names), f"{len(rows)} of {len(names)} contingencies")

        try:
            on_progress(0.0, "starting")
            judge.judge([listed.applied(name, base) for name in names], record)
        finally:
            ranked = worst_first((rows[index] for index in sorted(rows)), metric)
            notes = [*all_notes(plan), *listed.notes, *skipped_notes(listed.skipped), *judge.notes]
            result = ContingencyResult(
                folder,
                ranked,
                len(rows) == len(names),
                scenario=base.name,
                metric=metric,
                worst=ranked[0]["contingency"] if ranked else None,
                skipped=listed.skipped,
                checks=[check.model_dump() for check in base.check],
                rocof_window_s=base.metrics.rocof_window_s,
                notes=list(dict.fromkeys(notes)),
                ignored_dynamics=plan.ignored_dynamics,
            ).store()
    return result


def worst_first(rows: Iterable[ContingencyRow], metric: str) -> list[ContingencyRow]:
    return sorted(rows, key=lambda row: severity(row, metric), reverse=True)


def skipped_notes(skipped: Mapping[str, str]) -> list[str]:
    if not skipped:
        return []
    count = f"{len(skipped):,} trips were" if len(skipped) > 1 else "1 trip was"
    return [f"{count} not judged, since the model cannot represent islands or the like: {some(skipped)}"]
