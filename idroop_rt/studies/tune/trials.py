"""Predicting a scenario with other gains."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import Any

from idroop_rt.analysis.prediction import Prediction
from idroop_rt.analysis.stability import judge_stability
from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError
from idroop_rt.plan.build import make_plan
from idroop_rt.scenario.events import ControlLaw, Deploy
from idroop_rt.studies.tune.goal import TuningGoal, largest_deviation_hz, peak_p_mw, require_known, worst_excess
from idroop_rt.studies.tune.parameters import Gains, ParameterSpace


class Trial:
    """One set of gains. It keeps metrics and not matrices, because a search holds hundreds."""

    def __init__(self, prediction: Prediction, goal: TuningGoal, *, with_response: bool) -> None:
        # A controller may refuse some values, or stop following its linear form.
        if refusal := next(iter([*prediction.not_analysable.values(), *prediction.mismatches]), None):
            self.stable, self.reason = False, refusal
        else:
            require_known(prediction, prediction.stable)
            verdict = judge_stability(prediction, with_margin=False)
            self.stable, self.reason = bool(verdict.stable), verdict.reason
        self.excess = worst_excess(prediction, goal) if self.stable else None
        self.variance_hz2 = self.deviation_hz = self.peak_p_mw = inf
        self.delay_margin_s: float | None = None
        if self.stable and goal.objective == "variance":
            self.variance_hz2 = require_known(prediction, prediction.variance_hz2)
        if self.stable and (with_response or goal.objective == "nadir" or goal.max_peak_p_mw):
            self.deviation_hz, self.peak_p_mw = largest_deviation_hz(prediction), peak_p_mw(prediction)


class Trials:
    """Each set of gains is tried once, however many searches ask for it."""

    def __init__(
        self,
        before: Prediction,
        buses: list[Bus],
        space: ParameterSpace,
        goal: TuningGoal,
        on_trial: Callable[[int], None],
        *,
        with_response: bool,
    ) -> None:
        self.space, self.source = space, before.plan.scenario.source
        self.tried: dict[Gains, Trial] = {}
        self._plan, self._grid, self._forms = before.plan, before.scheduled_grid, before.forms
        self._goal, self._on_trial, self._with_response = goal, on_trial, with_response
        tuned = {id(inverter.entry) for inverter in self._plan.inverters if inverter.bus in buses}
        self._buses = {inverter.bus for inverter in self._plan.inverters if id(inverter.entry) in tuned}
        self._entries = [number for number, entry in enumerate(self._plan.scenario.inverter) if id(entry) in tuned]

    def __getitem__(self, gains: Gains) -> Trial:
        if gains not in self.tried:
            self.tried[gains] = Trial(self._predict_quickly(gains), self._goal, with_response=self._with_response)
            self._on_trial(len(self.tried))
        return self.tried[gains]

    def delay_margin_s(self, gains: Gains) -> float:
        trial = self[gains]
        if trial.delay_margin_s is None:
            verdict = judge_stability(self._predict_quickly(gains))
            if verdict.delay_margin_s is None:
                raise InputError(f"{self.source}: cannot be tuned: {verdict.reason}")
            trial.delay_margin_s = verdict.delay_margin_s
        return trial.delay_margin_s

    def predict(self, gains: Gains) -> Prediction:
        values = self.space.named(gains).items()
        overrides = {f"inverter.{number}.params.{name}": value for number in self._entries for name, value in values}
        plan = make_plan(self._plan.scenario.with_overrides(overrides), complete=self._plan.network)
        return Prediction(plan, grid=self._grid, forms=self._forms)

    def _predict_quickly(self, gains: Gains) -> Prediction:
        """Changes the laws in the plan, since a new plan costs more than most metrics do."""
        plan, own_events = self._plan, {id(event) for event in self._plan.scenario.event}

        def tuned(law: Any, bus: Bus) -> Any:
            """A ``Deploy`` that is no event of the scenario stands for an entry's ``join_s``."""
            if isinstance(law, ControlLaw) and bus in self._buses and id(law) not in own_events:
                return law.model_copy(update={"params": law.params | self.space.named(gains)})
            return law

        inverters = [replace(inverter, law=tuned(inverter.law, inverter.bus)) for inverter in plan.inverters]
        timeline = [(step, tuned(it, it.bus) if isinstance(it, Deploy) else it) for step, it in plan.timeline]
        return Prediction(replace(plan, inverters=inverters, timeline=timeline), grid=self._grid, forms=self._forms)
