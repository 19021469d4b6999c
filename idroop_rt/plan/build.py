"""Building a plan from a scenario, with the checks that need the network or the controllers."""

from math import isclose

from threadpoolctl import threadpool_limits

from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError, error_context
from idroop_rt.grid.ac import substep_count
from idroop_rt.grid.system import PowerSystem
from idroop_rt.network.data import Network
from idroop_rt.network.outages import Outages, find_machine
from idroop_rt.plan.machines import network_with_machines, select_buses, select_governor
from idroop_rt.plan.plan import MAX_INVERTERS, Plan, check_place, outages_after
from idroop_rt.plan.simplifications import ignored_dynamics, refuse_detailed_keys
from idroop_rt.playback.grid import playback_network
from idroop_rt.plugins.loading import create_controller
from idroop_rt.scenario.events import (
    AgentEvent,
    AnyEvent,
    ControlLaw,
    Deploy,
    GeneratorTrip,
    InertiaChange,
    LineEvent,
    Switching,
    Withdraw,
)
from idroop_rt.scenario.schema import AgentsTable, Scenario, control_laws

MAX_TOPOLOGIES = 200
MAX_TOPOLOGY_VALUES = 10**7


def make_plan(scenario: Scenario, *, complete: Network | None = None, launching: bool = True) -> Plan:
    """Raises InputError for whatever could not be seen without the network and the controllers.

    With a ``complete`` network, as a run folder keeps it, no file that the scenario names is opened.
    """
    # One BLAS thread, so that the matrices do not depend on the number of cores.
    with error_context(scenario.source), threadpool_limits(1):
        network = complete or (playback_network if scenario.playback else network_with_machines)(scenario)
        plan = _plan_with_system(scenario, network)
        plan.ignored_dynamics = ignored_dynamics(scenario, network)
        plan.step_count = plan.steps_in(scenario.run.duration_s, "run.duration_s")
        _place_inverters(plan)
        _schedule_events(plan)
        _note_other_times(plan)
        _note_converters_that_stay(plan)
        _note_inertia_bases(plan)
        if complete is None:
            _try_controllers(scenario, launching)
        with error_context("grid.network"):
            plan.system.under(Outages())  # reduced here, where its errors name the file
        if isinstance(plan.system, PowerSystem) and plan.system.ac:
            with error_context("run.step_s"):
                substep_count(plan.system, scenario.run.step_s)
        _prepare_switching(plan)
    return plan


def _plan_with_system(scenario: Scenario, network: Network) -> Plan:
    grid = scenario.grid
    if grid.model == "detailed" and not scenario.playback:
        from idroop_rt.plan.detailed import detailed_notes, detailed_system  # the other models start sooner without

        system = detailed_system(scenario, network)
        return Plan(scenario, system, notes=[*network.notes, *detailed_notes(scenario, system)])
    refuse_detailed_keys(scenario)
    ac, include_xd = (False, False) if scenario.playback else (grid.model == "ac", grid.include_xd)
    return Plan(
        scenario, PowerSystem(network, grid.damping, select_governor(grid), ac, include_xd), notes=[*network.notes]
    )


