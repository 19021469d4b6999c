"""Running the grid again from a run's recorded setpoints and events."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from math import nan
from pathlib import Path
from typing import Any, cast

import numpy as np

from idroop_rt.common.buses import Bus, bus_label
from idroop_rt.common.quantities import Command, Measurement
from idroop_rt.errors import InputError, error_context
from idroop_rt.plan.plan import Plan
from idroop_rt.results.flags import STABILITY_KEYS
from idroop_rt.results.folder import RunFolder
from idroop_rt.results.records import RunSummary, Status
from idroop_rt.results.result import Result, trace_of
from idroop_rt.results.summary import LOOP_METRICS
from idroop_rt.results.trace import ANSWERED, INPUT, MEASURED, SETPOINT, segment_blocks, trace_columns
from idroop_rt.runtime.clock import Clock, LockstepClock
from idroop_rt.runtime.engine import SetpointSource, SourceMetrics
from idroop_rt.runtime.session import Options, Session
from idroop_rt.runtime.stability import logged_event, stored_plan
from idroop_rt.scenario.events import AgentEvent
from idroop_rt.scenario.schema import Scenario

_MEASURED_AGAIN = ("loop_wall_s", "saturated_steps")
_INHERITED = (
    "scenario",
    *(key for key in LOOP_METRICS if key not in _MEASURED_AGAIN),
    "bad_messages",
    "agents",
    "degraded",
)
_INHERITED_IF_PRESENT = (
    "tick_lateness_histogram",
    "bad_messages_by_code",
    *STABILITY_KEYS,
    "delay_margin_s",
    "tolerates_any_delay",
)


def recorded_plan(original: Result, *, allow_code: bool = False) -> Plan:
    """From the folder alone: no network file is read and no controller is imported. Refuses a damaged folder."""
    folder, summary = RunFolder(original.path), original.summary
    for key in (*_INHERITED, "steps", "reason", "versions"):
        if key not in summary or (key == "steps" and type(summary["steps"]) is not int):
            raise _damaged(folder.summary_file, f"'{key}' is missing or invalid")
    plan = stored_plan(folder, _with_recorded_backend(original), allow_code=allow_code)
    if summary["steps"] > plan.step_count:
        raise _damaged(folder.scenario_file, "run.duration_s is shorter than the trace")
    _check_events(original, folder.events_file)
    _check_trace(original, plan)
    return plan


def _with_recorded_backend(original: Result) -> Scenario:
    """The two round differently. "auto" is numba wherever that is installed."""
    recorded = original.summary.get("backend")
    if recorded is None:
        return original.scenario
    return original.scenario.with_overrides({"grid.backend": "auto" if recorded == "numba" else "numpy"})


def backend_change(original: RunSummary, replayed: RunSummary) -> str | None:
    before, now = original.get("backend"), replayed.get("backend")
    if before == now:
        return None
    return (
        f"the original was stepped by {before}, which is not installed here; "
        f"{now} rounds differently, so the last digits may differ"
    )


def _damaged(file: Path, how: str) -> InputError:
    return InputError(f"{file} is damaged or was edited: {how}; use an untouched copy of the run folder")


def _check_events(original: Result, file: Path) -> None:
    kind = None
    for line, event in enumerate(original.events(), 1):
        if not (isinstance(event, dict) and type(event.get("step")) is int and {"t_s", "kind"} <= event.keys()):
            raise _damaged(file, f"line {line} needs 'step', 't_s' and 'kind'")
        kind = event["kind"]
    # A run that was killed, or that failed on a full disk, could not write its last line.
    if kind != "run_ended" and original.summary["finished"] and original.status != "failed":
        raise _damaged(file, "its end is missing")


def _check_trace(original: Result, plan: Plan) -> None:
    trace, known = trace_of(original), [inverter.bus for inverter in plan.inverters]
    for file, columns in trace.segments:
        inverters, inputs = _buses(columns, SETPOINT), _buses(columns, INPUT)
        if (
            columns != trace_columns(plan.system.machine_buses, inverters, inputs, plan.recorded_buses)
            or inverters[: len(known)] != known
            or not {*inverters, *inputs} <= set(plan.network.buses)
        ):
            raise _damaged(original.path, f"the columns of {file.name} do not match scenario.toml and network.npz")
        known = inverters
    for block in trace.blocks(trace.named("t_s", ANSWERED)):  # which also counts the rows
        if not np.isfinite(block).all():
            raise _damaged(original.path, "a time or a step in the trace is not a number")


class Recording:
    """Implements ``SetpointSource``. Measurements are taken again, so that they are checked too."""

    def __init__(self, summary: RunSummary) -> None:
        self.command: Command[float] = Command([])
        self.answered_step: list[int] = []
        self.recorded_hz: list[float] = []
        self.missed_steps = 0
        self._summary = summary

    def start(self) -> None:
        """There are no agents to wait for."""

    def adopt_new_inverters(self) -> None:
        """The next row has their columns."""

    def apply(self, step: int, event: AgentEvent) -> None:
        """Its effect is in the setpoints."""

    def exchange(self, step: int, measurement: Measurement, deadline_s: float | None) -> None:
        measurement.keep_only(row for row, f_hz in enumerate(self.recorded_hz) if f_hz == f_hz)

    def metrics(self) -> SourceMetrics:
        """The original's, so that the replay of a degraded run is marked as degraded too."""
        keys = [key for key in (*_INHERITED, *_INHERITED_IF_PRESENT) if key in self._summary]
        return cast(SourceMetrics, {key: self._summary.get(key) for key in keys})


