"""What a siting study may choose from, and the scenario for each choice."""

from collections.abc import Iterable

from pydantic import TypeAdapter, ValidationError

from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError, error_context, some
from idroop_rt.network.data import Network
from idroop_rt.plan.machines import select_buses
from idroop_rt.plan.plan import Plan
from idroop_rt.scenario.events import AgentEvent
from idroop_rt.scenario.fields import Buses
from idroop_rt.scenario.schema import Scenario

Candidates = str | Iterable[Bus] | None
"""``"all"``, ``"generators"`` or some buses. None means the buses of the inverter entry."""


class SitingChoices:
    """One ``[[inverter]]`` entry is moved. The others stay, and their buses are not candidates."""

    def __init__(self, plan: Plan, count: int, candidates: Candidates, inverter: int | None) -> None:
        scenario, network = plan.scenario, plan.network
        if isinstance(count, bool) or not hasattr(count, "__index__") or count < 1:
            raise InputError(f"`count`: must be a whole number, 1 or more, not {count!r}")
        self.count: int = count.__index__()
        self._number: int = _entry_number(scenario, inverter)
        others = [entry for number, entry in enumerate(scenario.inverter) if number != self._number]
        taken = {bus for entry in others for bus in select_buses(entry.buses, network)}
        for number, event in enumerate(scenario.event):
            if isinstance(event, AgentEvent) and event.bus not in taken:
                raise InputError(
                    f"{scenario.source}: event[{number}]: a {event.kind} at bus {event.bus} would apply to only "
                    "some choices of buses; remove it"
                )
        named = _named_buses(scenario.inverter[self._number].buses if candidates is None else candidates, network)
        self.buses = [bus for bus in network.buses if bus in named and bus not in taken]
        self.notes: list[str] = []
        if named & taken:
            occupied = some(bus for bus in network.buses if bus in named & taken)
            self.notes.append(f"these buses are not candidates, since another entry has an inverter there: {occupied}")
        if len(self.buses) <= self.count:
            source = "" if candidates is not None else ", which are the buses of the inverter entry"
            raise InputError(
                f"there is nothing to choose: `count` is {count}, and there are {len(self.buses)} candidates{source}; "
                "give more in `candidates`, such as all or generators"
            )

    def scenario(self, base: Scenario, buses: Iterable[Bus]) -> Scenario:
        entries, chosen = list(base.inverter), list(buses)
        moved = entries.pop(self._number).model_copy(update={"buses": chosen})
        return base.model_copy(update={"inverter": entries + [moved] * bool(chosen)})


def _entry_number(scenario: Scenario, inverter: int | None) -> int:
    count = len(scenario.inverter)
    if not count:
        raise InputError(f"{scenario.source}: inverter: add an [[inverter]] entry that describes what is to be sited")
    if inverter is None and count > 1:
        raise InputError(
            f"{scenario.source} has {count} [[inverter]] entries; say with `inverter` which one to site, "
            f"from 0 to {count - 1}. The others stay where they are"
        )
    if inverter is not None and inverter not in range(count):
        raise InputError(f"`inverter`: there is no entry {inverter!r}; they are numbered from 0 to {count - 1}")
    return inverter or 0


def _named_buses(candidates: Candidates, network: Network) -> set[Bus]:
    listed = candidates if isinstance(candidates, str) or not isinstance(candidates, Iterable) else list(candidates)
    with error_context("`candidates`"):
        try:
            return set(select_buses(TypeAdapter(Buses).validate_python(listed), network))
        except ValidationError as error:
            raise InputError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
