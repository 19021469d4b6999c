"""The contingencies that a study judges: every single trip of a network, or the user's own events."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError, error_context, some, suggest
from idroop_rt.network.data import Network
from idroop_rt.network.outages import Outages
from idroop_rt.plan.build import make_plan
from idroop_rt.plan.plan import Plan, outages_after
from idroop_rt.scenario.events import GeneratorTrip, GridEvent, InertiaChange, LineEvent, LineTrip, is_disturbance
from idroop_rt.scenario.load import load_scenario
from idroop_rt.scenario.schema import Scenario
from idroop_rt.scenario.validation import validate_event

MAX_CONTINGENCIES = 10_000
_KINDS = {"all": ("generators", "lines"), "generators": ("generators",), "lines": ("lines",)}
_DEFAULT_AT_S = 1.0

EventSource = Mapping[str, Any] | GridEvent
ContingencySource = str | os.PathLike[str] | EventSource | Sequence[EventSource]
Contingencies = ContingencySource | Iterable[ContingencySource] | Mapping[str, EventSource | Sequence[EventSource]]
"""``"all"``, ``"generators"``, ``"lines"``, a file of events, an event, or a list of these. In that list, a list of
events is one contingency. A dictionary gives each contingency a name."""


class ContingencyList:
    """Each contingency takes the place of the scenario's own grid events."""

    def __init__(self, plan: Plan, sources: Contingencies) -> None:
        self._plan = plan
        own_steps = [step for step, event in plan.timeline if is_disturbance(event)]
        default_step = min(plan.steps_in(_DEFAULT_AT_S), plan.step_count // 10)
        self.at_s = plan.time_s(min(own_steps, default=default_step))
        self.events: dict[str, list[GridEvent]] = {}
        self.skipped: dict[str, str] = {}
        """The single trips that the model cannot represent, each with the reason."""
        self.notes = [f"each contingency replaces the scenario's own grid events, by default at t = {self.at_s:g} s"]
        self.notes *= bool(own_steps)
        if isinstance(sources, Mapping) and not isinstance(sources.get("kind"), str):
            for name, events in sources.items():
                with error_context(name):
                    self._add_own(events, str(name))
        else:
            is_one = isinstance(sources, str | os.PathLike | Mapping | GridEvent) or not isinstance(sources, Iterable)
            listed: Any = [sources] if is_one else sources
            for source in listed:
                self._add(source)
        if not self.events:
            reason = next(iter(self.skipped.values()), "the list is empty")
            raise InputError(f"there is no contingency to judge: {reason}")

    def applied(self, name: str, scenario: Scenario) -> Scenario:
        """A change of inertia that comes first describes the grid, so it stays."""
        at_s = min(event.at_s for event in self.events[name])
        inertias = [event for event in scenario.event if isinstance(event, InertiaChange) and event.at_s <= at_s]
        others = [event for event in scenario.event if not isinstance(event, GridEvent)]
        return scenario.model_copy(update={"event": [*inertias, *self.events[name], *others]})

    def _add(self, source: ContingencySource) -> None:
        if not isinstance(source, str | os.PathLike):
            self._add_own(source)
        elif isinstance(source, str) and source in _KINDS:
            for kind in _KINDS[source]:
                for trip in self._generator_trips() if kind == "generators" else self._line_trips():
                    self._add_trip(trip)
        elif not os.path.isfile(source):  # noqa: PTH113 (this never raises)
            raise InputError(f"'{source}' is neither a file of events nor a kind of trip; {suggest(source, _KINDS)}")
        else:
            self._add_file(load_scenario(source))

    def _add_file(self, file: Scenario) -> None:
        if not file.event:
            raise InputError(f"{file.source}: the file has no [[event]]")
        for number, event in enumerate(file.event):
            with error_context(f"{file.source}: event[{number}]"):
                self._add_own(event.model_dump(exclude_none=True))

    def _add_own(self, source: EventSource | Sequence[EventSource], name: str | None = None) -> None:
        events = [self._event(item) for item in (source if isinstance(source, list | tuple) else [source])]
        if not events:
            raise InputError("a contingency needs at least one event")
        name = name or " + ".join(map(_name_of, events))
        scenario = self._plan.scenario.model_copy(update={"event": events, "inverter": []})
        try:
            make_plan(scenario, complete=self._plan.network)
        except InputError as error:
            raise InputError(f"{name}: {str(error).removeprefix(f'{scenario.source}: ')}") from None
        if (left_s := scenario.run.duration_s - max(event.at_s for event in events)) < scenario.run.duration_s / 10:
            self.notes.append(f"{name} acts only {left_s:.3g} s before the end, so its effect may not show")
        self._keep(name, events)

    def _event(self, source: Any) -> GridEvent:
        if not isinstance(source, Mapping | GridEvent):
            raise InputError(
                f'an event is a dictionary such as {{"kind": "generator_trip", "bus": 38}}, not {source!r}'
            )
        event = source if isinstance(source, GridEvent) else validate_event({"at_s": self.at_s, **source})
        if not isinstance(event, GridEvent):
            raise InputError(f"a contingency acts on the grid, and a {event.kind} does not; put it in the scenario")
        if self._plan.steps_in(event.at_s) >= self._plan.step_count:
            raise InputError(f"{_name_of(event)}: at_s = {event.at_s:g} is not before the end of the run")
        return event

    def _add_trip(self, trip: GeneratorTrip | LineTrip) -> None:
        try:
            self._plan.system.under(outages_after(self._plan.network, Outages(), trip))
        except InputError as error:
            self.skipped[_name_of(trip)] = str(error).partition(";")[0]
        else:
            self._keep(_name_of(trip), [trip])

    def _keep(self, name: str, events: list[GridEvent]) -> None:
        unique, number = name, 1
        while self.events.get(unique, events) != events:
            unique = f"{name} ({(number := number + 1)})"
        self.events[unique] = events
        if len(self.events) > MAX_CONTINGENCIES:
            raise InputError(f"there are more than the limit of {MAX_CONTINGENCIES:,} contingencies")

    def _generator_trips(self) -> Iterator[GeneratorTrip]:
        network, ids = self._plan.network, defaultdict(list)
        for unit in network.units:
            if not unit.is_converter:
                ids[network.node(unit.bus)].append(unit.id)
        shared = [bus for bus in network.machine_buses if len(ids[network.node(bus)]) > 1]
        is_detailed = self._plan.scenario.grid.model == "detailed"
        if shared and not is_detailed:
            self.notes.append(f"this model merges the units of a bus, so all of them trip together at {some(shared)}")
        for unit in network.units:
            if unit.is_converter:
                reason = "a converter plant cannot trip; give its loss as a power_step"
                self.skipped[f"generator {unit.bus} '{unit.id}'"] = reason
        for bus in network.machine_buses:
            for unit_id in ids[network.node(bus)] if is_detailed and bus in shared else [None]:
                yield GeneratorTrip(at_s=self.at_s, bus=bus, unit=unit_id)

    def _line_trips(self) -> Iterator[LineTrip]:
        network = self._plan.network
        if len(network.branch_from) > MAX_CONTINGENCIES:
            raise InputError(f"{network.name} has more lines than the limit of {MAX_CONTINGENCIES:,} contingencies")
        ends = list(zip(network.branch_from.tolist(), network.branch_to.tolist(), strict=True))
        labels, parallel, seen = _bus_at_node(network), Counter(map(frozenset, ends)), Counter[frozenset[int]]()
        for number, pair in enumerate(ends, 1):
            seen[frozenset(pair)] += 1
            buses = [labels[node] for node in pair if node in labels]
            if len(buses) < 2:
                reason = "one end is not a bus, as in a three-winding transformer or at an open switch"
                self.skipped[f"branch {number}" + "".join(f" at bus {bus}" for bus in buses)] = reason
            else:
                circuit = seen[frozenset(pair)] if parallel[frozenset(pair)] > 1 else None
                yield LineTrip(at_s=self.at_s, buses=buses, circuit=circuit)


def _bus_at_node(network: Network) -> dict[int, Bus]:
    """The first, where several are fused."""
    return {network.node(bus): bus for bus in reversed(network.buses)}


def _name_of(event: GridEvent) -> str:
    keys = event.model_dump(exclude_none=True)
    if isinstance(event, LineEvent):
        line = f"line {event.buses[0]}-{event.buses[1]}" + (f" circuit {event.circuit}" if event.circuit else "")
        return line if isinstance(event, LineTrip) else f"reclosing of {line}"
    if isinstance(event, GeneratorTrip):
        return f"generator {event.bus}" + (f" '{event.unit}'" if event.unit else "")
    size = f" of {keys['p_mw']:g} MW" if "p_mw" in keys else ""
    return f"{keys['kind'].replace('_', ' ')}{size} at bus {keys['bus']}"