def _prepare_switching(plan: Plan) -> None:
    numbers = {id(event): number for number, event in enumerate(plan.scenario.event)}
    dense_size = len(plan.system.machines) if isinstance(plan.system, PowerSystem) else 1
    limit = min(MAX_TOPOLOGIES, max(1, MAX_TOPOLOGY_VALUES // max(1, dense_size) ** 2))
    outages, first_key = Outages(), dict[Outages, str]()
    for _, event in plan.timeline:
        if isinstance(event, Switching):
            key = f"event[{numbers[id(event)]}]"
            with error_context(key):
                outages = outages_after(plan.network, outages, event)
                if outages != Outages():
                    first_key.setdefault(outages, key)
                if len(first_key) > limit:
                    raise InputError(f"the limit for this network is {limit} different sets of outages and inertias")
    for outages, key in first_key.items():
        with error_context(key):
            prepare_outages(plan, outages, keep=True)


def prepare_outages(plan: Plan, outages: Outages, *, keep: bool = False) -> None:
    """Raises InputError unless the grid can be stepped under them."""
    system, step_s = plan.system.under(outages, keep=keep), plan.scenario.run.step_s
    if outages.inertias and not isinstance(system, PowerSystem):
        from idroop_rt.grid.detailed import grid

        grid.substep_count(system, step_s)
    elif outages.inertias and isinstance(plan.system, PowerSystem) and plan.system.ac:
        substep_count(plan.system, step_s, outages.inertias)


def _place_inverters(plan: Plan) -> None:
    entries: dict[Bus, int] = {}
    for number, entry in enumerate(plan.scenario.inverter):
        with error_context(f"inverter[{number}].buses"):
            entries |= dict.fromkeys(select_buses(entry.buses, plan.network), number)
    for number, event in enumerate(plan.scenario.event):
        with error_context(f"event[{number}].{'buses' if isinstance(event, LineEvent) else 'bus'}"):
            check_place(plan, event)
    deployed = {event.bus for event in plan.scenario.event if isinstance(event, Deploy)}
    if len(deployed.union(entries)) > MAX_INVERTERS:
        raise InputError(f"inverter: there are more than the limit of {MAX_INVERTERS:,} inverters")
    for bus in plan.network.buses:
        if bus in entries:
            entry, key = plan.scenario.inverter[entries[bus]], f"inverter[{entries[bus]}]"
            plan.inverters.append(plan.inverter_at(bus, entry, key))
            if entry.join_s:
                law = entry.model_dump(include=set(ControlLaw.model_fields))
                _schedule(plan, Deploy(at_s=entry.join_s, bus=bus, **law), f"{key}.join_s")
        elif bus in deployed:
            plan.inverters.append(plan.inverter_at(bus))


def _schedule(plan: Plan, event: AnyEvent, key: str) -> int:
    step = plan.steps_in(event.at_s, key)
    if step < plan.step_count:
        plan.timeline.append((step, event))
    elif (note := f"{key} = {event.at_s:g} is not before the end of the run, so it never acts") not in plan.notes:
        plan.notes.append(note)
    return step


def _schedule_events(plan: Plan) -> None:
    numbers = {}
    for number, event in enumerate(plan.scenario.event):
        numbers[id(event)] = number
        _schedule(plan, event, f"event[{number}].at_s")
        plan.steps_in(getattr(event, "duration_s", 0.0), f"event[{number}].duration_s")
    plan.timeline.sort(key=lambda item: item[0])
    controlled = {inverter.bus for inverter in plan.inverters if inverter.law}
    for _, event in plan.timeline:
        if isinstance(event, Deploy):
            controlled.add(event.bus)
        elif isinstance(event, AgentEvent) and event.bus not in controlled:
            raise InputError(f"event[{numbers[id(event)]}].bus: bus {event.bus} has no controller at {event.at_s:g} s")
        elif isinstance(event, Withdraw):
            controlled.remove(event.bus)


def _note_converters_that_stay(plan: Plan) -> None:
    network = plan.network
    for _, event in plan.timeline:
        if isinstance(event, GeneratorTrip) and event.unit is None:
            here = [unit for unit in network.units if network.node(unit.bus) == network.node(event.bus)]
            if p_mw := sum(unit.p_mw for unit in here if unit.is_converter):
                plan.notes.append(
                    f"the generator_trip at bus {event.bus} takes only its machines; its converter plants go on "
                    f"giving {p_mw:.4g} MW, unless you add a power_step"
                )


def _note_inertia_bases(plan: Plan) -> None:
    network = plan.network
    for _, event in plan.timeline:
        if isinstance(event, InertiaChange):
            ratio = network.h_base_ratio(find_machine(network, event.bus))
            if not isclose(ratio, 1.0):
                plan.notes.append(
                    f"h_s of the inertia_change at bus {event.bus} is on the simpler models' rating, as in "
                    f"[[machine]]; on the machine's own rating, H becomes {event.h_s * ratio:.3g} s"
                )


def _note_other_times(plan: Plan) -> None:
    agents = plan.scenario.agents
    if agents.hold_s != AgentsTable().hold_s:  # no note about a key that the user never set
        plan.steps_in(agents.hold_s, "agents.hold_s")
    if agents.on_failure == "restart":
        plan.steps_in(agents.restart_backoff_s, "agents.restart_backoff_s")
    plan.steps_in(plan.scenario.metrics.variance_from_s, "metrics.variance_from_s")


def _try_controllers(scenario: Scenario, launching: bool) -> None:
    for section, number, law in control_laws(scenario):
        if law.controller is None or law.external:
            continue
        # The code of an agent that someone else starts need not exist on this machine.
        if launching or ":" not in law.controller:
            with error_context(f"{section}[{number}]"):
                _check_controller(law.controller, law)


def _check_controller(name: str, law: ControlLaw) -> None:
    try:
        create_controller(name, law.params)
    except InputError as error:
        # In TOML, every key after [inverter.params] is a parameter.
        for key in law.params.keys() & type(law).model_fields.keys():
            if str(error).startswith(f"params.{key}: '{name}' has no such parameter"):
                heading = "[[event]]" if isinstance(law, Deploy) else "[[inverter]]"
                raise InputError(
                    f"params.{key}: '{name}' has no such parameter; did you mean to put it directly under {heading}?"
                ) from None
        raise
