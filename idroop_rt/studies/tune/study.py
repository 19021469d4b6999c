"""``tune``."""

from collections.abc import Collection, Mapping
from math import prod
from typing import Any, cast

from threadpoolctl import threadpool_limits

from idroop_rt.analysis.caveats import caveats_by_metric
from idroop_rt.analysis.omissions import omissions
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.analysis.stability import judge_stability
from idroop_rt.analysis.types import NOT_COVERED
from idroop_rt.errors import InputError, error_context, some
from idroop_rt.plan.build import make_plan
from idroop_rt.plan.simplifications import all_notes
from idroop_rt.plugins.loading import create_controller
from idroop_rt.results.checks import describe_failures, judge
from idroop_rt.results.records import CheckResult
from idroop_rt.results.response import RESPONSE_KEYS
from idroop_rt.scenario.events import ControlLaw, Deploy, is_disturbance
from idroop_rt.scenario.load import ScenarioSource, load_scenario
from idroop_rt.scenario.schema import Scenario, require_grid
from idroop_rt.studies.candidates import certified
from idroop_rt.studies.controller_choices import ControllerChoice, ControllerChoices, read_law
from idroop_rt.studies.progress import ProgressChoice, progress_bar
from idroop_rt.studies.ranking import has_noise
from idroop_rt.studies.tune.goal import TuningGoal, has_step, largest_deviation_hz, require_tunable, tuned_buses
from idroop_rt.studies.tune.parameters import Gains, Parameters, ParameterSpace
from idroop_rt.studies.tune.result import TuneResult, TuneRow
from idroop_rt.studies.tune.search import best_gains
from idroop_rt.studies.tune.trade_off import trade_off_gains
from idroop_rt.studies.tune.trials import Trials

_USUAL_TRIALS = 150  # beyond the grid, for each parameter


def tune(
    scenario: ScenarioSource,
    goal: str | None = None,
    min_delay_margin_s: float = 0.0,
    max_peak_p_mw: float | None = None,
    *,
    allow_saturation: bool = False,
    controller: ControllerChoice | None = None,
    parameters: Parameters | None = None,
    trade_off: bool = False,
    progress: ProgressChoice = None,
) -> TuneResult:
    """Choose the gains for ``goal``, which is "nadir" or "variance". Raises RunError if none meet the limits.

    ``controller`` is a name, or a name with parameters that stay fixed, as in ``"virtual_inertia r=20"``. If no
    inverter has it, all get it. ``parameters`` lists what to tune, or gives ranges, as in ``{"mv": (0.01, 1)}``.
    """
    base = untuned = load_scenario(scenario)
    require_grid(base)
    only_noise = has_noise(base) and not any(map(is_disturbance, base.event))
    objective = ("variance" if only_noise else "nadir") if goal is None else goal
    wanted = TuningGoal(objective, min_delay_margin_s, max_peak_p_mw, allow_saturation)
    with error_context("`controller`"):
        law = None if controller is None else read_law(controller)
    base, name, notes = _with_controller(base, law)
    plan = make_plan(base)
    with threadpool_limits(1):
        with error_context(base.source):
            before = Prediction(plan)
            require_tunable(before, wanted, name, trade_off=trade_off)
        buses = tuned_buses(before, name)
        space = _space(
            name, [it.entry.params for it in plan.inverters if it.bus in buses], parameters, law.params if law else {}
        )
        expected = prod(map(len, space.axes())) + _USUAL_TRIALS * len(space.names) * (3 if trade_off else 1)
        with progress_bar(progress, "tune") as show:

            def on_trial(count: int) -> None:
                show(min(count / expected, 0.99), f"{count:,} trials")

            trials = Trials(before, buses, space, wanted, on_trial, with_response=trade_off)
            gains = best_gains(trials, wanted)
            others = trade_off_gains(trials, wanted, gains) if trade_off else []
            show(1.0, f"{len(trials.tried):,} trials")
        after = trials.predict(gains)
        values_before = space.before
        if base != untuned:  # "before" is what the user has, and not the new law's defaults
            before = Prediction(make_plan(untuned, complete=plan.network), grid=before.scheduled_grid)
            if all(entry.controller != name for entry in untuned.inverter):
                values_before = dict.fromkeys(space.names)
        row = _row(after, space.named(gains))
        failed = _failed_checks(base, row)
        notes += [f"the gains are predicted to fail the scenario's checks: {describe_failures(failed)}"] * bool(failed)
        notes += [*after.law_notes, *after.notes, *_range_notes(before, after, space, gains)]
        return TuneResult(
            scenario=base.name,
            goal=wanted,
            controller=name,
            params=space.named(gains),
            ranges={it.name: [it.low, it.high] for it in space.parameters},
            buses=buses,
            on_bound=[it.name for it, value in zip(space.parameters, gains, strict=True) if it.is_on_bound(value)],
            before=_row(before, values_before),
            after=row,
            failed_checks=[check["metric"] for check in failed],
            trade_off=[_row(trials.predict(other), space.named(other)) for other in others],
            inverter=[entry.model_dump(exclude_defaults=True) for entry in after.plan.scenario.inverter],
            f_nominal_hz=plan.network.f_nominal_hz,
            left_out=omissions(plan),
            notes=[*all_notes(plan), *notes, *_warning_notes(after, name, space.named(gains), wanted)],
            ignored_dynamics=plan.ignored_dynamics,
            tuned=after.plan.scenario,
            untuned=untuned,
        )


