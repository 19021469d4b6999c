"""``analyze``: one moment of a scenario, and the verdict on all of it, as plain data."""

from math import inf, isfinite
from typing import Any

from threadpoolctl import threadpool_limits

from idroop_rt.analysis.caveats import caveats_by_metric
from idroop_rt.analysis.omissions import omissions
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.analysis.stability import judge_stability
from idroop_rt.analysis.steady_state import power_sharing
from idroop_rt.analysis.types import Analysis
from idroop_rt.plan.build import make_plan
from idroop_rt.plan.simplifications import all_notes
from idroop_rt.scenario.load import ScenarioSource, load_scenario

ANALYSIS_FORMAT = 1


def analyze(scenario: ScenarioSource, *, at_s: float | None = None) -> Analysis:
    """Predict a scenario as it stands at ``at_s``, or at its end. The result is that of ``analyze --json``.

    ``throughout`` in it is the verdict on the whole scenario.
    """
    plan = make_plan(load_scenario(scenario))
    with threadpool_limits(1):  # the matrices are small, and threads only slow them down
        analysis: Analysis = _finite(_describe(Prediction(plan, at_s)))
    return analysis


def _describe(prediction: Prediction) -> Analysis:
    plan, ideal, omega, margin_s = prediction.plan, prediction.ideal, prediction.steady_omega, prediction.delay_margin_s
    sharing = None if omega is None else power_sharing(prediction.loop, omega, plan.scenario.grid.governor_cost)
    return {
        "format": ANALYSIS_FORMAT,
        "scenario": plan.scenario.name,
        "throughout": judge_stability(prediction).as_dict(),
        "at_s": plan.time_s(prediction.step),
        "steady_state_hz": prediction.steady_state_hz,
        "sharing": sharing,
        "certified": prediction.certified,
        "inverters": [
            {
                "bus": bus,
                "controller": law.controller or "external",
                "analysable": bus not in prediction.not_analysable,
                "certified": prediction.objections[bus] is None,
                "reason": prediction.not_analysable.get(bus) or prediction.objections[bus],
                "steady_p_mw": prediction.steady_p_mw[bus] if sharing else None,
            }
            for bus, law in prediction.laws.items()
        ],
        "ideal": {
            "stable": ideal.stable if ideal else None,
            "growth_per_s": ideal.growth_per_s if ideal else None,
            "growth_participation": ideal.growth_participation if ideal else None,
            "h2_squared": ideal.h2_squared if ideal else None,
            "modes": ideal.modes if ideal else None,
        },
        "sampled": {
            "stable": prediction.stable,
            "variance_hz2": prediction.variance_hz2,
            "delay_margin_s": margin_s,
            "tolerates_any_delay": margin_s == inf,
            "nadir_hz": prediction.response["nadir_hz"],
            "zenith_hz": prediction.response["zenith_hz"],
            "rocof_hz_per_s": prediction.response["rocof_hz_per_s"],
            "peak_p_mw": prediction.response["peak_p_mw"],
        },
        "caveats": caveats_by_metric(prediction),
        "left_out": omissions(plan),
        "ignored_dynamics": plan.ignored_dynamics,
        "notes": [*prediction.mismatches, *all_notes(plan), *prediction.law_notes, *prediction.notes],
    }


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not isfinite(value) else value
