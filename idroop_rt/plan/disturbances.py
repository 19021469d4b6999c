"""What grid events do to a grid, for a run and for its prediction alike."""

from collections.abc import Mapping
from math import inf
from typing import TYPE_CHECKING, Any

from idroop_rt.common.buses import Bus
from idroop_rt.grid.ac import AcGrid
from idroop_rt.grid.base import Grid
from idroop_rt.grid.linear import LinearGrid
from idroop_rt.grid.system import PowerSystem
from idroop_rt.network.outages import Outages
from idroop_rt.plan.plan import Plan, outages_after, pll_of
from idroop_rt.playback.grid import PlaybackGrid, playback_grid
from idroop_rt.scenario.events import BusFault, GridEvent, LoadRamp, PowerStep, Switching

if TYPE_CHECKING:
    from idroop_rt.grid.detailed.grid import DetailedGrid


def make_grid(plan: Plan) -> "Grid | PlaybackGrid | DetailedGrid":
    system, step_s = plan.system, plan.scenario.run.step_s
    if plan.scenario.playback:
        return playback_grid(plan.scenario, plan.network)
    disturbed = [event.bus for _, event in plan.timeline if isinstance(event, PowerStep | LoadRamp)]
    if isinstance(system, PowerSystem):
        return AcGrid(system, step_s, disturbed) if system.ac else LinearGrid(system, step_s)
    from idroop_rt.grid.detailed.grid import DetailedGrid, choose_backend

    plls = {inverter.bus: pll_of(inverter.entry) for inverter in plan.inverters}
    return DetailedGrid(system, step_s, choose_backend(plan.scenario.grid.backend), plls, disturbed)


class Disturbances:
    """The sum of the grid events so far. Ramps stand still from ``last_step`` on."""

    def __init__(self, plan: Plan, last_step: float = inf) -> None:
        self.outages = Outages()
        self._plan, self._last_step = plan, last_step
        self._steps_mw: dict[Bus, float] = {}
        self._ramps: list[tuple[int, int, LoadRamp]] = []
        self._faults: list[tuple[int, BusFault]] = []

    @classmethod
    def up_to(cls, plan: Plan, last_step: int) -> "Disturbances":
        disturbances = cls(plan, last_step)
        for step, event in plan.timeline:
            if isinstance(event, GridEvent) and step <= last_step:
                disturbances.add(step, event)
        return disturbances

    @property
    def changing(self) -> bool:
        """Whether a ramp or a fault is under way."""
        return bool(self._ramps or self._faults)

    def add(self, step: int, event: GridEvent) -> None:
        if isinstance(event, Switching):
            self.outages = outages_after(self._plan.network, self.outages, event)
        elif isinstance(event, PowerStep):
            self._steps_mw[event.bus] = self._steps_mw.get(event.bus, 0.0) + event.p_mw
        elif isinstance(event, LoadRamp):
            self._steps_mw.setdefault(event.bus, 0.0)
            self._ramps.append((step, max(1, self._plan.steps_in(event.duration_s)), event))
        elif isinstance(event, BusFault):
            self._faults.append((step + self._plan.steps_in(event.duration_s), event))

    def faults(self, step: int) -> tuple[tuple[int, complex], ...]:
        """The node and the admittance of each that is on over this step. The steps asked for must not go back."""
        self._faults = [(end, fault) for end, fault in self._faults if step < end]
        return tuple((self._plan.network.node(fault.bus), fault.admittance_pu) for _, fault in self._faults)

    def injections_mw(self, step: int) -> Mapping[Bus, float]:
        """Over this step, in which a ramp holds its mean. The steps asked for must not go back."""
        now = min(step + 0.5, self._last_step)
        for start, length, ramp in self._ramps:
            if now >= start + length:
                self._steps_mw[ramp.bus] += ramp.p_mw
        self._ramps = [(start, length, ramp) for start, length, ramp in self._ramps if now < start + length]
        total_mw = dict(self._steps_mw)
        for start, length, ramp in self._ramps:
            total_mw[ramp.bus] += ramp.p_mw * (now - start) / length
        return total_mw


class DisturbedGrid:
    """A plan's grid, with the events and the outside injections that act on it."""

    def __init__(self, plan: Plan, last_step: float = inf) -> None:
        self.grid, self.disturbances = make_grid(plan), Disturbances(plan, last_step)
        self.detailed = None if isinstance(self.grid, Grid | PlaybackGrid) else self.grid
        self.inputs_mw: dict[Bus, float] = {}
        """Injections set by a program that embeds the run."""
        self._plan = plan
        self._events_mw: Mapping[Bus, float] = {}

    def apply(self, step: int, event: GridEvent) -> None:
        self.disturbances.add(step, event)
        if isinstance(event, Switching) and not isinstance(self.grid, PlaybackGrid):
            system: Any = self._plan.system.under(self.disturbances.outages)  # of the kind that made the grid
            self.grid.switch_to(system)
        else:
            self.follow_events(step)

    def follow_events(self, step: int) -> None:
        """Needed at every step for as long as a ramp or a fault lasts."""
        if self.detailed:
            self.detailed.set_faults(self.disturbances.faults(step))
        self._events_mw = self.disturbances.injections_mw(step)
        self._update_disturbances()

    def set_inputs(self, p_mw: Mapping[Bus, float]) -> None:
        self.inputs_mw.update(p_mw)
        self._update_disturbances()

    def _update_disturbances(self) -> None:
        total_mw = dict(self._events_mw)
        for bus, p_mw in self.inputs_mw.items():
            total_mw[bus] = total_mw.get(bus, 0.0) + p_mw
        self.grid.set_disturbances(total_mw)
