"""The figures of a case by prediction, where that gives what a run would give."""

from typing import Any, Literal, NotRequired, cast

from threadpoolctl import threadpool_limits

from idroop_rt.analysis.caveats import response_caveats, variance_caveats
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.analysis.stability import Stability, judge_stability
from idroop_rt.errors import InputError
from idroop_rt.plan.plan import Plan
from idroop_rt.plan.simplifications import all_notes
from idroop_rt.results.checks import judge
from idroop_rt.results.records import CheckResult, StabilityKeys
from idroop_rt.results.response import RESPONSE_KEYS
from idroop_rt.scenario.events import AgentEvent
from idroop_rt.studies.ranking import has_noise

_OF_THE_LOOP = ("stable", "delay_margin_s")


class PredictedSummary(StabilityKeys):
    """Stands in for the summary of a run that was not needed."""

    status: Literal["predicted"]
    reason: None
    ok: bool
    checks: list[CheckResult]
    notes: list[str]
    ignored_dynamics: str | None
    still_falling: bool
    nadir_hz: NotRequired[float]
    zenith_hz: NotRequired[float]
    rocof_hz_per_s: NotRequired[float]
    peak_p_mw: NotRequired[float]
    variance_hz2: NotRequired[float]


def predict_case(plan: Plan, metric: str) -> tuple[PredictedSummary | None, StabilityKeys]:
    """The summary, or None if only a run can give ``metric`` and the checks. Then the margin, which a run lacks."""
    wanted = {metric, *(check.metric for check in plan.scenario.check)}
    is_noisy = has_noise(plan.scenario)
    predictable = _is_predictable(plan, wanted, is_noisy=is_noisy)
    if not (predictable or metric == "delay_margin_s"):
        return None, {}
    with threadpool_limits(1):
        try:
            prediction = Prediction(plan)
        except InputError:  # too large to analyse, but it can be run
            return None, {}
        verdict = judge_stability(prediction, with_margin="delay_margin_s" in wanted, stepping=predictable)
        margin = cast(StabilityKeys, verdict.margin_keys() if "delay_margin_s" in wanted else {})
        metrics = _metrics(prediction, is_noisy=is_noisy) if predictable and verdict.stable else None
    return None if metrics is None else _summary(prediction, verdict, metrics | dict(margin)), margin


def _is_predictable(plan: Plan, wanted: set[str], *, is_noisy: bool) -> bool:
    """A prediction of the detailed model steps the same grid as a run, so it would save nothing."""
    known = {*_OF_THE_LOOP, *(["variance_hz2"] if is_noisy else RESPONSE_KEYS)}
    is_random = any(inverter.jitter_steps or inverter.entry.loss for inverter in plan.inverters)
    fleet_changes = any(isinstance(event, AgentEvent) for _, event in plan.timeline)
    return wanted <= known and not (is_random or fleet_changes or plan.scenario.grid.model == "detailed")


def _metrics(prediction: Prediction, *, is_noisy: bool) -> dict[str, Any] | None:
    metrics = {"variance_hz2": prediction.variance_hz2} if is_noisy else dict(prediction.response)
    caveats = variance_caveats if is_noisy else response_caveats
    # A law that lags its linear form by a sample has a note, and figures that are only near.
    return None if None in metrics.values() or prediction.law_notes or caveats(prediction) else metrics


def _summary(prediction: Prediction, verdict: Stability, metrics: dict[str, Any]) -> PredictedSummary:
    plan = prediction.plan
    summary = {"status": "predicted", "reason": None, "stable": True, "stable_reason": verdict.reason, **metrics}
    checks = [judge(check, summary) for check in plan.scenario.check]
    summary["still_falling"] = "nadir_hz" in metrics and prediction.still_falling
    summary |= {"checks": checks, "ok": all(check["passed"] for check in checks)}
    return cast(PredictedSummary, summary | {"notes": all_notes(plan), "ignored_dynamics": plan.ignored_dynamics})
