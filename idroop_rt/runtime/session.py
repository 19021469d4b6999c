"""One run from start to finish: it creates the parts, steps them, and closes them however the run ends."""

import gc
import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, cast

from threadpoolctl import threadpool_limits

from idroop_rt.common.buses import Bus
from idroop_rt.common.signals import on_stop_signals
from idroop_rt.common.text import plain
from idroop_rt.controller import Controller
from idroop_rt.errors import InputError, RunError
from idroop_rt.plan.plan import Plan
from idroop_rt.plan.simplifications import all_notes
from idroop_rt.results.folder import RunFolder, inputs_to_keep
from idroop_rt.results.recorder import Recorder, Records
from idroop_rt.results.records import LoggedEvent, RunSummary, Status
from idroop_rt.results.result import Result
from idroop_rt.results.summary import backend_keys, check_metric_names, finish_summary, opening_summary, store_summary
from idroop_rt.runtime.advice import deadline_advice
from idroop_rt.runtime.agents.interface import Agents
from idroop_rt.runtime.agents.local import LocalAgents, create_hosted
from idroop_rt.runtime.agents.policy import Policy
from idroop_rt.runtime.clock import AWAKE_BEFORE_TICK_S, Clock, LockstepClock, RealTimeClock, yield_core
from idroop_rt.runtime.cpu.placement import Placement
from idroop_rt.runtime.engine import Engine, SetpointSource
from idroop_rt.runtime.event_printer import LOGGER, EventPrinter
from idroop_rt.runtime.fleet.fleet import Fleet
from idroop_rt.runtime.launch_checks import check_transport, refuse_outside_agents, refuse_unimportable_classes
from idroop_rt.runtime.outcome import Stopped, run_outcome
from idroop_rt.runtime.plant import Plant
from idroop_rt.runtime.server.ctl import CtlHandler
from idroop_rt.runtime.server.observers import Observers
from idroop_rt.runtime.server.server import Access, Server
from idroop_rt.runtime.site_notes import site_notes
from idroop_rt.runtime.stability import RunStability
from idroop_rt.scenario.events import ControlLaw


@dataclass(frozen=True)
class Options:
    out: str | os.PathLike[str] | None = None
    """None means a temporary folder, which lasts as long as the result."""
    overwrite: bool = False
    in_process: bool = False
    launch: bool = True
    thorough_verdict: bool = False
    """Predict stability however long that takes."""
    log_notes: bool = True
    """A study gives its cases' notes once, with its result."""
    controlled: tuple[Bus, ...] = ()
    """The buses whose outside agent is the program that steps the run."""
    access: Access = Access()
    on_progress: Callable[["Session"], None] | None = None


