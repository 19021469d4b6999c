"""The rollout candidates between a baseline and a target, and the prediction for each."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from idroop_rt.analysis.caveats import response_caveats, variance_caveats
from idroop_rt.analysis.forms import LinearForms
from idroop_rt.analysis.omissions import omissions
from idroop_rt.analysis.prediction import Prediction, scheduled_grid
from idroop_rt.analysis.stability import Stability, judge_stability
from idroop_rt.analysis.types import NOT_COVERED
from idroop_rt.common.buses import Bus
from idroop_rt.common.nesting import check_nesting
from idroop_rt.errors import InputError, error_context
from idroop_rt.grid.system import PowerSystem
from idroop_rt.plan.build import make_plan
from idroop_rt.plan.plan import Inverter
from idroop_rt.plan.simplifications import all_notes
from idroop_rt.plugins.loading import create_controller
from idroop_rt.results.records import StabilityKeys
from idroop_rt.results.response import RESPONSE_KEYS
from idroop_rt.results.summary import check_metric_names
from idroop_rt.scenario.events import AgentEvent, Deploy, Withdraw
from idroop_rt.scenario.load import ScenarioSource, load_scenario
from idroop_rt.scenario.schema import InverterEntry, Scenario, require_grid
from idroop_rt.studies.ranking import choose_metric, has_noise
from idroop_rt.studies.result import RowT, StudyResult

ChangedBuses = frozenset[Bus]
"""The buses that are as the target has them. The others are as the baseline has them."""

RESPONSE_METRICS = ("nadir_hz", "rocof_hz_per_s", "peak_p_mw")
METRICS = (*RESPONSE_METRICS, "settling_s", "variance_hz2", "delay_margin_s")
_GRID_SECTIONS = ("machine", "device", "load")


class PredictedRow(StabilityKeys):
    """What a row of a rollout and a row of a screen share."""

    certified: bool | None
    predicted_nadir_hz: float | None
    predicted_rocof_hz_per_s: float | None
    predicted_peak_p_mw: float | None
    predicted_variance_hz2: float | None
    worst_at_s: float | None
    caveat: str | None
    stage: int
    ok: bool
    failure: str | None


@dataclass(frozen=True)
class CandidatesResult(StudyResult[RowT]):
    """What the results of a rollout and of a screen share."""

    scenario: str
    """The scenario's name."""
    buses: list[Bus]
    """The buses that change."""
    rocof_window_s: float
    """The window over which RoCoF is measured."""
    checks: list[dict[str, Any]]
    """The scenario's checks."""
    left_out: list[str]
    """What the predictions leave out."""
    notes: list[str]
    """What was assumed, and other remarks."""
    metric: str
    """The metric whose ``change`` each row has."""


