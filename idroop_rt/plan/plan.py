"""A scenario set against its network: buses looked up, and times counted in steps."""

from dataclasses import dataclass, field
from fractions import Fraction
from math import ceil, isclose
from typing import TYPE_CHECKING

from idroop_rt.common.buses import Bus
from idroop_rt.common.units import BASE_MVA
from idroop_rt.controller import Site
from idroop_rt.errors import InputError
from idroop_rt.grid.system import PowerSystem
from idroop_rt.models.inverters.pll import Pll
from idroop_rt.network.data import Network
from idroop_rt.network.outages import Outages, find_branch, find_machine
from idroop_rt.plan.machines import select_buses
from idroop_rt.scenario.events import (
    AnyEvent,
    BusFault,
    ControlLaw,
    Deploy,
    GeneratorTrip,
    GridEvent,
    ImpedanceStep,
    InertiaChange,
    LineEvent,
    LineTrip,
    Switching,
    is_disturbance,
)
from idroop_rt.scenario.schema import InverterEntry, Scenario

if TYPE_CHECKING:
    from idroop_rt.grid.detailed.system import DetailedSystem

NEEDS_DETAILED = 'needs grid.model = "detailed"'
MAX_INVERTERS = 2000
MAX_DELAY_STEPS = 100_000


@dataclass(frozen=True)
class Inverter:
    """An inverter and its link. ``law`` is None if it has no controller at t = 0."""

    site: Site
    entry: InverterEntry
    law: ControlLaw | None
    sample_steps: int
    delay_steps: int
    jitter_steps: int

    @property
    def bus(self) -> Bus:
        return self.site.bus

    @property
    def sensing_period_s(self) -> float:
        """How often the noisy frequency is read: a measurement filter reads it at every step."""
        return self.site.sample_s / (self.sample_steps if self.entry.measurement_filter_s else 1)


def pll_of(entry: InverterEntry) -> Pll | None:
    return Pll(entry.pll_natural_hz, entry.pll_damping_ratio, entry.pll_filter_s) if entry.sensor == "pll" else None


@dataclass(eq=False)
class Plan:
    scenario: Scenario
    system: "PowerSystem | DetailedSystem"
    step_count: int = 0
    inverters: list[Inverter] = field(default_factory=list)
    timeline: list[tuple[int, AnyEvent]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    ignored_dynamics: str | None = None
    """What a simpler model leaves out of the user's own data. It is shown beside every result."""

    def __post_init__(self) -> None:
        self._step_ratio = Fraction(repr(self.scenario.run.step_s)).as_integer_ratio()

    @property
    def network(self) -> Network:
        return self.system.network

    @property
    def recorded_buses(self) -> list[Bus]:
        """Those whose voltages the trace holds."""
        return list(dict.fromkeys(select_buses(self.scenario.run.record_voltages or [], self.network)))

    @property
    def has_disturbance(self) -> bool:
        return any(is_disturbance(event) for _, event in self.timeline)

    def laws(self) -> list[tuple[Bus, ControlLaw]]:
        """Every law that the run will put on a bus: those at t = 0, then the scheduled ones."""
        first = [(inverter.bus, inverter.law) for inverter in self.inverters if inverter.law]
        return first + [(event.bus, event) for _, event in self.timeline if isinstance(event, Deploy)]

    def time_s(self, step: int) -> float:
        """By exact ratio, so that step 30 of 0.01 s is 0.3 and not 0.30000000000000004."""
        return step * self._step_ratio[0] / self._step_ratio[1]

    def steps_in(self, span_s: float, key: str | None = None) -> int:
        """A time as whole steps, rounded up. With a ``key``, any rounding is put in the notes."""
        if key and (note := self.rounding_note(span_s, key)) and note not in self.notes:
            self.notes.append(note)
        return ceil(self._in_steps(span_s))

    def rounding_note(self, span_s: float, key: str) -> str | None:
        steps = self._in_steps(span_s)
        if steps == ceil(steps):
            return None
        return f"{key} = {span_s:.12g} is not a whole number of steps; it acts as {self.time_s(ceil(steps)):.12g}"

    def _in_steps(self, span_s: float) -> float:
        exact = span_s / self.scenario.run.step_s
        return round(exact) if isclose(exact, round(exact), rel_tol=1e-12) else exact

    def inverter_at(self, bus: Bus, entry: InverterEntry | None = None, key: str | None = None) -> Inverter:
        """Without an entry: an ideal inverter on an ideal link, that waits for a controller."""
        self.network.node(bus)
        given = entry or InverterEntry(buses=[bus], external=True)
        sample_steps = self.steps_in(given.sample_s, f"{key}.sample_s") if given.sample_s else 1
        delay_steps = self.steps_in(given.delay_s, f"{key}.delay_s")
        jitter_steps = self.steps_in(given.jitter_s, f"{key}.jitter_s")
        if delay_steps + jitter_steps > MAX_DELAY_STEPS:
            raise InputError(f"{key}.delay_s: with the jitter it is over the limit of {MAX_DELAY_STEPS:,} steps")
        site = Site(
            bus=bus,
            sample_s=self.time_s(sample_steps),
            f_nominal_hz=self.network.f_nominal_hz,
            base_mva=BASE_MVA,
            rating_mw=given.rating_mw,
        )
        law = entry if entry and not entry.join_s else None
        return Inverter(site, given, law, sample_steps, delay_steps, jitter_steps)


def check_place(plan: Plan, event: AnyEvent) -> None:
    """Raises InputError unless the bus, line or machine that the event names exists."""
    if plan.scenario.playback and isinstance(event, GridEvent):
        raise InputError(f"a playback has no grid for a {event.kind} to act on")
    if plan.scenario.grid.model != "detailed":
        if isinstance(event, BusFault):
            raise InputError(f"a bus_fault {NEEDS_DETAILED}")
        if isinstance(event, GeneratorTrip) and event.unit is not None:
            raise InputError(f"this model merges the units of a bus, so tripping one of them {NEEDS_DETAILED}")
        if isinstance(event, InertiaChange) and event.unit is not None:
            raise InputError(f"this model merges the units of a bus, so changing one of them {NEEDS_DETAILED}")
    if isinstance(event, LineEvent):
        find_branch(plan.network, event.buses[0], event.buses[1], event.circuit)
    elif isinstance(event, GeneratorTrip | InertiaChange):
        find_machine(plan.network, event.bus)
    else:
        plan.network.node(event.bus)


def outages_after(network: Network, outages: Outages, event: Switching) -> Outages:
    if isinstance(event, GeneratorTrip):
        machine = find_machine(network, event.bus)
        if event.unit is None:
            return outages.tripping(network, machine)
        return outages.tripping_unit(network, machine, event.unit)
    if isinstance(event, InertiaChange):
        return outages.with_inertia(network, find_machine(network, event.bus), event.unit, event.h_s)
    if isinstance(event, ImpedanceStep):
        return outages.with_resistor(network.node(event.bus), event.p_mw / BASE_MVA)
    branch = find_branch(network, event.buses[0], event.buses[1], event.circuit)
    return outages.opening(network, branch) if isinstance(event, LineTrip) else outages.closing(branch)
