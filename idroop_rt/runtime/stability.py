"""The stability verdict of a run: of the scenario and of what ``ctl`` added to it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import cast

from threadpoolctl import threadpool_limits

from idroop_rt.analysis.forms import LinearForms, is_built_in, is_installed
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.analysis.stability import (
    QUICK_MAX_MACHINES,
    QUICK_MAX_S,
    QUICK_MAX_STATES,
    TOO_LARGE_FOR_A_RUN,
    Stability,
    judge_stability,
)
from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError, some
from idroop_rt.network.data import Network
from idroop_rt.plan.build import make_plan
from idroop_rt.plan.plan import Plan, check_place
from idroop_rt.results.flags import NO_LOOP
from idroop_rt.results.folder import RunFolder
from idroop_rt.results.oscillation import find_oscillation
from idroop_rt.results.records import LoggedEvent, RunSummary, StabilityKeys
from idroop_rt.results.result import Result, trace_of
from idroop_rt.results.trace import INPUT
from idroop_rt.scenario.events import AnyEvent, ControlLaw, Deploy
from idroop_rt.scenario.schema import Scenario, device_classes
from idroop_rt.scenario.validation import validate_event


def logged_event(logged: LoggedEvent, plan: Plan) -> AnyEvent:
    """The scenario event that a line of the log with an ``origin`` stands for."""
    keys = {key: value for key, value in logged.items() if key not in ("step", "t_s", "origin")}
    event = validate_event(keys | {"at_s": logged["t_s"]})
    check_place(plan, event)
    return event


def plan_as_run(plan: Plan, events: Iterable[LoggedEvent]) -> Plan:
    added = [(logged["step"], logged_event(logged, plan)) for logged in events if logged.get("origin") == "ctl"]
    new_buses = dict.fromkeys(event.bus for _, event in added if isinstance(event, Deploy))
    known = {inverter.bus for inverter in plan.inverters}
    inverters = plan.inverters + [plan.inverter_at(bus) for bus in new_buses if bus not in known]
    return replace(plan, inverters=inverters, timeline=sorted(plan.timeline + added, key=lambda item: item[0]))


class RunStability:
    """The summary's ``stable``. The prediction has a time limit, unless ``thorough`` or a check needs it."""

    def __init__(self, plan: Plan, *, thorough: bool, launching: bool) -> None:
        checked = {check.metric for check in plan.scenario.check}
        self._with_margin = "delay_margin_s" in checked
        self._quick = not (thorough or self._with_margin or "stable" in checked)
        self._launching, self._in_a_study = launching, thorough
        limits = {"wait_s": QUICK_MAX_S, "testing_s": QUICK_MAX_S} if self._quick else {}
        # Never load the code of an agent that someone else starts.
        self._forms = LinearForms(lambda law: is_installed(law) or not self._is_outside(law), **limits)
        self._collapse: Stability | None = None
        self._plan, self.verdict = plan, self._judge(plan)

    def _is_outside(self, law: ControlLaw) -> bool:
        return law.external or not self._launching

    def _judge(self, plan: Plan) -> Stability:
        system = plan.system
        if self._quick and (len(system.machine_buses) > QUICK_MAX_MACHINES or system.state_count > QUICK_MAX_STATES):
            return Stability(None, TOO_LARGE_FOR_A_RUN)
        verdict = _verdict(plan, self._forms, with_margin=self._with_margin, quick=self._quick)
        return _unknown_if_influenced(
            verdict, [bus for bus, law in plan.laws() if self._is_outside(law)], has_inputs=False
        )

    @property
    def warnings(self) -> list[str]:
        """Shown before the run starts. A study shows them in its table instead."""
        if self._in_a_study:
            return []
        if self.verdict.grows:
            reason = self.verdict.cause
            return [f"warning: the run is predicted to be unstable: {reason}; see 'idroop-rt analyze'"]
        return [f"warning: {self.verdict.reason}"] if self.verdict.mismatch else []

    def keys(self) -> StabilityKeys:
        margin = dict(self.verdict.margin_keys()) if self._with_margin else {}
        return cast(StabilityKeys, {"stable": self.verdict.stable, "stable_reason": self.verdict.reason, **margin})

    def note_collapse(self, how: str) -> None:
        self._collapse = Stability(False, f"the grid does not survive the events: {how}", grows=True)

    def closing_keys(self, ctl_events: Sequence[LoggedEvent], *, has_inputs: bool, as_predicted: bool) -> StabilityKeys:
        """``as_predicted`` says that no limit was reached and no answer missed."""
        if ctl_events:
            self._plan = plan_as_run(self._plan, ctl_events)
            self.verdict = self._judge(self._plan)
        self.verdict = _unknown_if_influenced(self.verdict, [], has_inputs=has_inputs)
        if self._collapse and self.verdict.stable is not False:
            self.verdict = self._collapse
        if self.verdict.stable and as_predicted and all(is_built_in(law) for _, law in self._plan.laws()):
            # The trace could only mistake a lightly damped swing for one that never ends.
            return self.keys() | {"oscillating": False, "oscillating_reason": "every swing is predicted to die away"}
        return self.keys()


