"""The different grids and fleets that a scenario passes through."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

from idroop_rt.common.buses import Bus
from idroop_rt.common.units import BASE_MVA
from idroop_rt.network.outages import Outages
from idroop_rt.plan.disturbances import Disturbances
from idroop_rt.plan.plan import Plan
from idroop_rt.scenario.events import (
    AnyEvent,
    ControlLaw,
    CutLink,
    Deploy,
    FreezeAgent,
    KillAgent,
    LineEvent,
    LoadRamp,
    PowerStep,
    Withdraw,
)


@dataclass(frozen=True)
class Moment:
    step: int
    laws: dict[Bus, ControlLaw]
    """The controllers that answer."""
    description: str
    """Such as "from t = 1 s, after the generator_trip at bus 38"."""
    undisturbed: bool = False
    """The grid is the one from which the run starts, even if an event acts at step 0."""


def fleet_at(plan: Plan, step: int) -> dict[Bus, ControlLaw]:
    laws = {inverter.bus: inverter.law for inverter in plan.inverters if inverter.law}
    for _, event in (item for item in plan.timeline if item[0] <= step):
        if isinstance(event, Deploy):
            laws[event.bus] = event
        elif isinstance(event, Withdraw):
            laws.pop(event.bus, None)
    return laws


def grid_at(plan: Plan, moment: Moment) -> tuple[Outages, dict[Bus, float]]:
    """The outages, and the events' injections in per unit."""
    if moment.undisturbed:
        return Outages(), {}
    so_far = Disturbances.up_to(plan, moment.step)
    return so_far.outages, {bus: p_mw / BASE_MVA for bus, p_mw in so_far.injections_mw(moment.step).items()}


def loop_key(plan: Plan, moment: Moment) -> object:
    """Equal for two moments that have the same loop."""
    outages, injections_pu = grid_at(plan, moment)
    laws = {bus: (law.controller, law.params) for bus, law in moment.laws.items()}
    return outages, None if plan.system.is_linear else injections_pu, laws


def silent_buses(plan: Plan, moment: Moment) -> list[Bus]:
    """Those of the moment's buses whose agent does not answer then, because of a fault."""
    answering = [earlier.laws for earlier in moments(plan) if earlier.step <= moment.step][-1]
    return [bus for bus in moment.laws if bus not in answering]


def moments(plan: Plan) -> Iterator[Moment]:
    """In order of time. Power does not move the linear model's operating point."""
    faults = list(_faults(plan))
    causes: dict[int, str] = {}
    for step, event in plan.timeline:
        if not (plan.system.is_linear and isinstance(event, PowerStep | LoadRamp)):
            causes.setdefault(step, f"after {_name(event)}")
    for step, event in plan.timeline:
        if not plan.system.is_linear and isinstance(event, LoadRamp):
            end = step + plan.steps_in(event.duration_s)
            for change in [change for change in causes if step < change <= end]:
                causes.setdefault(change - 1, f"during {_name(event)}")
            causes.setdefault(min(end, plan.step_count), f"after {_name(event)}")
    for _, back, event in faults:
        if back < plan.step_count:
            causes.setdefault(int(back), f"once {_name(event)} is over")

    def answering(step: int) -> dict[Bus, ControlLaw]:
        silent = {event.bus for start, end, event in faults if start <= step < end}
        silent |= {inverter.bus for inverter in plan.inverters if inverter.entry.loss == 1}
        return {bus: law for bus, law in fleet_at(plan, step).items() if bus not in silent}

    first = causes[min(causes)].replace("after", "before", 1) if causes else ""
    yield Moment(0, answering(0), f"from t = 0 s, {first}" if first else "from t = 0 s", undisturbed=True)
    for step in sorted(causes):
        yield Moment(step, answering(step), f"from t = {plan.time_s(step):g} s, {causes[step]}")


def _faults(plan: Plan) -> Iterator[tuple[int, float, KillAgent | FreezeAgent | CutLink]]:
    """When each fault takes a controller out of the loop, and when it is back."""
    agents = plan.scenario.agents
    for index, (step, event) in enumerate(plan.timeline):
        if isinstance(event, CutLink):
            yield step, step + plan.steps_in(event.duration_s), event
        elif isinstance(event, FreezeAgent | KillAgent):
            later = plan.timeline[index + 1 :]
            replaced = next((at for at, other in later if isinstance(other, Deploy) and other.bus == event.bus), inf)
            if isinstance(event, FreezeAgent):
                length: float = plan.steps_in(event.duration_s)
            else:
                length = plan.steps_in(agents.restart_backoff_s) if agents.on_failure == "restart" else inf
            yield step, min(step + length, replaced), event


def _name(event: AnyEvent) -> str:
    place = f"of line {event.buses[0]}-{event.buses[1]}" if isinstance(event, LineEvent) else f"at bus {event.bus}"
    return f"the {event.kind} {place}"
