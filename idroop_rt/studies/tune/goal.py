"""What to tune for, and the predicted values that measure it."""

from dataclasses import dataclass
from itertools import islice
from math import inf

from idroop_rt.analysis.limits import Excess
from idroop_rt.analysis.moments import moments
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.analysis.stability import MAX_MOMENTS
from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError, suggest
from idroop_rt.scenario.events import Deploy, Withdraw, is_disturbance

OBJECTIVES = ("variance", "nadir")


@dataclass(frozen=True)
class TuningGoal:
    objective: str
    min_delay_margin_s: float = 0.0
    max_peak_p_mw: float | None = None
    allow_saturation: bool = False

    def __post_init__(self) -> None:
        if self.objective not in OBJECTIVES:
            raise InputError(f"`goal`: cannot tune for {self.objective!r}; {suggest(self.objective, OBJECTIVES)}")
        if not 0 <= self.min_delay_margin_s < inf:
            raise InputError("`min_delay_margin_s` must be a finite number of seconds, 0 or more")
        if self.max_peak_p_mw is not None and not 0 < self.max_peak_p_mw < inf:
            raise InputError("`max_peak_p_mw` must be a finite number above 0")


def tuned_buses(prediction: Prediction, controller: str) -> list[Bus]:
    """Those whose ``[[inverter]]`` entry has this controller, and still in force when the run ends."""
    plan = prediction.plan
    changes = [event for event in plan.scenario.event if isinstance(event, Deploy | Withdraw)]
    replaced_at = {event.bus: step for step, event in plan.timeline if event in changes}
    return [
        inverter.bus
        for inverter in plan.inverters
        if inverter.entry.controller == controller
        and replaced_at.get(inverter.bus, -1) < plan.steps_in(inverter.entry.join_s) < plan.step_count
    ]


def has_step(prediction: Prediction) -> bool:
    return any(is_disturbance(event) and getattr(event, "p_mw", True) for _, event in prediction.plan.timeline)


def require_tunable(before: Prediction, goal: TuningGoal, controller: str, *, trade_off: bool) -> None:
    if not tuned_buses(before, controller):
        raise InputError(
            f'inverter: there is nothing to tune; add an [[inverter]] with controller = "{controller}" that stays to '
            "the end (for one that comes late, use join_s: deploy events are not tuned)"
        )
    for prediction in map(before.at, islice(moments(before.plan), MAX_MOMENTS)):
        for bus, reason in prediction.not_analysable.items():
            raise InputError(
                f"inverter: the controller at bus {bus} is not analysable, so nothing can be tuned: {reason}"
            )
        for mismatch in prediction.mismatches:
            raise InputError(f"inverter: nothing can be tuned: {mismatch}")
    if goal.objective == "variance" and not (before.loop.power_noise or before.loop.frequency_noise):
        raise InputError("noise: without noise there is no variance to lower; set noise.power or noise.frequency")
    if (goal.objective == "nadir" or goal.max_peak_p_mw or trade_off) and not has_step(before):
        asked = "nadir" if goal.objective == "nadir" or trade_off else "peak power"
        raise InputError(f'event: without a step there is no {asked}; add an [[event]] such as kind = "power_step"')


def require_known(prediction: Prediction, value: float | None) -> float:
    if value is None:
        reasons = "; ".join(prediction.notes) or "the loop has no steady state"
        raise InputError(f"{prediction.plan.scenario.source}: cannot be tuned: {reasons}")
    return value


def largest_deviation_hz(prediction: Prediction) -> float:
    """The steady state counts, or gains that only put the fall off until after the run would win."""
    extremes = (prediction.response["nadir_hz"], prediction.response["zenith_hz"], prediction.steady_state_hz)
    return max(abs(require_known(prediction, f_hz) - prediction.plan.network.f_nominal_hz) for f_hz in extremes)


def peak_p_mw(prediction: Prediction) -> float:
    """The steady state counts here too."""
    require_known(prediction, prediction.steady_state_hz)
    return max(require_known(prediction, prediction.response["peak_p_mw"]), *map(abs, prediction.steady_p_mw.values()))


def worst_excess(prediction: Prediction, goal: TuningGoal) -> Excess | None:
    if goal.allow_saturation or not any(port.inverter.entry.has_limits for port in prediction.loop.ports):
        return None
    excesses = [*prediction.response_excesses, *prediction.steady_excesses] if has_step(prediction) else []
    excesses += prediction.noise_excesses if goal.objective == "variance" else []
    return max(excesses, key=lambda excess: excess.ratio, default=None)
