"""The verdict on a whole scenario: stability and the delay margin on every grid and fleet that it passes through."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil, inf

from idroop_rt.analysis.loop import droop_gains
from idroop_rt.analysis.moments import Moment, fleet_at, loop_key, moments
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.analysis.types import Margin, Throughout
from idroop_rt.common.buses import Bus
from idroop_rt.grid.system import PowerSystem
from idroop_rt.plan.plan import MAX_DELAY_STEPS, Inverter
from idroop_rt.scenario.events import AgentEvent

MAX_MOMENTS = 200
MAX_SLOWER_LINKS = 12
QUICK_MAX_MACHINES = 60
QUICK_MAX_STATES = 500
QUICK_MAX_DELAY_STEPS = 1000
QUICK_MAX_S = 2.0
TOO_LARGE_FOR_A_RUN = "it is too large to judge before a run; use 'idroop-rt analyze', or add a check of stable"
_PREDICTED = "by prediction, "


@dataclass(frozen=True)
class Stability:
    stable: bool | None
    """None if it cannot be predicted."""
    reason: str
    """The worst moment, or why there is no verdict."""
    worst_at_s: float | None = None
    delay_margin_s: float | None = None
    """Infinite if no delay destabilises the loop. None unless it is stable and the margin was found."""
    grows: bool = False
    """Unstable, and not merely marginal as a fleet of integrators is."""
    mismatch: bool = False
    """There is no verdict because a controller does not follow its linear form."""

    @property
    def cause(self) -> str:
        """The reason, for a sentence that already says that it is a prediction."""
        return self.reason.removeprefix(_PREDICTED)

    def margin_keys(self) -> Margin:
        unlimited = self.delay_margin_s == inf
        return {"delay_margin_s": None if unlimited else self.delay_margin_s, "tolerates_any_delay": unlimited}

    def as_dict(self) -> Throughout:
        return {"stable": self.stable, **self.margin_keys(), "worst_at_s": self.worst_at_s, "reason": self.reason}


def judge_stability(
    known: Prediction, *, with_margin: bool = True, quick: bool = False, stepping: bool = True
) -> Stability:
    """Every command takes its verdict from here. ``known`` is any moment of the plan, and is not computed again.

    With ``quick``, a loop that would delay the start of a run gets no verdict. With ``stepping``, a grid that is
    not linear is also taken through the events, to see that it keeps synchronism; a run finds that out by itself.
    """
    deadline_s = time.monotonic() + QUICK_MAX_S
    unknown = marginal = least = None
    margins_known = with_margin
    for count, (moment, prediction) in enumerate(_distinct_moments(known)):
        if count == MAX_MOMENTS or (quick and time.monotonic() > deadline_s):
            too_many = f"it passes through more than the limit of {MAX_MOMENTS} grids and fleets"
            unknown = unknown or Stability(None, TOO_LARGE_FOR_A_RUN if quick else too_many)
            break
        verdict = _judge_moment(moment, prediction, quick)
        if verdict.grows:
            return verdict
        if verdict.stable is None:
            unknown = unknown or verdict
        elif not verdict.stable:
            marginal = marginal or verdict
        elif margins_known and not (unknown or marginal):
            margin_s = prediction.delay_margin_s
            if margin_s is None:
                margins_known, least = False, Stability(True, f"{moment.description}, {prediction.notes[-1]}")
            elif least is None or margin_s < (least.delay_margin_s or 0.0):
                least = replace(
                    verdict, reason=f"the smallest delay margin applies {moment.description}", delay_margin_s=margin_s
                )
    if stepping and not known.plan.system.is_linear and not (unknown or marginal) and (collapse := _collapse(known)):
        return collapse
    if least and least.delay_margin_s == inf:
        least = replace(least, reason="no delay makes any of its grids and fleets unstable")
    return marginal or unknown or least or Stability(True, "every grid and fleet that it passes through is stable")


def _collapse(known: Prediction) -> Stability | None:
    plan = known.plan
    end = (
        known
        if known.step == plan.step_count
        else known.at(Moment(plan.step_count, fleet_at(plan, plan.step_count), ""))
    )
    if end.response["nadir_hz"] is not None or end.collapse is None:
        return None
    # The stepped response knows no limits, and only the last fleet.
    has_limits = any(inverter.entry.has_limits for inverter in plan.inverters)
    if has_limits or any(isinstance(event, AgentEvent) for _, event in plan.timeline):
        return Stability(None, f"the grid may not survive the events: {end.collapse}", end.collapse.at_s)
    return Stability(False, f"the grid does not survive the events: {end.collapse}", end.collapse.at_s, grows=True)


def _distinct_moments(known: Prediction) -> Iterator[tuple[Moment, Prediction]]:
    seen, known_key = [], loop_key(known.plan, known.moment)
    for moment in moments(known.plan):
        key = loop_key(known.plan, moment)
        if key not in seen:
            seen.append(key)
            yield moment, known if key == known_key else known.at(moment)


def _judge_moment(moment: Moment, prediction: Prediction, quick: bool) -> Stability:
    at_s = prediction.plan.time_s(moment.step)
    if prediction.mismatches:
        return Stability(None, prediction.mismatches[0], mismatch=True)
    for bus, reason in prediction.not_analysable.items():
        return Stability(None, f"the controller at bus {bus} is not analysable: {reason}")
    if quick and prediction.has_equilibrium and not prediction.is_within(QUICK_MAX_STATES, QUICK_MAX_DELAY_STEPS):
        return Stability(None, TOO_LARGE_FOR_A_RUN)
    if prediction.stable is None:
        return Stability(None, f"{moment.description}, {prediction.notes[-1]}")
    if not prediction.stable and not prediction.grows and _has_idle_governors(prediction):
        idle = "no governor responds to a small change, as inside a deadband or at a limit, so the frequency may drift"
        return Stability(None, f"{moment.description}, {idle}", at_s)
    if not prediction.stable:
        how = "grows" if prediction.grows else "never decays"
        reason = f"{_PREDICTED}a mode of the loop {how} {moment.description}{_place_of_growth(prediction)}"
        return Stability(False, reason, at_s, grows=prediction.grows)
    inexact = {port.inverter.bus for port in prediction.loop.ports if not port.law.exact}
    if not all(prediction.at(moment, slowed).stable for slowed in _slower_links(prediction.plan.inverters, inexact)):
        cause = "the one sample by which update() may differ from linear_form()" if inexact else "jitter or loss"
        return Stability(None, f"{moment.description}, the delay margin may not cover {cause}", at_s)
    return Stability(True, "", at_s)


def _has_idle_governors(prediction: Prediction) -> bool:
    """A mode that neither grows nor decays is then no fault: the governors act once the frequency has moved."""
    system, gains = prediction.plan.system, droop_gains(prediction.loop.ports).values()
    if isinstance(system, PowerSystem) or inf in gains:
        return False
    return any("governor" in unit.devices for unit in system.equations.units)


def _place_of_growth(prediction: Prediction) -> str:
    """Real data may be unstable by itself, and the user must be able to tell that from the work of a controller."""
    if isinstance(prediction.plan.system, PowerSystem) or not (ideal := prediction.ideal) or ideal.stable:
        return ""
    devices = dict.fromkeys(part["device"] for part in ideal.growth_participation)
    return (
        f" (at {ideal.growth_per_s:z.3f} per second without delays, most of all in {' and '.join(list(devices)[:2])})"
    )


def _slower_links(inverters: list[Inverter], inexact: set[Bus]) -> Iterator[list[Inverter]]:
    """Delays up to the longest. That alone proves nothing, since a loop may turn stable again as its delay grows."""
    extras = [_extra_delay_steps(inverter, inverter.bus in inexact) for inverter in inverters]
    count = min(max(extras, default=0), MAX_SLOWER_LINKS)
    for part in range(count, 0, -1):
        yield [
            replace(inverter, delay_steps=min(inverter.delay_steps + ceil(extra * part / count), MAX_DELAY_STEPS))
            for inverter, extra in zip(inverters, extras, strict=True)
        ]


def _extra_delay_steps(inverter: Inverter, inexact: bool) -> int:
    """All the jitter, and the mean age that lost answers add."""
    loss = inverter.entry.loss
    samples = round(loss / (1 - loss) if loss < 1 else 0) + inexact
    return inverter.jitter_steps + samples * inverter.sample_steps
