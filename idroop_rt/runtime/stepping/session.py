"""A session that a program steps."""

from copy import copy
from dataclasses import dataclass, field
from functools import partial

from pydantic import BaseModel

from idroop_rt.analysis.forms import is_built_in
from idroop_rt.analysis.stability import Stability
from idroop_rt.common.buses import Bus
from idroop_rt.common.histogram import Histogram
from idroop_rt.common.saved_state import Restore, save_state
from idroop_rt.controller import Controller, Site
from idroop_rt.errors import InputError, RunError, some
from idroop_rt.network.outages import Outages
from idroop_rt.plan.plan import Inverter, Plan
from idroop_rt.results.recorder import Records
from idroop_rt.results.records import RunSummary
from idroop_rt.results.result import Result, trace_of
from idroop_rt.runtime.agents.interface import Agents
from idroop_rt.runtime.agents.local import create_hosted
from idroop_rt.runtime.agents.policy import Policy
from idroop_rt.runtime.clock import LockstepClock, RealTimeClock
from idroop_rt.runtime.fleet.fleet import Fleet
from idroop_rt.runtime.session import Options, Session
from idroop_rt.runtime.stability import RunStability
from idroop_rt.runtime.stepping.controlled import ControlledAgents
from idroop_rt.runtime.stepping.history import History, NoHistory
from idroop_rt.runtime.stepping.repeated_controller import RepeatedController
from idroop_rt.runtime.stepping.unrecorded import UnrecordedResult
from idroop_rt.scenario.events import ControlLaw
from idroop_rt.scenario.schema import Scenario

# These never change in a run, or they describe the wall clock and not the simulation.
_NOT_SAVED = (Session, Plan, Inverter, Site, BaseModel, Policy, Outages, NoHistory)
_WALL_CLOCK = (LockstepClock, RealTimeClock, Histogram)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A saved moment of one ``Simulation``. It lives in memory, and can be restored any number of times."""

    t_s: float
    """The time of the step that comes next."""
    _owner: object = field(repr=False)
    _restore: Restore = field(repr=False)
    _seed: int = field(repr=False)

    def __reduce__(self) -> str:
        raise TypeError("a snapshot cannot be copied or stored, since it belongs to a Simulation in this process")


class SteppedSession(Session):
    def __init__(self, plan: Plan, options: Options, *, record: bool) -> None:
        self.setpoint_mw: dict[Bus, float] = {}
        self._record, self._seed = record, plan.scenario.run.seed
        super().__init__(plan, options)
        self._predicted = copy(self._stability)

    def _predict_stability(self) -> RunStability | None:
        stability = super()._predict_stability() if self._record else None
        if stability and self.options.controlled:
            stability.verdict = Stability(None, f"a program controls bus {some(self.options.controlled)}, with any law")
        return stability

    def _make_agents(self) -> Agents:
        agents = super()._make_agents()
        if self.options.controlled:
            agents = ControlledAgents(agents, self.plan, self.options.controlled)
            self.setpoint_mw = agents.setpoint_mw
        return agents

    def _create_controller(self, law: ControlLaw) -> Controller:
        return create_hosted(law) if is_built_in(law) else RepeatedController(partial(create_hosted, law))

    def _open_records(self, rows_per_s: float | None) -> Records:
        return super()._open_records(rows_per_s) if self._record else NoHistory()

    def _make_recorder(self, rows_per_s: float | None) -> Records:
        return History(self.folder, rows_per_s)

    def snapshot(self) -> Snapshot:
        restore = save_state([self.engine], _NOT_SAVED + _WALL_CLOCK)
        return Snapshot(self.plan.time_s(self.engine.steps), self.engine, restore, self._seed)

    def check_owns(self, snapshot: Snapshot) -> None:
        if not isinstance(snapshot, Snapshot) or snapshot._owner is not self.engine:
            raise InputError("restore takes a snapshot that this same Simulation has made")

    def restore(self, snapshot: Snapshot, seed: int | None = None) -> None:
        """A ``seed`` is only for the snapshot of t = 0."""
        if self.result is not None:
            self._reopen(self.result)
        if isinstance(history := self._recorder, History):
            history.move_to_memory()
            if history.failure:
                raise RunError(history.failure)
        self._local_agents.close()
        snapshot._restore()
        self._seed = snapshot._seed if seed is None else seed
        if self._seed != snapshot._seed:
            assert isinstance(self.source, Fleet)
            self.plant.reseed(self._seed)
            self.source.reseed(self._seed)
        if isinstance(self._clock, RealTimeClock):
            self._clock.restart()
        if not self.engine.steps:
            self.clock_slips = 0
            self._start_timing()

    def _reopen(self, result: Result) -> None:
        """After a step has failed, which closed the run."""
        if self._record:
            trace_of(result)  # raises if another run has taken the folder since
            self.folder.reclaim()
            self._folder_in_use.callback(self.folder.release)
            self.folder.write_opening(self._summary, self.plan.scenario, self.plan.network, None)
        self.result, self._stability = None, copy(self._predicted)
        self._parts.callback(self._local_agents.close)
        self._parts.callback(self._recorder.close)
        self._start_printing()

    def _scenario_as_run(self) -> Scenario:
        scenario = self.plan.scenario
        return scenario if self._seed == scenario.run.seed else scenario.with_overrides({"run.seed": self._seed})

    def _store(self, summary: RunSummary) -> Result:
        if not self._record:
            return UnrecordedResult(self._scenario_as_run(), summary | {"steps": self.engine.steps})
        if (scenario := self._scenario_as_run()) is not self.plan.scenario:
            self.folder.write_scenario(scenario)
        return super()._store(summary)
