"""The grid of a playback: the same frequency at every bus, which no power can change."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from math import tau
from pathlib import Path

import numpy as np

from idroop_rt.common.arrays import Floats
from idroop_rt.common.buses import Bus
from idroop_rt.common.saved_state import Restore, save_attributes
from idroop_rt.common.units import BASE_MVA
from idroop_rt.errors import InputError, error_context
from idroop_rt.network.data import Network
from idroop_rt.playback.signals import Polyline, Sine, begins_s, make_signal
from idroop_rt.scenario.events import AgentEvent
from idroop_rt.scenario.playback import PlaybackTable
from idroop_rt.scenario.schema import GridTable, Scenario

SOURCE_BUS = "grid"
SIGNAL_NOMINAL_HZ = 60.0


class PlaybackGrid:
    """Has the methods of LinearGrid."""

    def __init__(self, signal: Polyline | Sine, f_nominal_hz: float, step_s: float) -> None:
        self._signal, self._nominal_hz = signal, f_nominal_hz
        self._step_ratio = Fraction(repr(step_s)).as_integer_ratio()  # as the plan counts time
        self._step = self._port_count = 0

    @property
    def _t_s(self) -> float:
        return self._step * self._step_ratio[0] / self._step_ratio[1]

    @property
    def _f_hz(self) -> float:
        return self._nominal_hz + self._signal.deviation_hz(self._t_s)

    def set_ports(self, buses: Sequence[Bus]) -> None:
        self._port_count = len(buses)

    def set_disturbances(self, p_mw: Mapping[Bus, float]) -> None:
        """The loop is open, so power changes nothing."""

    def frequencies_hz(self) -> list[float]:
        return [self._f_hz] * (1 + self._port_count)

    def bus_frequencies_hz(self, buses: Sequence[Bus]) -> Floats:
        return np.full(len(buses), self._f_hz)

    def bus_angles_rad(self, buses: Sequence[Bus]) -> Floats:
        return np.full(len(buses), tau * self._signal.cycles(self._t_s))

    def advance(self, port_mw: Sequence[float], machine_noise_pu: Floats | None) -> None:
        self._step += 1

    def save_state(self) -> Restore:
        return save_attributes(self)


def playback_grid(scenario: Scenario, network: Network) -> PlaybackGrid:
    assert scenario.playback
    return PlaybackGrid(make_signal(scenario.playback, network), network.f_nominal_hz, scenario.run.step_s)


def playback_network(scenario: Scenario) -> Network:
    """The buses that the scenario names, fused with that of one machine, whose data is never used."""
    table = scenario.playback
    assert table
    _refuse_physics(scenario)
    buses = _named_buses(scenario)
    if table.file is None:
        rows, nominal_hz = np.zeros((0, 2)), scenario.grid.f_nominal_hz or SIGNAL_NOMINAL_HZ
        notes = _check_signal(table, scenario, nominal_hz)
    else:
        from idroop_rt.playback.recording import read_recording  # only a file needs Arrow's string functions

        with error_context(f"playback.file: {table.file}"):
            rows, nominal_hz, notes = read_recording(
                Path(table.file), table, scenario.grid.f_nominal_hz, scenario.run.duration_s
            )
    no_branches = np.zeros(0, dtype=np.int64)
    return Network(
        name="playback",
        f_nominal_hz=nominal_hz,
        node_count=1,
        buses=buses,
        bus_node=np.zeros(len(buses), dtype=np.int64),
        branch_from=no_branches,
        branch_to=no_branches,
        branch_susceptance_pu=np.zeros(0),
        machine_buses=[SOURCE_BUS],
        machine_h_s=np.ones(1),
        machine_rating_mva=np.full(1, BASE_MVA),
        machine_xd_pu=np.ones(1),
        no_power_flow="playback has no network",
        notes=[*notes, *_unused_keys(scenario)],
        recording=rows,
    )


def _refuse_physics(scenario: Scenario) -> None:
    advice = "cannot move a frequency that is played back; remove it, or remove [playback]"
    if scenario.noise.power:
        raise InputError(f"noise.power: noise in the power {advice}")
    for number, event in enumerate(scenario.event):
        if not isinstance(event, AgentEvent):
            raise InputError(f"event[{number}]: a {event.kind} {advice}")


def _named_buses(scenario: Scenario) -> list[Bus]:
    buses: list[Bus] = []
    for number, entry in enumerate(scenario.inverter):
        if isinstance(entry.buses, str):
            raise InputError(
                f'inverter[{number}].buses: playback has no network to take "{entry.buses}" from; '
                "list any numbers or names, such as [1, 2]"
            )
        buses += entry.buses
    buses += [event.bus for event in scenario.event if isinstance(event, AgentEvent)]
    return list(dict.fromkeys([*buses, SOURCE_BUS]))


def _check_signal(table: PlaybackTable, scenario: Scenario, nominal_hz: float) -> list[str]:
    if abs(table.deviation_hz or 0.0) > nominal_hz / 2:
        raise InputError(
            f"playback.deviation_hz: {table.deviation_hz:g} is more than half of {nominal_hz:g} Hz; "
            "give the change from nominal, such as -0.2"
        )
    if table.period_s and table.period_s <= 2 * scenario.run.step_s:
        raise InputError(
            f"playback.period_s: {table.period_s:g} is not more than two steps; lengthen it, or shorten run.step_s"
        )
    if begins_s(table) >= scenario.run.duration_s:
        return [f"playback.at_s = {begins_s(table):g} is not before the end of the run, so it never acts"]
    return []


def _unused_keys(scenario: Scenario) -> list[str]:
    defaults = GridTable().model_dump()
    keys = [f"grid.{key}" for key, value in scenario.grid if key != "f_nominal_hz" and value != defaults[key]]
    keys += [f"[[{section}]]" for section in ("machine", "device", "load") if getattr(scenario, section)]
    return [f"playback replaces the grid, so these have no effect: {', '.join(keys)}"] if keys else []
