"""Feeding one bus's recorded measurements to a controller, and comparing its answers with the recorded ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

from idroop_rt.buses import Bus
from idroop_rt.controller import Controller
from idroop_rt.errors import InputError, RunError, list_choices
from idroop_rt.hosting import as_setpoint, describe_failure, stop_controller
from idroop_rt.plan import MOST_DELAY_STEPS
from idroop_rt.plugins import create_controller
from idroop_rt.results.result import Result, trace_of
from idroop_rt.results.trace import ANSWERED, MEASURED, SETPOINT
from idroop_rt.runtime.replay import recorded_plan


@dataclass
class Regression:
    compared: int = 0
    differing: int = 0
    largest_difference_mw: float = 0.0
    first_difference: dict[str, float] | None = None


def replay_controller(
    original: Result,
    bus: Bus,
    name: str,
    params: Mapping[str, Any],
    *,
    tolerance_mw: float = 0.0,
    from_s: float = 0.0,
    to_s: float = inf,
) -> Regression:
    """Wherever an agent started at the bus, a fresh controller does. Only answers that acted were recorded."""
    trace, plan = trace_of(original), recorded_plan(original)
    if f"{SETPOINT}{bus}" not in trace.columns:
        buses = [column.removeprefix(SETPOINT) for column in trace.named(SETPOINT)]
        raise InputError(f"the run has no inverter at bus {bus}; {list_choices(buses)}")
    site = next((one for one in plan.inverters if one.bus == bus), plan.inverter_at(bus)).site
    starts = {one["step"]: one for one in original.events() if one["kind"] == "agent_started" and one["bus"] == bus}
    create_controller(name, params)
    found, answers_mw = Regression(), dict[int, float]()
    controller: Controller | None = None
    applied_mw, t_s = None, 0.0
    columns = ["t_s", *(f"{prefix}{bus}" for prefix in (MEASURED, SETPOINT, ANSWERED))]
    rows = (row for block in trace.blocks(columns) for row in block.tolist())
    try:
        for step, (t_s, f_hz, recorded_mw, answered_step) in enumerate(rows):
            try:
                if step in starts:
                    if controller:
                        stop_controller(controller)
                    controller, applied_mw = create_controller(name, params), starts[step].get("applied_p_mw")
                    controller.site = site
                    controller.start()
                if controller and f_hz == f_hz:  # NaN marks a measurement that was not sent
                    if applied_mw is not None:
                        controller.take_over(f_hz, applied_mw)
                    answers_mw[step], applied_mw = as_setpoint(controller.update(t_s, f_hz)), None
            except (Exception, SystemExit) as error:
                raise RunError("at t = {:g} s {}\n{}".format(t_s, *describe_failure(error)).rstrip()) from None
            answers_mw.pop(step - MOST_DELAY_STEPS - 1, None)
            answer_mw = answers_mw.pop(int(answered_step), None)
            if answer_mw is not None and from_s <= (asked_s := plan.time_s(int(answered_step))) < to_s:
                _tally(found, asked_s, recorded_mw, answer_mw, tolerance_mw)
    finally:
        if controller:
            stop_controller(controller)
    if not found.compared:
        raise InputError(f"the run has no answers from bus {bus} to compare with, in that time")
    return found


def _tally(found: Regression, t_s: float, recorded_mw: float, answer_mw: float, tolerance_mw: float) -> None:
    difference_mw = abs(answer_mw - recorded_mw)
    found.compared += 1
    found.largest_difference_mw = max(found.largest_difference_mw, difference_mw)
    if not difference_mw <= tolerance_mw:
        found.differing += 1
        found.first_difference = found.first_difference or {"t_s": t_s, "recorded_mw": recorded_mw, "p_mw": answer_mw}