class RolloutCandidates:
    """The baseline is the inverters of ``baseline``, or the target's under ``from_controller``, or else none."""

    def __init__(
        self,
        scenario: ScenarioSource,
        baseline: ScenarioSource | None = None,
        from_controller: str | None = None,
        from_params: Mapping[str, Any] | None = None,
    ) -> None:
        require_at_most_one(baseline=baseline, from_controller=from_controller)
        if from_params and from_controller is None:
            raise InputError("`from_params` belongs to the `from_controller` controller; name that controller too")
        target, baseline = load_scenario(scenario), None if baseline is None else load_scenario(baseline)
        if from_controller is not None:
            baseline = _with_controller(target, from_controller, from_params or {})
        self.scenarios = [target] if baseline is None else [target, baseline]
        _require_fixed_fleet(target)
        check_metric_names(target)
        for number, check in enumerate(target.check):
            if check.metric.startswith("agents."):
                raise InputError(
                    f"{target.source}: check[{number}].metric: the agents differ from stage to stage; "
                    "check a metric of the whole run instead"
                )
        for each in self.scenarios:
            require_grid(each)
        self.target, self.plan = target, make_plan(target)
        self._after = {inverter.bus: inverter for inverter in self.plan.inverters}
        self._before: dict[Bus, Inverter] = {}
        self.notes = all_notes(self.plan) + [NOT_COVERED] * (target.grid.model == "detailed")
        if baseline is not None:
            _require_fixed_fleet(baseline)
            if unused := _own_grid_keys(baseline, target):
                self.notes.append(f"every stage has the target's grid, so these of the baseline are not used: {unused}")
            shared = {key: getattr(target, key) for key in ("grid", *_GRID_SECTIONS, "run")}
            plan = make_plan(baseline.model_copy(update={**shared, "event": []}))
            self._before = {inverter.bus: inverter for inverter in plan.inverters}
            if not (isinstance(self.plan.system, PowerSystem) or isinstance(plan.system, PowerSystem)):
                self.plan.system = self.plan.system.with_plls(plan.system.equations.data.plls)
            self.notes += [note for note in plan.notes if note not in self.notes]
        self.buses = [
            bus for bus in self.plan.network.buses if _entry(self._before.get(bus)) != _entry(self._after.get(bus))
        ]
        if not self.buses:
            raise InputError(f"{target.source}: inverter: no bus differs from the baseline, so there is no rollout")
        self.has_steps = self.plan.has_disturbance
        self.has_noise = has_noise(target)
        self._grid = scheduled_grid(self.plan)
        self._forms = LinearForms()

    def controller_at(self, bus: Bus) -> str | None:
        """In the target, where None means that the bus has no inverter."""
        return self._after[bus].entry.controller if bus in self._after else None

    def _inverters(self, changed: ChangedBuses) -> list[Inverter]:
        chosen = ((self._after if bus in changed else self._before).get(bus) for bus in self.plan.network.buses)
        return [inverter for inverter in chosen if inverter]

    def scenario(self, changed: ChangedBuses) -> Scenario:
        """A fault, or a check on round trips, is left out where there is no agent for it."""
        inverters, target = self._inverters(changed), self.target
        present = {inverter.bus for inverter in inverters}
        return target.model_copy(
            update={
                "inverter": [_entry(inverter) for inverter in inverters],
                "event": [event for event in target.event if not isinstance(event, AgentEvent) or event.bus in present],
                "check": [check for check in target.check if present or not check.metric.startswith("round_trip")],
            }
        )

    def predict(self, changed: ChangedBuses) -> Prediction:
        return Prediction(replace(self.plan, inverters=self._inverters(changed)), grid=self._grid, forms=self._forms)

    def not_analysable(self) -> list[str]:
        ends = (self.predict(frozenset()), self.predict(frozenset(self.buses)))
        found = (
            f"{end.laws[bus].controller} is not analysable: {reason}"
            for end in ends
            for bus, reason in end.not_analysable.items()
        )
        return list(dict.fromkeys([*found, *(mismatch for end in ends for mismatch in end.mismatches)]))

    def predicted_metric(self, prediction: Prediction, metric: str) -> float | None:
        """None where the scenario has nothing to excite it. A delay margin may be infinite."""
        if metric == "delay_margin_s":
            return judge_stability(prediction).delay_margin_s
        if metric == "variance_hz2":
            return prediction.variance_hz2 if self.has_noise else None
        return prediction.response.get(metric) if self.has_steps else None

    def caveats(self, prediction: Prediction, metrics: Iterable[str]) -> list[str]:
        """Why the predictions of these metrics do not apply."""
        wanted = set(metrics)
        found = response_caveats(prediction) if self.has_steps and wanted.intersection(RESPONSE_KEYS) else []
        found += variance_caveats(prediction) if self.has_noise and "variance_hz2" in wanted else []
        return list(dict.fromkeys(found))

    def predicted_row(self, prediction: Prediction, verdict: Stability, *, with_margin: bool = True) -> dict[str, Any]:
        row: dict[str, Any] = {"certified": certified(prediction), "stable": verdict.stable}
        row |= {
            f"predicted_{name}": self.predicted_metric(prediction, name) for name in (*RESPONSE_METRICS, "variance_hz2")
        }
        row |= dict(verdict.margin_keys()) if with_margin else {}
        row |= {"worst_at_s": verdict.worst_at_s, "stable_reason": verdict.reason}
        row["caveat"] = "; ".join(self.caveats(prediction, METRICS)) or None
        self.notes += [note for note in (*prediction.law_notes, *prediction.notes) if note not in self.notes]
        return row

    def choose_metric(self, metric: str | None) -> str:
        return choose_metric(self.target, metric, METRICS, has_steps=self.has_steps)

    def details(self) -> dict[str, Any]:
        """The fields of ``CandidatesResult`` that describe the candidates."""
        ends = (replace(self.plan, inverters=list(side.values())) for side in (self._before, self._after))
        return {
            "scenario": self.target.name,
            "buses": self.buses,
            "rocof_window_s": self.target.metrics.rocof_window_s,
            "checks": [check.model_dump() for check in self.target.check],
            "left_out": list(dict.fromkeys(name for plan in ends for name in omissions(plan))),
            "ignored_dynamics": self.plan.ignored_dynamics,
            "notes": self.notes + self.not_analysable(),
        }


def certified(prediction: Prediction) -> bool | None:
    """None where the certificate does not cover the model, which is no fault of the controllers."""
    return prediction.certified if isinstance(prediction.plan.system, PowerSystem) else None


def _own_grid_keys(baseline: Scenario, target: Scenario) -> str:
    """What the baseline says of the grid, and the target does not say too."""
    given = baseline.grid.model_dump(exclude_defaults=True)
    keys = [f"grid.{key}" for key, value in given.items() if value != getattr(target.grid, key)]
    keys += [f"[[{key}]]" for key in _GRID_SECTIONS if getattr(baseline, key) not in ([], getattr(target, key))]
    return ", ".join(keys)


def require_at_most_one(**arguments: object) -> None:
    given = [f"`{name}`" for name, value in arguments.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} cannot be combined; choose one")


def _with_controller(target: Scenario, controller: str, params: Mapping[str, Any]) -> Scenario:
    """The target's buses and links, under another controller."""
    with error_context("`from_controller`"):
        check_nesting({"params": params})
        create_controller(controller, dict(params))
    law = {"controller": controller, "params": dict(params)}
    return target.with_overrides({"inverter": [entry | law for entry in target.to_dict()["inverter"]]})


def _entry(inverter: Inverter | None) -> InverterEntry | None:
    return None if inverter is None else inverter.entry.model_copy(update={"buses": [inverter.bus]})


def _require_fixed_fleet(scenario: Scenario) -> None:
    fixed = "each stage of a rollout keeps one fleet from start to end"
    with error_context(scenario.source):
        for number, entry in enumerate(scenario.inverter):
            if entry.external:
                raise InputError(f"inverter[{number}].external: a rollout starts every agent itself; remove this key")
            if entry.join_s:
                raise InputError(f"inverter[{number}].join_s: {fixed}; remove this key")
        for number, event in enumerate(scenario.event):
            if isinstance(event, Deploy | Withdraw):
                raise InputError(f"event[{number}]: {fixed}; remove this {event.kind} event")