def _verdict(plan: Plan, forms: LinearForms, *, with_margin: bool, quick: bool = False) -> Stability:
    if plan.scenario.playback:
        return Stability(None, NO_LOOP)
    try:
        with threadpool_limits(1):
            return judge_stability(Prediction(plan, forms=forms), with_margin=with_margin, quick=quick, stepping=False)
    except InputError as error:
        return Stability(None, str(error))
    except Exception as error:  # a bug in the analysis must not stop the run
        return Stability(None, f"the analysis failed: {type(error).__name__}: {error}")


def _unknown_if_influenced(verdict: Stability, outside_buses: list[Bus], *, has_inputs: bool) -> Stability:
    if verdict.stable and outside_buses:
        return Stability(None, f"the agent at bus {outside_buses[0]} comes from outside, and may run any law")
    if verdict.stable and has_inputs:
        return Stability(None, "another program injected power, and may have closed a loop of its own")
    return verdict


def stored_plan(folder: RunFolder, scenario: Scenario, *, allow_code: bool) -> Plan:
    """Every plan of a run folder is made here, since making one imports the scenario's device models."""
    if not allow_code and (classes := device_classes(scenario)):
        raise InputError(
            f"the run's grid.device_models would run code that the folder names ({some(classes)}). "
            "If you trust that code, use 'replay' or 'report' with --allow-code"
        )
    return make_plan(scenario, complete=Network.load(folder.network_file))


def recorded_prediction(result: Result, *, allow_code: bool) -> Prediction:
    """From the folder alone. Without ``allow_code``, no code that the folder names is loaded."""
    folder = RunFolder(result.path)
    plan = plan_as_run(stored_plan(folder, result.scenario, allow_code=allow_code), folder.read_events())
    return Prediction(plan, forms=LinearForms(lambda law: allow_code or is_installed(law)))


def summary_with_stability(result: Result, *, allow_code: bool = False) -> RunSummary:
    """Fills in what an older folder lacks, and what the run had no time for."""
    summary, trace = result.summary.copy(), trace_of(result)
    if summary.get("stable_reason", TOO_LARGE_FOR_A_RUN) == TOO_LARGE_FOR_A_RUN:
        try:
            with threadpool_limits(1):
                prediction = recorded_prediction(result, allow_code=allow_code)
                verdict = judge_stability(prediction, with_margin=False)
            outside = [bus for bus, law in prediction.plan.laws() if law.external]
            verdict = _unknown_if_influenced(verdict, outside, has_inputs=bool(trace.named(INPUT)))
        except InputError as error:
            verdict = Stability(None, str(error))
        summary |= {"stable": verdict.stable, "stable_reason": verdict.reason}
    if "oscillating" not in summary:
        found = find_oscillation(trace, RunFolder(result.path).read_events(), result.scenario, summary)
        summary["oscillating"], summary["oscillating_reason"] = found
    return summary
