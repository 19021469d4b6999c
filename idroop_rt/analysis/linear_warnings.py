"""Where the model that ``linearize`` gives would mislead."""

from collections.abc import Iterator
from math import pi, tau

import numpy as np

from idroop_rt.analysis.caveats import steady_state_caveats
from idroop_rt.analysis.moments import grid_at
from idroop_rt.analysis.prediction import Prediction
from idroop_rt.analysis.stability import judge_stability
from idroop_rt.errors import some

_MAX_DAMPING_OF_A_SWING = 0.3
_TINY_CHANGE = 1e-7


def linear_warnings(prediction: Prediction, *, is_open: bool, dt_s: float | None) -> list[str]:
    """``dt_s`` is None for the ideal loop."""
    of_loop = _of_open_loop(prediction) if is_open else _of_closed_loop(prediction, is_ideal=dt_s is None)
    found = [prediction.plan.ignored_dynamics, *of_loop, *_of_grid(prediction, dt_s)]
    return list(dict.fromkeys(filter(None, found)))


def _of_open_loop(prediction: Prediction) -> Iterator[str]:
    outages, injections_pu = grid_at(prediction.plan, prediction.moment)
    if prediction.plan.system.is_linear or not (outages.moves_power or any(injections_pu.values())):
        return
    if prediction.not_analysable:
        buses = some(prediction.not_analysable)
        yield f"the equilibrium is that with no power from bus {buses}, whose controller has no linear form"
    for mismatch in prediction.mismatches:
        yield f"the equilibrium may be wrong: {mismatch}"


def _of_closed_loop(prediction: Prediction, *, is_ideal: bool) -> Iterator[str]:
    if is_ideal and prediction.grows and prediction.ideal and prediction.ideal.stable:
        yield "this ideal loop is stable, but with its sampling and delay it is not; use sampled=True"
    ports = prediction.loop.ports
    if buses := [port.inverter.bus for port in ports if not port.law.linear_within_hz]:
        yield f"the controller at bus {some(buses)} has a deadband, an offset or a limit, which this model leaves out"
    if buses := [port.inverter.bus for port in ports if port.inverter.entry.headroom_mw == 0]:
        yield f"the inverter at bus {some(buses)} has no headroom, so this model holds only while it takes in power"
    for caveat in steady_state_caveats(prediction):
        yield f"a run differs from this model: {caveat}"


def _of_grid(prediction: Prediction, dt_s: float | None) -> Iterator[str]:
    grid = prediction.loop.grid
    if prediction.stable and (verdict := judge_stability(prediction, with_margin=False)).stable is not True:
        yield f"this moment is stable, but the scenario as a whole may not be: {verdict.cause}"
    if devices := grid.devices_at_a_limit():
        yield f"these devices touch a limit, so the model holds only for changes away from it: {some(devices)}"
    elif corner := grid.corner_reached(np.eye(len(grid.a)), _TINY_CHANGE):
        yield f"for the smallest change, {corner}, so the model may hold in one direction only"
    if dt_s:
        poles = np.linalg.eigvals(grid.a)
        fastest = poles.imag[-poles.real < _MAX_DAMPING_OF_A_SWING * np.abs(poles)].max(initial=0.0)
        if fastest * dt_s > pi:
            yield (
                f"the grid swings at up to {fastest / tau:.3g} Hz, and a step of {dt_s:.6g} s shows only "
                f"{0.5 / dt_s:.3g} Hz; faster modes get a wrong f_hz and damping_ratio, but the right growth_per_s"
            )