class Replay(Session):
    def __init__(self, original: Result, options: Options, *, allow_code: bool = False) -> None:
        if options.out is not None and Path(options.out).resolve() == original.path.resolve():
            raise InputError("a replay cannot be written to the folder that it replays; choose another with `out`")
        self._original = original
        self._recording = Recording(original.summary)
        plan = recorded_plan(original, allow_code=allow_code)
        events = original.events()
        with error_context(RunFolder(original.path).events_file):
            self._events = [(event, logged_event(event, plan) if "origin" in event else None) for event in events]
        super().__init__(plan, options)

    def _predict_stability(self) -> None:
        """That would load controllers. The verdict is the original's."""

    def _make_source(self) -> tuple[SetpointSource, Callable[[float], None]]:
        return self._recording, lambda time_s: None

    def _make_clock(self, idle_until: Callable[[float], None]) -> tuple[Clock, float | None]:
        return LockstepClock(), None

    def _schedule_events(self) -> None:
        """The log, not the scenario: it also has what ``ctl`` did, and the order in which it all acted."""
        for logged, event in self._events:
            if event is not None:
                self.engine.schedule(logged["step"], event, logged["origin"])
            elif logged["kind"] != "run_ended":
                details: dict[str, Any] = {key: value for key, value in logged.items() if key not in ("step", "t_s")}
                self.engine.timers.add(logged["step"], partial(self.log, quietly=True, **details))

    def start(self) -> None:
        self._start_timing()

    def advance(self, step_count: int) -> None:
        recording, remaining = self._recording, self._original.summary["steps"]
        for file, columns in trace_of(self._original).segments:
            inverters, inputs = _buses(columns, SETPOINT), _buses(columns, INPUT)
            for bus in inverters:
                self.engine.add_inverter(bus)
            if inputs:  # the columns exist even if the run ended before their first row
                self.engine.set_inputs({bus: self.plant.inputs_mw.get(bus, 0.0) for bus in inputs})
            wanted = [f"{prefix}{bus}" for prefix in (SETPOINT, MEASURED, ANSWERED) for bus in inverters]
            count = len(inverters)
            for block in segment_blocks(file, ["t_s", *wanted, *(f"{INPUT}{bus}" for bus in inputs)]):
                for row in block[:remaining, 1:].tolist():  # a live run may have grown since it was opened
                    recording.command.p_mw, recording.recorded_hz = row[:count], row[count : 2 * count]
                    recording.answered_step = [int(step) for step in row[2 * count : 3 * count]]
                    if inputs:
                        self.engine.set_inputs(dict(zip(inputs, row[3 * count :], strict=True)))
                    super().advance(1)
                remaining = max(0, remaining - len(block))
        self.engine.timers.run_due(self.engine.steps)  # the step that ended the run has events, but no row
        if self._original.status == "diverged":
            self.plant.measure(self.plan.time_s(self.engine.steps))

    def _outcome(self, error: BaseException | None) -> tuple[Status, str | None]:
        """Having replayed all that there is, it ends as the original did."""
        if error is None:
            return self._original.status, self._original.summary["reason"]
        return super()._outcome(error)

    def _metrics(self) -> dict[str, Any]:
        metrics = super()._metrics() | {"replay_of": str(self._original.path)}
        if change := backend_change(self._original.summary, self._summary):
            metrics["notes"] = [*metrics.get("notes", self._summary["notes"]), change]
        return metrics


def _buses(columns: list[str], prefix: str) -> list[Bus]:
    return [bus_label(name.removeprefix(prefix)) for name in columns if name.startswith(prefix)]


@dataclass(frozen=True)
class Difference:
    step: int
    column: str
    original: float
    replayed: float


def first_difference(original: Result, replayed: Result) -> Difference | None:
    """Compares bits, in every column."""
    columns = trace_of(original).columns
    ours, theirs = (
        (row for block in trace_of(result).blocks(columns) for row in np.ascontiguousarray(block))
        for result in (original, replayed)
    )
    pairs = zip_longest(ours, theirs, fillvalue=np.full(len(columns), nan))
    for step, (before, after) in zip(range(original.summary["steps"]), pairs, strict=False):
        if before.tobytes() != after.tobytes():
            index = int(np.argmax(before.view(np.uint64) != after.view(np.uint64)))
            return Difference(step, columns[index], float(before[index]), float(after[index]))
    return None