def _with_controller(scenario: Scenario, law: ControlLaw | None) -> tuple[Scenario, str, list[str]]:
    """The scenario to tune, the controller's name, and notes."""
    present = list(dict.fromkeys(entry.controller for entry in scenario.inverter if entry.controller))
    if law is None:
        if len(present) > 1 and "idroop" not in present:
            raise InputError(f"{scenario.source} has {some(present)}; say with `controller` which one to tune")
        return scenario, present[0] if len(present) == 1 else "idroop", []
    name = law.controller or ""
    if name in present:
        own = {number: entry for number, entry in enumerate(scenario.inverter) if entry.controller == name}
        changes = {f"inverter.{number}.params": entry.params | law.params for number, entry in own.items()}
        return scenario.with_overrides(changes), name, []
    if not scenario.inverter:
        return scenario, name, []
    laws = ControllerChoices([law.model_dump(include={"controller", "params"})], [scenario])
    return laws.applied(laws.names[0], scenario), name, laws.notes


def _space(
    controller: str, given: list[dict[str, Any]], parameters: Parameters | None, fixed: Collection[str]
) -> ParameterSpace:
    """``given`` holds each tuned inverter's parameters."""
    space = ParameterSpace(controller, given[0], parameters, fixed)
    for name in space.names:
        if any(params.get(name) != given[0].get(name) for params in given):
            space.before[name] = None
    errors = []
    for share in (0.5, 0.0, 1.0):
        try:
            values = space.named(space.gains_at(space.bounds @ [1 - share, share]))
            create_controller(controller, given[0] | values)
            return space
        except InputError as error:
            errors.append(error)
    raise InputError(f"{some(space.names)} cannot be tuned: {errors[0]}; choose others with `parameters`")


def _failed_checks(scenario: Scenario, row: TuneRow) -> list[CheckResult]:
    """Of those that have a prediction. They are no limits of the search."""
    predicted = [check for check in scenario.check if check.metric in (*RESPONSE_KEYS, "delay_margin_s")]
    return [found for check in predicted if (found := judge(check, row))["passed"] is False]


def _range_notes(before: Prediction, after: Prediction, space: ParameterSpace, gains: Gains) -> list[str]:
    notes = [
        f"{it.name} is on a bound of the search, {it.low:g} to {it.high:g}; better gains may lie beyond"
        for it, value in zip(space.parameters, gains, strict=True)
        if it.is_on_bound(value)
    ]
    old_hz, new_hz = before.steady_state_hz, after.steady_state_hz
    if old_hz is not None and new_hz is not None and abs(new_hz - old_hz) > 1e-6:
        notes.append("these gains also change the steady state, and the power that the inverters must keep giving")
    return notes


def _row(prediction: Prediction, params: Mapping[str, float | None]) -> TuneRow:
    verdict = judge_stability(prediction)
    row = {
        "params": dict(params),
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


def _warning_notes(after: Prediction, controller: str, gains: Mapping[str, float], goal: TuningGoal) -> list[str]:
    scenario, notes = after.plan.scenario, []
    delta = gains.get("delta") if controller == "idroop" else None
    if certified(after) is None:
        notes.append(NOT_COVERED)
    if has_step(after) and delta and 3 / delta > scenario.run.duration_s:
        notes.append(f"1/delta is {1 / delta:.3g} s, so the steady state is reached only after this run's end")
    if judge_stability(after).delay_margin_s == 0:
        notes.append("one more step of delay makes these gains unstable; require a margin with `min_delay_margin_s`")
    if goal.max_peak_p_mw and has_noise(scenario):
        notes.append("the peak power is that of the disturbances alone; in a run, the noise adds to it")
    if any(isinstance(event, Deploy) and event.controller == controller for event in scenario.event):
        notes.append("deploy events keep their own gains")
    if any(inverter.entry.has_limits for inverter in after.plan.inverters) and not goal.allow_saturation:
        notes.append("the gains keep every inverter within its limits; `allow_saturation` removes that condition")
    if goal.objective == "nadir" and _gains_nothing(after, controller):
        notes.append("these inverters improve the nadir by under 1 %, so it hardly decides their gains")
    if goal.objective == "nadir" and _deepens_after_the_run(after):
        notes.append("the run ends before the worst of the response; lengthen run.duration_s and tune again")
    return notes


def _gains_nothing(after: Prediction, controller: str) -> bool:
    """As when a machine's first swing sets the nadir, before any inverter elsewhere can act."""
    tuned = tuned_buses(after, controller)
    without = after.at(after.moment, [inverter for inverter in after.plan.inverters if inverter.bus not in tuned])
    if without.response["nadir_hz"] is None or without.steady_state_hz is None:
        return False
    return largest_deviation_hz(without) < 1.01 * largest_deviation_hz(after)


def _deepens_after_the_run(after: Prediction) -> bool:
    plan = after.plan
    longer = make_plan(plan.scenario, complete=plan.network)
    longer.step_count += min(plan.steps_in(120.0), 100_000)
    later = Prediction(longer, grid=after.scheduled_grid, forms=after.forms)
    return later.response["nadir_hz"] is not None and largest_deviation_hz(later) > 1.01 * largest_deviation_hz(after)
