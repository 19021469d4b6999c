"""Feeding one bus's recorded measurements to a controller, and comparing its answers with the recorded ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Any

from idroop_rt.common.buses import Bus
from idroop_rt.common.nesting import check_nesting
from idroop_rt.common.quantities import Measurement
from idroop_rt.errors import InputError, RunError, list_choices
from idroop_rt.plan.plan import MAX_DELAY_STEPS
from idroop_rt.plugins.host import ControllerHost, describe_failure
from idroop_rt.plugins.own_process import hosted_controller
from idroop_rt.replay.grid import recorded_plan
from idroop_rt.results.result import Result, trace_of
from idroop_rt.results.trace import ANSWERED, MEASURED, SETPOINT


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
    allow_code: bool = False,
) -> Regression:
    """Wherever an agent started at the bus, a fresh controller does. Only answers that acted were recorded."""
    check_nesting({"params": params})
    plan = recorded_plan(original, allow_code=allow_code)
    trace = trace_of(original)
    if f"{SETPOINT}{bus}" not in trace.columns:
        buses = [column.removeprefix(SETPOINT) for column in trace.named(SETPOINT)]
        raise InputError(f"the run has no inverter at bus {bus}; {list_choices(buses)}")
    site = next((one for one in plan.inverters if one.bus == bus), plan.inverter_at(bus)).site
    starts = {one["step"]: one for one in original.events() if one["kind"] == "agent_started" and one.get("bus") == bus}
    hosted_controller(name, params)  # a wrong name or parameter is refused even if no agent ever started
    found, answers = Regression(), dict[int, float | RunError]()
    host: ControllerHost | None = None
    failure: RunError | None = None
    columns = ["t_s", *(f"{prefix}{bus}" for prefix in (MEASURED, SETPOINT, ANSWERED))]
    rows = (row for block in trace.blocks(columns) for row in block.tolist())
    try:
        for step, (t_s, f_hz, recorded_mw, answered_step) in enumerate(rows):
            if step in starts:
                if host:
                    host.stop()
                host = ControllerHost.of(hosted_controller(name, params))
                failure = None if host.start(site) else _failure(host, t_s)
                host.take_over(starts[step].get("applied_p_mw"))
            if host and f_hz == f_hz and t_s < to_s:  # NaN marks a measurement that was not sent
                (p_mw,) = host.update(Measurement([t_s], [f_hz])).p_mw
                answers[step] = p_mw if p_mw is not None else (failure := failure or _failure(host, t_s))
            answers.pop(step - MAX_DELAY_STEPS - 1, None)
            answer = answers.pop(int(answered_step), None)
            if answer is not None and (asked_s := plan.time_s(int(answered_step))) >= from_s:
                if isinstance(answer, RunError):  # only here, since the recorded agent may have failed alike
                    raise answer
                _compare(found, asked_s, recorded_mw, answer, tolerance_mw)
    finally:
        if host:
            host.stop()
    if not found.compared:
        raise InputError(f"the run recorded no answers from bus {bus} in that time range, so nothing can be compared")
    return found


def _failure(host: ControllerHost, t_s: float) -> RunError:
    assert host.error is not None
    return RunError("at t = {:g} s {}\n{}".format(t_s, *describe_failure(host.error)).rstrip())


def _compare(found: Regression, t_s: float, recorded_mw: float, answer_mw: float, tolerance_mw: float) -> None:
    difference_mw = abs(answer_mw - recorded_mw)
    found.compared += 1
    found.largest_difference_mw = max(found.largest_difference_mw, difference_mw)
    if not difference_mw <= tolerance_mw:
        found.differing += 1
        found.first_difference = found.first_difference or {"t_s": t_s, "recorded_mw": recorded_mw, "p_mw": answer_mw}
