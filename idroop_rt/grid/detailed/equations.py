"""The equations of all the devices on a network, which hold whatever has tripped."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from idroop_rt.common.arrays import Complexes, Indices
from idroop_rt.common.buses import Bus
from idroop_rt.common.units import BASE_MVA
from idroop_rt.errors import InputError, some
from idroop_rt.grid.detailed.program import ONE, Program
from idroop_rt.grid.reduction import require_power_flow
from idroop_rt.models.blocks import Blocks, State
from idroop_rt.models.controls import BusSignals
from idroop_rt.models.device import Device
from idroop_rt.models.inverters.pll import REPORTED, Pll
from idroop_rt.models.loads import LoadMix
from idroop_rt.models.signals import given, hypot
from idroop_rt.models.unit import ROTOR_ANGLE, ROTOR_SLIP, Unit
from idroop_rt.network.data import Network
from idroop_rt.network.dynamics import GeneratingUnit
from idroop_rt.network.outages import Inertias

PlacedPll = tuple[Bus, Pll]
LEAST_LOAD_PU = 1e-6


@dataclass(frozen=True, eq=False)
class DetailedData:
    network: Network
    machines: Sequence[tuple[GeneratingUnit, Mapping[str, Device]]]
    """Each with its devices, by kind."""
    loads: Mapping[int, LoadMix]
    """By node, where it is not a constant impedance."""
    plls: Sequence[PlacedPll] = ()
    converters_hold_power: bool = True


class Equations:
    """The states are in this order: the rotors' angles, their slips, what the PLLs report, and all the others.

    The program's first outputs are the units' currents. Its second are the derivatives, then the limited states'
    lower limits, their upper limits, and the units' mechanical torques.
    """

    def __init__(self, data: DetailedData, inertias: Inertias = ()) -> None:
        self.data, self.network, self.inertias = data, data.network, inertias
        require_power_flow(self.network, 'grid.model = "detailed"')
        self.converters_pu = np.zeros(self.network.node_count, dtype=complex)
        for unit in self.network.units:
            self.converters_pu[self.network.node(unit.bus)] += (
                unit.is_converter * complex(unit.p_mw, unit.q_mvar) / BASE_MVA
            )
        self.loads_pu: Complexes = self.network.node_load_pu + self.converters_pu
        self._buses: dict[int, BusSignals] = {}
        self.units = [
            Unit(unit, devices, power_pu, self._bus_signals, self.network.f_nominal_hz)
            for (unit, devices), power_pu in zip(_with_inertias(data, inertias), self._unit_powers_pu(), strict=True)
        ]
        self.unit_nodes = np.array([self.network.node(unit.data.bus) for unit in self.units])
        self.rotors: Indices = np.flatnonzero([unit.machine.H for unit in self.units])
        """The units that are not infinite buses."""
        if not len(self.rotors):
            raise InputError("every machine is an infinite bus (H = 0), so the frequency cannot move; use [playback]")
        self.plls = {placed: index for index, placed in enumerate(dict.fromkeys(data.plls))}
        self._order_states([self._run_pll(*placed) for placed in self.plls])
        self._build_program()

    def with_plls(self, plls: Sequence[PlacedPll]) -> "Equations":
        if set(plls) <= self.plls.keys():
            return self
        return Equations(replace(self.data, plls=[*self.plls, *plls]), self.inertias)

    def with_inertias(self, inertias: Inertias) -> "Equations":
        """They have the same memory, so one takes over from the other in the middle of a run."""
        if inertias == self.inertias:
            return self
        changed = _recorded_again(self.data, inertias)
        if changed._layout() != self._layout():
            raise InputError("the equations of that machine's model take another form with this H, so it cannot change")
        return changed

    def _layout(self) -> object:
        return self.program.cell_count, [(state.device, state.name) for state in self.states]

    def _unit_powers_pu(self) -> Complexes:
        """The power flow gives each bus's total."""
        network, units = self.network, [unit for unit, _ in self.data.machines]
        machine = np.array([network.machine_at_node[network.node(unit.bus)] for unit in units])
        scheduled = np.array([complex(unit.p_mw, unit.q_mvar) for unit in units]) / BASE_MVA
        ratings, beyond = np.array([unit.rating_mva for unit in units]), network.machine_power_pu.copy()
        np.subtract.at(beyond, machine, scheduled)
        return np.asarray(scheduled + beyond[machine] * ratings / np.bincount(machine, ratings)[machine])

    def _bus_signals(self, bus: Bus) -> BusSignals:
        node = self.network.node(bus)
        if node not in self._buses:
            voltage = complex(self.network.node_voltage_pu[node])
            real, imaginary = given(voltage.real), given(voltage.imag)
            self._buses[node] = BusSignals(real, imaginary, hypot(real, imaginary), given(0.0))
        return self._buses[node]

    def _run_pll(self, bus: Bus, pll: Pll) -> Blocks:
        blocks = Blocks(f"PLL {bus}")
        pll.equations(blocks, self._bus_signals(bus))
        return blocks

    def _order_states(self, plls: list[Blocks]) -> None:
        rotors = [self.units[index].blocks["machine"].states for index in self.rotors]
        leading = [states[name] for name in (ROTOR_ANGLE, ROTOR_SLIP) for states in rotors]
        leading += [blocks.states[REPORTED] for blocks in plls]
        owners: dict[State, int] = dict.fromkeys(leading, -1)
        for index, unit in enumerate(self.units):
            owners |= {state: index for blocks in unit.blocks.values() for state in blocks.states.values()}
        owners |= {state: -1 for blocks in plls for state in blocks.states.values()}
        self.states, self.state_units = list(owners), np.array(list(owners.values()))
        self.angles, self.slips = slice(0, len(rotors)), slice(len(rotors), 2 * len(rotors))
        self.speeds = slice(len(rotors), len(leading))
        """The slips and what the PLLs report. Every frequency is a weighted sum of these."""
        self.limited: Indices = np.flatnonzero([state.limits is not None for state in self.states])

    def _build_program(self) -> None:
        states, buses, units = self.states, self._buses.values(), self.units
        limits = [state.limits for state in states if state.limits]
        try:
            self.program = program = Program(
                [*(state.value for state in states), *(unit.noise_pu for unit in units)],
                [*(part for bus in buses for part in (bus.real, bus.imaginary)), *(bus.slip for bus in buses)],
                [part for unit in units for part in unit.source_pu],
                [
                    *(state.derivative for state in states if state.derivative is not None),
                    *(pair[side] for side in (0, 1) for pair in limits),
                    *(unit.mechanical_torque for unit in units),
                ],
            )
        except ValueError as error:
            raise InputError(str(error)) from None
        self.sensed_nodes = list(self._buses)
        """Those whose voltage some device reads."""
        self.state_cells, self.noise_cells, self.voltage_cells, self.bus_slip_cells = _consecutive(
            ONE + 1, len(states), len(units), 2 * len(buses), len(buses)
        )
        self.derivative_cells, self.low_cells, self.high_cells, self.torque_cells = _consecutive(
            program.second_outputs.start, len(states), len(limits), len(limits), len(units)
        )
        self.reads_bus_slip = bool(program.weights[:, self.bus_slip_cells].nnz)

    def state_name(self, index: int) -> str:
        return f"{self.states[index].device} {self.states[index].name}"

    def notes(self) -> list[str]:
        """What the devices reported. Those that differ only in their numbers are told once, with a count."""
        found: dict[tuple[str, str], list[str]] = defaultdict(list)
        for unit in self.units:
            for kind, blocks in unit.blocks.items():
                for note in blocks.notes:
                    model = type(unit.devices[kind]).__name__
                    found[model, note.partition(" starts at ")[0]].append(f"{blocks.device}: {note}")
        return [notes[0] + _and_others([note.partition(": ")[0] for note in notes[1:]]) for notes in found.values()]


