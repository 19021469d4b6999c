"""Why a predicted metric may differ from what a run gives."""

from collections.abc import Iterable, Iterator

from idroop_rt.analysis.limits import NOISE_DEVIATIONS, Excess
from idroop_rt.analysis.moments import silent_buses
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.scenario.events import AgentEvent, is_disturbance

_NOT_LINEAR = "not linear: it has a deadband, an offset or a limit"
_HEAVY_LOSS = 0.2


def caveats_by_metric(prediction: Prediction) -> dict[str, list[str]]:
    return {
        "steady_state": steady_state_caveats(prediction),
        "response": response_caveats(prediction),
        "variance": variance_caveats(prediction),
    }


def response_caveats(prediction: Prediction) -> list[str]:
    """For the nadir, the zenith, RoCoF and the peak power. Empty if the prediction applies."""
    deviation_hz = _largest_deviation_hz(prediction)
    if not deviation_hz:
        return []
    caveats = [*_law_caveats(prediction, deviation_hz), *_worst(prediction.response_excesses)]
    return [*caveats, *filter(None, [predicted_divergence(prediction)]), *_fleet_changes(prediction)]


def predicted_divergence(prediction: Prediction) -> str | None:
    limit_hz = prediction.plan.scenario.run.max_deviation_hz or prediction.plan.network.f_nominal_hz
    if _largest_deviation_hz(prediction) > limit_hz:
        return f"a run ends as diverged at {limit_hz:g} Hz from nominal (run.max_deviation_hz)"
    return None


def _largest_deviation_hz(prediction: Prediction) -> float:
    extremes_hz = filter(None, (prediction.response["nadir_hz"], prediction.response["zenith_hz"]))
    return max((abs(f_hz - prediction.plan.network.f_nominal_hz) for f_hz in extremes_hz), default=0.0)


def steady_state_caveats(prediction: Prediction) -> list[str]:
    if prediction.steady_state_hz is None:
        return []
    deviation_hz = abs(prediction.steady_state_hz - prediction.plan.network.f_nominal_hz)
    caveats = [*_law_caveats(prediction, deviation_hz), *_worst(prediction.steady_excesses)]
    if any(port.inverter.entry.energy_mwh for port in prediction.loop.ports):
        caveats += _worst(excess for excess in prediction.response_excesses if excess.unit == "MWh")
    if deviation_hz and (silent := silent_buses(prediction.plan, prediction.moment)):
        caveats.append(f"it includes the agent at bus {silent[0]}, which does not answer at that time")
    return caveats


def variance_caveats(prediction: Prediction) -> list[str]:
    if not prediction.variance_hz2:
        return []
    excesses = [f"under the noise, {text}" for text in _worst(prediction.noise_excesses)]
    grid = prediction.loop.grid
    if grid.has_corners and prediction.ideal and (covariance := prediction.ideal.covariance) is not None:
        corner = grid.corner_reached(covariance[: len(grid.a), : len(grid.a)], NOISE_DEVIATIONS)
        excesses += [f"under the noise, {corner}"] if corner else []
    return [*_law_caveats(prediction, 2 * prediction.variance_hz2**0.5), *excesses]


def _worst(excesses: Iterable[Excess]) -> list[str]:
    found = list(excesses)
    others = len({excess.bus for excess in found}) - 1
    more = f", and {others} more {'buses pass' if others > 1 else 'bus passes'} a limit" if others > 0 else ""
    return [f"{max(found, key=lambda excess: excess.ratio)}{more}"] if found else []


def _law_caveats(prediction: Prediction, deviation_hz: float) -> list[str]:
    if prediction.mismatches:
        return ["a controller's linear_form() does not match its update()"]
    for port in prediction.loop.ports:
        if deviation_hz > (within_hz := port.law.linear_within_hz):
            how = f"not known to be linear beyond {within_hz:g} Hz from nominal"
            return [f"the controller at bus {port.inverter.bus} is {how if within_hz else _NOT_LINEAR}"]
    return []


def _fleet_changes(prediction: Prediction) -> Iterator[str]:
    """The response is that of one fleet, in place from the first disturbance on."""
    plan = prediction.plan
    first = next((step for step, event in plan.timeline if is_disturbance(event)), plan.step_count)
    buses = {inverter.bus for inverter in plan.inverters}
    for step, event in plan.timeline:
        if isinstance(event, AgentEvent) and event.bus in buses:
            end = step + plan.steps_in(getattr(event, "duration_s", 0.0))
            if end > first or event.kind == "kill_agent":
                yield f"it leaves out the {event.kind} at bus {event.bus}, t = {plan.time_s(step):g} s"
                return
    for inverter in plan.inverters:
        hold_too_short = inverter.entry.loss and plan.scenario.agents.hold_s < inverter.site.sample_s
        if inverter.entry.loss >= _HEAVY_LOSS or hold_too_short:
            yield f"it leaves out the answers that the link at bus {inverter.bus} loses"
            return