class Session:
    def __init__(self, plan: Plan, options: Options) -> None:
        check_metric_names(plan.scenario)
        self.plan, self.options = plan, options
        self.result: Result | None = None
        self.server: Server | None = None
        self.stop_reason: str | None = None
        self.stopped_twice = False
        self.clock_slips = 0
        self._policy = Policy.of(plan.scenario)
        self._parts = ExitStack()
        self._first_step_s = self._last_step_s = 0.0
        self._closing = False
        self._observers: Observers | None = None
        self._folder_in_use = ExitStack()
        self._ctl_events: list[LoggedEvent] = []
        try:
            self._assemble()
        except BaseException:
            with self._folder_in_use:
                self._parts.close()
            raise

    def _assemble(self) -> None:
        plan = self.plan
        with threadpool_limits(1):
            self.plant = Plant(plan)
        self._stability = self._predict_stability()
        self.source, idle_until = self._make_source()
        self._summary = opening_summary(plan.scenario, plan.network, all_notes(plan))
        self._summary["ignored_dynamics"] = plan.ignored_dynamics
        if self.plant.detailed:
            self._summary = cast(RunSummary, {**self._summary, **backend_keys(self.plant.detailed.backend)})
        if self._stability:
            self._summary = {**self._summary, **self._stability.keys()}
        self._clock, rows_per_s = self._make_clock(idle_until)
        self._recorder = self._open_records(rows_per_s)  # after every other check, so that bad input leaves no folder
        self.engine = Engine(plan, self.plant, self.source, self._clock, self._recorder, self.log)
        self._schedule_events()
        if self.server and isinstance(self.source, Fleet):
            parts = (self.server.agents.protocol, plan, self.plant, self.source, self.engine)
            CtlHandler(*parts, stop=self.stop, waiting_for=self.waiting_for, allow_code=self.options.access.allow_code)
            self._observers = Observers(self.server.agents.protocol, plan, self.plant, self.engine)
        self._start_printing()

    def _open_records(self, rows_per_s: float | None) -> Records:
        plan = self.plan
        inputs = inputs_to_keep(plan.scenario, plan.network, self.options.out)
        self.folder = RunFolder.create(self.options.out, overwrite=self.options.overwrite, inputs=inputs)
        self._folder_in_use.callback(self.folder.release)
        url = self.server.local_url if self.server else None
        self.folder.write_opening(self._summary, plan.scenario, plan.network, url)
        recorder = self._make_recorder(rows_per_s)
        self._parts.callback(recorder.close)
        return recorder

    def _make_recorder(self, rows_per_s: float | None) -> Records:
        return Recorder(self.folder, rows_per_s)

    def _start_printing(self) -> None:
        self._event_printer = EventPrinter(lambda: self.options.on_progress(self) if self.options.on_progress else None)
        self._parts.callback(self._event_printer.close)

    def _predict_stability(self) -> RunStability | None:
        return RunStability(self.plan, thorough=self.options.thorough_verdict, launching=self.options.launch)

    def _make_clock(self, idle_until: Callable[[float], None]) -> tuple[Clock, float | None]:
        """The clock and, in real time, its steps in each second."""
        run = self.plan.scenario.run
        if run.clock == "lockstep":
            return LockstepClock(), None
        awake_s = 0.0 if self._policy.placement == "free" else AWAKE_BEFORE_TICK_S

        def read_and_yield() -> None:
            """An answer that is due only later would else wait until then, and that would count as its round trip."""
            idle_until(0.0)
            yield_core()

        delayed = self.server and any(one.delay_steps or one.jitter_steps for one in self.plan.inverters)
        waiting: dict[str, Any] = {
            "idle_until": idle_until,
            "awake_s": awake_s,
            "spin": read_and_yield if delayed else yield_core,
        }
        clock = RealTimeClock(run.step_s / run.speed, run.catch_up_s, on_slip=self._on_slip, **waiting)
        return clock, run.speed / run.step_s

    def _schedule_events(self) -> None:
        for step, event in self.plan.timeline:
            self.engine.schedule(step, event, "scenario")

    def _make_source(self) -> tuple[SetpointSource, Callable[[float], None]]:
        """The source of setpoints, and what the clock does between ticks."""
        plan, options = self.plan, self.options
        if options.launch:
            plan.notes += site_notes(plan)
        agents = self._make_agents()
        fleet = Fleet(plan, self.plant, agents, self._policy, self.log, all_external=not options.launch)
        return fleet, agents.idle_until

    def _make_agents(self) -> Agents:
        plan, options = self.plan, self.options
        if not options.in_process:
            refuse_unimportable_classes(plan)
            check_transport(plan, on_cluster=bool(options.access.scheduler))
            self.server = Server(options.access, self._policy, self._check_stop, self._parts)
            return self.server.agents
        refuse_outside_agents(plan, launch=options.launch, controlled=options.controlled)
        if options.access != Access():
            raise InputError("an in-process run has no socket, so it takes no address and no keys")
        self._local_agents = LocalAgents(len(plan.inverters), self._check_stop, self._create_controller)
        self._parts.callback(self._local_agents.close)
        return self._local_agents

    def _create_controller(self, law: ControlLaw) -> Controller:
        return create_hosted(law)

    def log(self, kind: str, *, quietly: bool = False, **details: Any) -> None:
        step = self.engine.steps
        event = cast(LoggedEvent, {"step": step, "t_s": self.plan.time_s(step), "kind": kind, **details})
        self._recorder.log(event)
        if details.get("origin") == "ctl":
            self._ctl_events.append(event)
        if self._observers:
            self._observers.announce(event)
        if not quietly:
            self._event_printer.announce(event)

    def _on_slip(self, slip_s: float) -> None:
        self.clock_slips += 1
        self.log("clock_slip", slip_s=slip_s)

    def waiting_for(self) -> list[Bus]:
        """The buses whose agents hold up the run. Any thread may ask."""
        return self.server.agents.waiting_for() if self.server else []

    def stop(self, reason: str) -> None:
        """End the run at its next safe point."""
        self.stop_reason = reason

    def _check_stop(self) -> None:
        if self.stop_reason is not None:
            raise Stopped(self.stop_reason)

    def _on_signal(self) -> None:
        # The loop stops at its next safe point. An in-process controller may never reach one.
        self.stopped_twice = self.stop_reason is not None
        at_once = self.options.in_process or self.stopped_twice
        self.stop_reason = "stopped by a signal"
        if at_once and not self._closing:
            raise Stopped(self.stop_reason)

    def start(self) -> None:
        notes = self.plan.notes if self.options.log_notes else []
        for note in [*(self._stability.warnings if self._stability else []), *notes]:
            LOGGER.warning("%s", plain(note))
        for bus, law in self.plan.laws():
            if self.server and (law.external or not self.options.launch) and bus not in self.options.controlled:
                command = self.server.command_for(bus, law)
                LOGGER.warning("bus %s takes an outside agent: %s", plain(bus), plain(command))
        self.source.start()
        self._start_timing()

    def _start_timing(self) -> None:
        self._first_step_s = self._last_step_s = time.perf_counter()

    def advance(self, step_count: int) -> None:
        engine = self.engine
        try:
            for _ in range(min(step_count, self.plan.step_count - engine.steps)):
                if self.stop_reason is not None:
                    raise Stopped(self.stop_reason)
                engine.step()
        finally:
            self._last_step_s = time.perf_counter()

    def run(self) -> Result:
        """Run to the end. How it ended is in the result, not in an exception."""
        with on_stop_signals(self._on_signal):
            try:
                try:
                    with threadpool_limits(1), _gc_frozen():
                        self.start()
                        with self._cpu_placement():
                            self.advance(self.plan.step_count)
                finally:
                    self._closing = True
            except (RunError, Stopped) as error:
                return self.close(error)
            except BaseException as error:
                self.close(error)
                raise
            return self.close()

    def _cpu_placement(self) -> AbstractContextManager[object]:
        if self.server is None:
            return nullcontext()
        placement = Placement(
            self._policy.placement,
            self._policy.lockstep,
            lambda: (self.engine.steps, self.source.missed_steps),
            self.server.agents.local_pids,
        )
        return closing(placement)

    def close(self, error: BaseException | None = None) -> Result:
        if self.result is not None:
            return self.result
        with self._folder_in_use:
            self.result = self._store(self._finish(error))
        return self.result

    def _store(self, summary: RunSummary) -> Result:
        summary = finish_summary(self.folder, self.plan.scenario, summary)
        if self.server:
            here = self.options.launch and not self.options.access.scheduler
            faults = any(event["kind"] in ("freeze_agent", "cut_link") for event in self._ctl_events)
            summary["advice"] = deadline_advice(self.plan.scenario, summary, launched_here=here, had_faults=faults)
        return Result(self.folder, store_summary(self.folder, summary))

    def _finish(self, error: BaseException | None) -> RunSummary:
        status, reason = self._outcome(error)
        try:
            metrics = self._metrics()
            if self.server:
                self.server.agents.close(f"the run has ended: {reason or status}")
            self.log("run_ended", status=status, reason=reason)
            if self._observers:
                self._observers.close(f"the run has ended: {reason or status}")
        finally:
            self._parts.close()
        if self._recorder.failure and status != "failed":
            status, reason = "failed", self._recorder.failure
        summary = cast(RunSummary, {**self._summary, "status": status, "reason": reason, "finished": True, **metrics})
        if self._stability:
            disturbed = any(summary[key] for key in ("saturated_steps", "missed_steps"))
            has_inputs = bool(self.plant.inputs_mw)
            if self.plant.collapse:
                self._stability.note_collapse(self.plant.collapse)
            stability = self._stability.closing_keys(
                self._ctl_events, has_inputs=has_inputs, as_predicted=not disturbed
            )
            summary = {**summary, **stability}
        return summary

    def _outcome(self, error: BaseException | None) -> tuple[Status, str | None]:
        return run_outcome(error, self.plan, self.engine.steps)

    def _metrics(self) -> dict[str, Any]:
        metrics: dict[str, Any] = {
            "loop_wall_s": self._last_step_s - self._first_step_s,
            "clock_slips": self.clock_slips,
            **self.source.metrics(),
            "saturated_steps": self.plant.hardware.saturated_steps,
        }
        metrics["agents"] = [
            agent | self.plant.hardware.metrics(index) for index, agent in enumerate(metrics["agents"])
        ]
        if self.plant.detailed and (low := self.plant.detailed.low_voltage_note()):
            metrics |= {"low_voltage": low, "notes": [*self._summary["notes"], low]}
        if self.server:
            metrics |= self.server.metrics()
        if isinstance(self._clock, RealTimeClock):
            lateness = self._clock.lateness
            metrics |= lateness.metrics("tick_lateness") | {"tick_lateness_histogram": lateness.bins()}
        return metrics


@contextmanager
def _gc_frozen() -> Iterator[None]:
    """A full collection would walk every imported library, which takes many steps' time."""
    was_unfrozen = not gc.get_freeze_count()
    if was_unfrozen:
        gc.freeze()
    try:
        yield
    finally:
        if was_unfrozen:
            gc.unfreeze()
