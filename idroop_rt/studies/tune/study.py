"""``tune`` and its result."""

from dataclasses import asdict, dataclass
from math import log
from typing import Any, cast

from threadpoolctl import threadpool_limits

from idroop_rt.analysis.caveats import caveats_by_metric
from idroop_rt.analysis.omissions import omissions
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.analysis.stability import judge_stability
from idroop_rt.analysis.types import NOT_COVERED, SampledAnalysis
from idroop_rt.common.buses import Bus
from idroop_rt.errors import error_context
from idroop_rt.plan.build import make_plan
from idroop_rt.plan.simplifications import all_notes
from idroop_rt.scenario.events import Deploy
from idroop_rt.scenario.load import ScenarioSource, load_scenario
from idroop_rt.scenario.schema import require_grid
from idroop_rt.studies.candidates import certified
from idroop_rt.studies.tune.goal import (
    TuningGoal,
    has_step,
    largest_deviation_hz,
    require_tunable,
    tuned_buses,
)
from idroop_rt.studies.tune.search import BOUNDS, Gains, GainSearch

TUNING_FORMAT = 1


class TuneRow(SampledAnalysis):
    """The predictions for one pair of gains."""

    certified: bool | None
    steady_state_hz: float | None
    worst_at_s: float | None
    stable_reason: str
    caveats: dict[str, list[str]]


@dataclass(frozen=True)
class TuneResult:
    scenario: str
    goal: TuningGoal
    nu: float
    delta: float
    buses: list[Bus]
    on_bound: list[str]
    before: TuneRow
    after: TuneRow
    inverter: list[dict[str, Any]]
    """The scenario's ``[[inverter]]`` entries, with the new gains."""
    left_out: list[str]
    notes: list[str]
    ignored_dynamics: str | None = None

    def as_dict(self) -> dict[str, Any]:
        keys = asdict(self)
        goal = keys.pop("goal")
        return {"format": TUNING_FORMAT, "scenario": self.scenario, "for": goal.pop("objective"), **goal, **keys}


def tune(
    scenario: ScenarioSource,
    goal: str,
    min_delay_margin_s: float = 0.0,
    max_peak_p_mw: float | None = None,
    *,
    allow_saturation: bool = False,
) -> TuneResult:
    """``goal`` is "variance" or "nadir". Raises RunError if no gains were found that meet the limits."""
    wanted = TuningGoal(goal, min_delay_margin_s, max_peak_p_mw, allow_saturation)
    scenario = load_scenario(scenario)
    require_grid(scenario)
    plan = make_plan(scenario)
    with threadpool_limits(1):
        with error_context(scenario.source):
            before = Prediction(plan)
            require_tunable(before, wanted)
        search = GainSearch(before, wanted)
        gains = search.choose()
        after = search.predict(gains)
        return TuneResult(
            scenario=scenario.name,
            goal=wanted,
            **gains._asdict(),
            buses=tuned_buses(before),
            on_bound=_on_bound(gains),
            before=_row(before),
            after=_row(after),
            inverter=[entry.model_dump(exclude_defaults=True) for entry in after.plan.scenario.inverter],
            left_out=omissions(plan),
            notes=[*all_notes(plan), *after.law_notes, *after.notes, *_warning_notes(after, gains, wanted)],
            ignored_dynamics=plan.ignored_dynamics,
        )


def _on_bound(gains: Gains) -> list[str]:
    return [
        name for name, value in gains._asdict().items() if any(abs(log(value / bound)) < 0.02 for bound in BOUNDS[name])
    ]


def _row(prediction: Prediction) -> TuneRow:
    verdict = judge_stability(prediction)
    row = {
        "stable": verdict.stable,
        "certified": certified(prediction),
        "steady_state_hz": prediction.steady_state_hz,
        "variance_hz2": prediction.variance_hz2,
        **prediction.response,
        **verdict.margin_keys(),
        "worst_at_s": verdict.worst_at_s,
        "stable_reason": verdict.reason,
        "caveats": caveats_by_metric(prediction),
    }
    return cast(TuneRow, row)


def _warning_notes(after: Prediction, gains: Gains, goal: TuningGoal) -> list[str]:
    scenario = after.plan.scenario
    notes = [
        f"{name} is on a bound of the search, {BOUNDS[name][0]:g} to {BOUNDS[name][1]:g}; better gains may lie beyond"
        for name in _on_bound(gains)
    ]
    if certified(after) is None:
        notes.append(NOT_COVERED)
    if has_step(after) and 3 / gains.delta > scenario.run.duration_s:
        notes.append(f"1/delta is {1 / gains.delta:.3g} s, so the steady state is reached only after this run's end")
    if judge_stability(after).delay_margin_s == 0:
        notes.append("one more step of delay makes these gains unstable; require a margin with `min_delay_margin_s`")
    if goal.max_peak_p_mw and (scenario.noise.power or scenario.noise.frequency):
        notes.append("the peak power is that of the disturbances alone; in a run, the noise adds to it")
    if any(isinstance(event, Deploy) and event.controller == "idroop" for event in scenario.event):
        notes.append("deploy events keep their own gains")
    if any(inverter.entry.has_limits for inverter in after.plan.inverters) and not goal.allow_saturation:
        notes.append("the gains keep every inverter within its limits; `allow_saturation` removes that condition")
    if goal.objective == "nadir" and _deepens_after_the_run(after):
        notes.append("the run ends before the worst of the response; lengthen run.duration_s and tune again")
    return notes


def _deepens_after_the_run(after: Prediction) -> bool:
    plan = after.plan
    longer = make_plan(plan.scenario, complete=plan.network)
    longer.step_count += min(plan.steps_in(120.0), 100_000)
    later = Prediction(longer, grid=after.scheduled_grid, forms=after.forms)
    return later.response["nadir_hz"] is not None and largest_deviation_hz(later) > 1.01 * largest_deviation_hz(after)
