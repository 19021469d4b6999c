"""The noiseless response of one fleet to the grid events, measured as a run's summary measures it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import tau

import numpy as np

from idroop_rt.analysis.grid_model import TooLarge
from idroop_rt.analysis.limits import Excess, response_excesses
from idroop_rt.analysis.loop import Loop
from idroop_rt.analysis.sampled import SampledLoop
from idroop_rt.common.arrays import Floats
from idroop_rt.common.units import BASE_MVA
from idroop_rt.grid.classical import Collapse
from idroop_rt.grid.system import PowerSystem
from idroop_rt.plan.disturbances import DisturbedGrid
from idroop_rt.plan.plan import Plan
from idroop_rt.results.response import RESPONSE_KEYS, ResponseMeter
from idroop_rt.scenario.events import GridEvent, LoadRamp, PowerStep, Switching

MAX_RESPONSE_VALUES = 10**7


@dataclass(frozen=True)
class Response:
    metrics: dict[str, float]
    excesses: list[Excess]
    nadir_t_s: float


def predict_response(plan: Plan, loop: Loop, last_step: int) -> Response:
    """To the grid events up to ``last_step``. May raise TooLarge or Collapse."""
    if plan.step_count * (loop.machine_count + len(loop.ports)) > MAX_RESPONSE_VALUES:
        raise TooLarge(f"steps × (machines + inverters) is over the limit of {MAX_RESPONSE_VALUES:,}")
    events = [(step, event) for step, event in plan.timeline if isinstance(event, GridEvent) and step <= last_step]
    if not plan.system.is_linear or any(isinstance(event, Switching | LoadRamp) for _, event in events):
        f_hz, p_mw = _stepped_response(plan, loop, events, last_step)
    else:
        f_hz, p_mw = _linear_response(plan, loop, events)
    meter, excesses = ResponseMeter(plan.scenario, f_hz.shape[1]), list[Excess]()
    meter.add(f_hz, p_mw)
    for port, port_mw in zip(loop.ports, p_mw.T, strict=True):
        if port.inverter.entry.has_limits:
            excesses += response_excesses(port, port_mw, plan.scenario.run.step_s)
    return Response({key: getattr(meter, key) or 0.0 for key in RESPONSE_KEYS}, excesses, plan.time_s(meter.nadir_step))


def _linear_response(plan: Plan, loop: Loop, events: Sequence[tuple[int, GridEvent]]) -> tuple[Floats, Floats]:
    """Every machine's frequency and each port's power at each step, from one linear model."""
    assert isinstance(plan.system, PowerSystem)
    total_pu, machine_power_pu = np.zeros(loop.machine_count), {}
    for step, event in events:
        if isinstance(event, PowerStep):
            shares = plan.system.injection_shares([event.bus])[:, 0]
            total_pu = machine_power_pu[step] = total_pu + shares * event.p_mw / BASE_MVA
    omega, p_pu = SampledLoop(loop).respond(machine_power_pu, plan.step_count)
    return plan.network.f_nominal_hz + omega / tau, p_pu * BASE_MVA


def _stepped_response(
    plan: Plan, loop: Loop, events: Sequence[tuple[int, GridEvent]], last_step: int
) -> tuple[Floats, Floats]:
    """The same where no one linear model applies: the run's grid is stepped under the laws' linear forms."""
    events_at = defaultdict(list)
    for step, event in events:
        events_at[step].append(event)
    disturbed = DisturbedGrid(plan, last_step)
    grid = disturbed.grid
    grid.set_ports([port.inverter.bus for port in loop.ports])
    phases, count, nominal_hz = SampledLoop(loop).fleet_phases(), len(plan.system.machines), plan.network.f_nominal_hz
    # The laws are linear, so they can take Hz and give MW if their result is scaled.
    vector, to_mw = np.zeros(phases[0].shape[1]), tau * BASE_MVA
    size = len(vector) - len(loop.ports)
    states, measured_hz = vector[:size], vector[size:]
    f_hz, p_mw = np.full((plan.step_count, count), nominal_hz), np.zeros((plan.step_count, len(loop.ports)))
    for step in range(min(events_at, default=plan.step_count), plan.step_count):
        for event in events_at.get(step, ()):
            disturbed.apply(step, event)
        if disturbed.disturbances.changing:
            disturbed.follow_events(step)
        try:
            now_hz = grid.frequencies_hz()
        except Collapse as collapse:
            raise Collapse(f"at t = {plan.time_s(step):g} s, {collapse}", plan.time_s(step)) from None
        f_hz[step], measured_hz[:] = now_hz[:count], now_hz[count:]
        measured_hz -= nominal_hz
        result = phases[step % len(phases)].dot(vector)
        states[:], p_mw[step] = result[:size], result[size:] * to_mw
        grid.advance(p_mw[step], None)
    return f_hz, p_mw