@lru_cache(maxsize=4)
def _recorded_again(data: DetailedData, inertias: Inertias) -> Equations:
    return Equations(data, inertias)


def _with_inertias(data: DetailedData, inertias: Inertias) -> list[tuple[GeneratingUnit, Mapping[str, Device]]]:
    """The units of a bus keep the proportions of their own inertias, as with ``h_s`` in ``[[machine]]``."""
    network, machines = data.network, list(data.machines)
    for machine, unit_id, h_s in inertias:
        bus, is_changed = network.machine_buses[machine], False
        for index, (unit, devices) in enumerate(data.machines):
            if network.node(unit.bus) == network.node(bus) and unit_id in ("", unit.id):
                model = devices["machine"]
                if own_s := float(model.values()["H"]):
                    changed_s = h_s if unit_id else h_s * (own_s / network.machine_h_s[machine])
                    changed = model.from_names(model.values() | {"H": changed_s})
                    machines[index], is_changed = (unit, {**devices, "machine": changed}), True
        if not is_changed:
            which = f"unit {bus} '{unit_id}'" if unit_id else f"the machine at bus {bus}"
            raise InputError(f"{which} is an infinite bus (H = 0), which cannot become a machine during a run")
    return machines


def _and_others(devices: list[str]) -> str:
    labels = [device.partition(" ")[2] for device in devices]
    return f". The same goes for unit {some(labels)}." if labels else "."


def _consecutive(start: int, *lengths: int) -> Iterator[slice]:
    for length in lengths:
        yield slice(start, start + length)
        start += length
