"""Setting up the detailed model for a scenario."""

from idroop_rt.common.buses import Bus
from idroop_rt.errors import error_context, some
from idroop_rt.grid.detailed.equations import LEAST_LOAD_PU, DetailedData, Equations, PlacedPll
from idroop_rt.grid.detailed.grid import substep_count
from idroop_rt.grid.detailed.system import DetailedSystem
from idroop_rt.models.catalogue import Catalogue
from idroop_rt.models.inverters.pll import Pll
from idroop_rt.models.loads import LoadMix
from idroop_rt.network.data import Network
from idroop_rt.plan.devices import machines_of
from idroop_rt.plan.machines import select_buses
from idroop_rt.plan.plan import pll_of
from idroop_rt.scenario.schema import GridTable, Scenario

_SIMPLE_KEYS = ("include_xd", "damping", "governor_r", "governor_cost", "governor_lag_s")


def detailed_system(scenario: Scenario, network: Network) -> DetailedSystem:
    machines = machines_of(network, Catalogue(scenario.grid.device_models or ()))
    holds_power = scenario.grid.converters == "power"
    data = DetailedData(network, machines, _loads(scenario, network), _plls(scenario, network), holds_power)
    system = DetailedSystem(Equations(data))
    substep_count(system, scenario.run.step_s)
    with error_context("run.record_voltages"):
        select_buses(scenario.run.record_voltages or [], network)
    return system


def _loads(scenario: Scenario, network: Network) -> dict[int, LoadMix]:
    mixes = {}
    for number, entry in enumerate(scenario.load):
        (p_current, p_power), (q_current, q_power) = entry.shares
        gain = complex(entry.frequency_gain, entry.q_frequency_gain)
        with error_context(f"load[{number}].buses"):
            for bus in select_buses(entry.buses, network):
                mixes[network.node(bus)] = LoadMix(complex(p_current, q_current), complex(p_power, q_power), gain)
    return {node: mix for node, mix in sorted(mixes.items()) if mix != LoadMix()}


def _plls(scenario: Scenario, network: Network) -> list[PlacedPll]:
    plls: dict[Bus, Pll | None] = {}
    for number, entry in enumerate(scenario.inverter):
        with error_context(f"inverter[{number}].buses"):
            plls |= dict.fromkeys(select_buses(entry.buses, network), pll_of(entry))
    return [(bus, pll) for bus in network.buses if (pll := plls.get(bus))]


def detailed_notes(scenario: Scenario, system: DetailedSystem) -> list[str]:
    units, notes = system.equations.units, system.equations.notes()
    if infinite := [unit.data.label for unit in units if not unit.machine.H]:
        notes.append(
            f"H = 0 makes an infinite bus of unit {some(infinite)}, which holds the frequency while it is in service."
        )
    elif not any("governor" in unit.devices for unit in units):
        notes.append("No machine has a governor that is run; give them in grid.dyr_file or in [[device]].")
    network, loads_pu = system.network, system.equations.loads_pu
    for number, entry in enumerate(scenario.load):
        named = select_buses(entry.buses, network)
        empty = [bus for bus in named if abs(loads_pu[network.node(bus)]) <= LEAST_LOAD_PU]
        if empty and (len(empty) == len(named) or not isinstance(entry.buses, str)):
            notes.append(f"load[{number}] has no effect at bus {some(empty)}, where the power flow has no load.")
    if unused := [f"grid.{key}" for key in _SIMPLE_KEYS if getattr(scenario.grid, key) != getattr(GridTable(), key)]:
        notes.append(f"The detailed model takes these from its devices, so they have no effect: {', '.join(unused)}.")
    return notes
