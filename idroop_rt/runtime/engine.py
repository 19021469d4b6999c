"""The one step loop. Clocks, and sources of setpoints, plug into it."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Protocol

from idroop_rt.common.buses import Bus
from idroop_rt.common.quantities import Command, Measurement
from idroop_rt.plan.plan import Plan
from idroop_rt.protocol.message_types import AgentStatus
from idroop_rt.results.recorder import Records
from idroop_rt.results.records import RoundTrips
from idroop_rt.results.trace import trace_columns
from idroop_rt.runtime.clock import Clock
from idroop_rt.runtime.plant import Plant
from idroop_rt.runtime.timers import Timers
from idroop_rt.scenario.events import AgentEvent, AnyEvent


class Log(Protocol):
    def __call__(self, kind: str, **details: Any) -> None: ...


class SourceMetrics(RoundTrips):
    missed_steps: int
    lost_answers: int
    agent_failures: int
    agents: list[AgentStatus]
    """Each also has its own ``RoundTrips``."""


class SetpointSource(Protocol):
    """After ``exchange``, ``command`` and ``answered_step`` have one row for each inverter."""

    command: Command[float]
    answered_step: list[int]
    missed_steps: int

    def start(self) -> None: ...

    def adopt_new_inverters(self) -> None: ...

    def apply(self, step: int, event: AgentEvent) -> None: ...

    def exchange(self, step: int, measurement: Measurement, deadline_s: float | None) -> None:
        """Update ``command``, and keep only the rows of ``measurement`` that were sent."""

    def metrics(self) -> SourceMetrics: ...


class Engine:
    def __init__(
        self, plan: Plan, plant: Plant, source: SetpointSource, clock: Clock, recorder: Records, log: Log
    ) -> None:
        self.steps = 0
        self.machine_hz = [plan.network.f_nominal_hz] * len(plant.machine_buses)
        self.timers = Timers()
        self._plan, self._plant, self._source, self._clock = plan, plant, source, clock
        self._recorder, self._log = recorder, log
        self._changing = self._has_begun = False
        self._t_s = 0.0
        self._deadline_s: float | None = None
        self._name_columns()

    def begin_step(self) -> None:
        """Wait until the step is due, apply its events and read the sensors. A second call does nothing."""
        if not self._has_begun:
            step = self.steps
            self._deadline_s = self._clock.tick(step)
            if step >= self.timers.next_step:
                self.timers.run_due(step)
            self._t_s = self._plan.time_s(step)
            self.machine_hz = self._plant.measure(self._t_s)
            self._has_begun = True

    def step(self) -> None:
        self.begin_step()
        step, plant, source = self.steps, self._plant, self._source
        measurement, command = plant.measurement, source.command
        source.exchange(step, measurement, self._deadline_s)
        plant.advance(command)
        row = [self._t_s, *self.machine_hz, *plant.applied_mw, *command.p_mw, *measurement.f_hz, *source.answered_step]
        if plant.inputs_mw or plant.voltages:
            row += [*plant.inputs_mw.values(), *plant.voltages]
        self._recorder.write_row(row)
        self.steps, self._has_begun = step + 1, False

    def schedule(self, step: int, event: AnyEvent, origin: str) -> None:
        """A step that has begun, or passed, means the next one."""
        self.timers.add(step, partial(self.apply, event, origin))

    def apply(self, event: AnyEvent, origin: str) -> None:
        """Only from a timer."""
        self._log(origin=origin, **event.model_dump(exclude={"at_s"}, exclude_none=True))
        if isinstance(event, AgentEvent):
            self._source.apply(self.steps, event)
        else:
            self._plant.apply(self.steps, event)
            if not self._changing:
                self._await_changes()

    def _await_changes(self) -> None:
        self._changing = self._plant.disturbances.changing
        if self._changing:
            self.timers.add(self.steps + 1, self._follow_events)

    def _follow_events(self) -> None:
        self._plant.follow_events(self.steps)
        self._await_changes()

    def add_inverter(self, bus: Bus) -> None:
        """Only between steps."""
        if bus not in self._plant.inverter_index:
            self._plant.add_inverters([self._plan.inverter_at(bus)])
            self._source.adopt_new_inverters()
            self._name_columns()

    def set_inputs(self, p_mw: Mapping[Bus, float]) -> None:
        """They act from the step that is next to end."""
        known = len(self._plant.inputs_mw)
        self._plant.set_inputs(p_mw)
        if self._has_begun:
            self._plant.measure_voltages(self._t_s)  # unlike a frequency, a voltage follows an injection at once
        if len(self._plant.inputs_mw) != known:
            self._name_columns()

    def _name_columns(self) -> None:
        plant = self._plant
        self._recorder.begin_segment(
            trace_columns(plant.machine_buses, list(plant.inverter_index), list(plant.inputs_mw), plant.recorded_buses)
        )
