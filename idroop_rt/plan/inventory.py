"""What was read from a network or a recording, as plain data."""

from math import isfinite
from typing import TypedDict

from idroop_rt.common.arrays import Floats
from idroop_rt.common.buses import Bus
from idroop_rt.common.units import BASE_MVA
from idroop_rt.errors import error_context
from idroop_rt.network.data import Network
from idroop_rt.plan.device_inventory import Dynamics, read_dynamics
from idroop_rt.plan.machines import gather_machines, missing_inertia
from idroop_rt.plan.simplifications import ignored_dynamics
from idroop_rt.playback.grid import playback_network
from idroop_rt.scenario.schema import Scenario


class MachineRow(TypedDict):
    bus: Bus
    p_mw: float | None
    h_s: float | None
    rating_mva: float | None
    xd_pu: float | None


class Inventory(TypedDict):
    format: int
    network: str
    f_nominal_hz: float
    buses: list[Bus]
    fused_buses: list[list[Bus]]
    branches: int
    machines: list[MachineRow]
    total_inertia_mw_s: float | None
    missing: str | None
    no_power_flow: str | None
    ignored: list[str]
    notes: list[str]
    ignored_dynamics: str | None
    dynamics: Dynamics | None


class PlaybackInventory(TypedDict):
    format: int
    playback: str
    f_nominal_hz: float
    notes: list[str]


def playback_inventory(scenario: Scenario) -> PlaybackInventory:
    assert scenario.playback
    with error_context(scenario.source):
        network = playback_network(scenario)
    source = scenario.playback.file or str(scenario.playback.signal)
    return {"format": 1, "playback": source, "f_nominal_hz": network.f_nominal_hz, "notes": network.notes}


def scenario_inventory(scenario: Scenario) -> Inventory:
    """Data that the detailed model refuses is still shown, as the simpler models read it."""
    if scenario.grid.model == "detailed":
        network, dynamics = read_dynamics(scenario)
        found = inventory(network) | {
            "dynamics": dynamics,
            "notes": [*dict.fromkeys(network.notes + dynamics["notes"])],
        }
        if dynamics["refused"]:  # what the simpler models lack or ignore would only mislead
            found["missing"] = found["missing"] and "the detailed model refuses this data, as it says below"
            found["ignored"] = [
                text for text in found["ignored"] if not text.startswith(("The .dyr model", "All but H"))
            ]
        return found
    network = gather_machines(scenario)
    found, ignored = inventory(network), ignored_dynamics(scenario, network)
    if network.devices or scenario.device:
        found["dynamics"] = read_dynamics(scenario)[1]
    return found | {"ignored_dynamics": ignored, "notes": [*filter(None, [ignored]), *network.notes]}


def inventory(network: Network) -> Inventory:
    by_node: dict[int, list[Bus]] = {}
    for bus in network.buses:
        by_node.setdefault(network.node(bus), []).append(bus)
    missing = missing_inertia(network)
    return {
        "format": 1,
        "network": network.name,
        "f_nominal_hz": network.f_nominal_hz,
        "buses": network.buses,
        "fused_buses": [group for group in by_node.values() if len(group) > 1],
        "branches": len(network.branch_from),
        "machines": [_machine_row(network, index) for index in range(len(network.machine_buses))],
        "total_inertia_mw_s": None if missing else float(network.machine_h_s @ network.machine_rating_mva),
        "missing": missing,
        "no_power_flow": network.why_no_power_flow,
        "ignored": network.ignored,
        "notes": network.notes,
        "ignored_dynamics": None,
        "dynamics": None,
    }


def _machine_row(network: Network, index: int) -> MachineRow:
    def known(values: Floats) -> float | None:
        return float(values[index]) if index < len(values) and isfinite(values[index]) else None

    return {
        "bus": network.machine_buses[index],
        "p_mw": known(network.machine_power_pu.real * BASE_MVA),
        "h_s": known(network.machine_h_s),
        "rating_mva": known(network.machine_rating_mva),
        "xd_pu": known(network.machine_xd_pu * network.machine_rating_mva / BASE_MVA),
    }
