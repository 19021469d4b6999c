"""Every subset of a rollout's buses, by analysis alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, cast

from threadpoolctl import threadpool_limits

from idroop_rt.analysis.caveats import predicted_divergence
from idroop_rt.analysis.stability import judge_stability
from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError
from idroop_rt.results.checks import describe_failures, judge
from idroop_rt.results.response import RESPONSE_KEYS
from idroop_rt.scenario.load import ScenarioSource
from idroop_rt.scenario.schema import CheckEntry
from idroop_rt.studies.candidates import CandidatesResult, PredictedRow, RolloutCandidates
from idroop_rt.studies.folder import OutPath, StudyFolder
from idroop_rt.studies.progress import Progress, no_progress
from idroop_rt.studies.ranking import cost

MAX_BUSES_SCREENED = 12
Rank = tuple[int, float, int]


class SubsetRow(PredictedRow):
    buses: str


@dataclass(frozen=True)
class ScreenResult(CandidatesResult[SubsetRow]):
    """The worst subset is the first row."""

    kind = "screen"
    worst: list[Bus] | None


def screen(
    scenario: ScenarioSource,
    *,
    baseline: ScenarioSource | None = None,
    from_controller: str | None = None,
    from_params: Mapping[str, Any] | None = None,
    metric: str | None = None,
    out: OutPath = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> ScreenResult:
    """However it ends, the subsets that were judged are stored."""
    candidates = RolloutCandidates(scenario, baseline, from_controller, from_params)
    metric = candidates.choose_metric(metric)
    _require_screenable(candidates, metric)
    folder = StudyFolder.create(out, ScreenResult.kind, overwrite=overwrite, scenarios=candidates.scenarios)
    predicted = [
        "stable",
        "delay_margin_s",
        *RESPONSE_KEYS * candidates.has_steps,
        *["variance_hz2"] * candidates.has_noise,
    ]
    checks = [check for check in candidates.target.check if check.metric in predicted]
    subsets = [subset for size in range(len(candidates.buses) + 1) for subset in combinations(candidates.buses, size)]
    judged: list[tuple[Rank, tuple[Bus, ...], SubsetRow]] = []
    try:
        progress(0.0, "starting")
        with threadpool_limits(1):
            for subset in subsets:
                rank, row = _judge_subset(candidates, subset, metric, checks)
                judged.append((rank, subset, row))
                progress(len(judged) / len(subsets), f"{len(judged)} of {len(subsets)} subsets")
    finally:
        judged.sort(key=lambda item: item[0])
        details = candidates.details()
        details["notes"] += _notes(candidates, checks)
        rows, worst = [row for _, _, row in judged], list(judged[0][1]) if judged else None
        result = ScreenResult(folder, rows, len(rows) == len(subsets), **details, metric=metric, worst=worst).store()
    return result


def _require_screenable(candidates: RolloutCandidates, metric: str) -> None:
    if len(candidates.buses) > MAX_BUSES_SCREENED:
        raise InputError(
            f"`screen`: {len(candidates.buses)} buses change, and the limit is {MAX_BUSES_SCREENED} "
            f"({2**MAX_BUSES_SCREENED:,} subsets); sample them with `random` instead"
        )
    if metric == "settling_s":
        raise InputError("`screen`: settling_s is only measured, never predicted; choose another metric")
    if reasons := candidates.not_analysable():
        raise InputError(f"`screen`: {reasons[0]}; run the stages with `random` instead")


def _judge_subset(
    candidates: RolloutCandidates, subset: tuple[Bus, ...], metric: str, checks: list[CheckEntry]
) -> tuple[Rank, SubsetRow]:
    prediction, checked = candidates.predict(frozenset(subset)), [check.metric for check in checks]
    if prediction.stable is None:
        raise InputError(f"`screen`: {prediction.notes[0]}; run the stages with `random` instead")
    with_margin = "delay_margin_s" in (metric, *checked)
    verdict = judge_stability(prediction, with_margin=with_margin)
    row = candidates.predicted_row(prediction, verdict, with_margin=with_margin)
    metrics = {name: candidates.predicted_metric(prediction, name) for name in (*RESPONSE_KEYS, "variance_hz2")} | row
    if not verdict.stable:
        failure = f"it is not {'stable' if verdict.stable is False else 'known to be stable'}: {verdict.reason}"
    elif candidates.has_steps and (divergence := predicted_divergence(prediction)):
        failure = divergence
    elif caveats := candidates.caveats(prediction, checked):
        failure = f"its checks are not judged, since the prediction does not apply: {caveats[0]}"
    else:
        failure = describe_failures(judge(check, metrics) for check in checks)
    value = verdict.delay_margin_s if metric == "delay_margin_s" else metrics[metric]
    # An unstable subset is the worst, and the smallest one shows the cause most clearly.
    rank = (1, -cost(metric, value), len(subset)) if verdict.stable else (0, 0.0, len(subset))
    place = {"buses": ",".join(map(str, subset)), "stage": len(subset)}
    return rank, cast(SubsetRow, {**place, **row, "ok": not failure, "failure": failure or None})


def _notes(candidates: RolloutCandidates, checks: list[CheckEntry]) -> list[str]:
    notes = [
        f"the check on {check.metric} was not judged: there is no prediction of it"
        for check in candidates.target.check
        if check not in checks
    ]
    if checks and candidates.has_noise and candidates.has_steps:
        notes.append(
            "the checks are judged on the steps and on the noise separately; a run has both, and may fail sooner"
        )
    return notes
