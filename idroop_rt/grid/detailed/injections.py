"""The nodes at which the network must be solved, and the currents there that depend on the voltage."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from idroop_rt.common.arrays import Complexes, Floats, Indices
from idroop_rt.common.buses import Bus
from idroop_rt.grid.classical import real_form
from idroop_rt.grid.detailed.equations import LEAST_LOAD_PU
from idroop_rt.grid.detailed.system import DetailedSystem
from idroop_rt.models.loads import CURRENT_HELD_ABOVE_PU, POWER_HELD_ABOVE_PU, LoadMix, by_parts

MAX_DENSE_NODES = 120


class Injections:
    """Arrays have a slot for each of ``nodes``. The devices' nodes come first, in the order of their cells.

    A slot is given the current y·V. y makes up the difference from the admittance at rest, which Y holds.
    """

    def __init__(self, system: DetailedSystem, ports: Sequence[Bus], disturbed: Sequence[Bus]) -> None:
        equations, network = system.equations, system.network
        loads, loads_pu = equations.data.loads, equations.loads_pu
        converters_pu = equations.converters_pu * equations.data.converters_hold_power  # or else they stay in Y
        loaded = [node for node in loads if abs(loads_pu[node]) > LEAST_LOAD_PU]
        outside = [network.node(bus) for bus in (*ports, *disturbed)]
        every = [*equations.sensed_nodes, *np.flatnonzero(converters_pu).tolist(), *loaded, *outside]
        self.system, self._slots = system, {node: slot for slot, node in enumerate(dict.fromkeys(every))}
        self.nodes: Indices = np.array(list(self._slots))
        self.port_slots, self.has_loads = self.slots(ports), bool(loaded)
        self.is_linear = not (loaded or outside or converters_pu.any())
        self.unit_slots = np.where(system.in_service, [self._slots[node] for node in equations.unit_nodes], len(self))
        """A unit that has tripped feeds a spare slot, past the end."""

        magnitude = np.abs(network.node_voltage_pu[self.nodes])
        held_pu2, held_pu = (
            np.maximum(magnitude, POWER_HELD_ABOVE_PU) ** 2,
            np.maximum(magnitude, CURRENT_HELD_ABOVE_PU),
        )
        mixes = [loads.get(node, LoadMix()) for node in self._slots]
        load_y = np.conj(loads_pu[self.nodes]) / magnitude**2 * np.isin(self.nodes, loaded)
        converter_y = np.conj(converters_pu[self.nodes]) / magnitude**2
        as_current = by_parts(load_y, np.array([mix.current_share for mix in mixes], dtype=complex))
        as_power = by_parts(load_y, np.array([mix.power_share for mix in mixes], dtype=complex))
        self.loads: Complexes = np.array([as_power * held_pu2, as_current * held_pu, load_y - as_current - as_power])
        """The parts of constant power, current and impedance, each as its admittance at 1 per unit."""
        self.frequency_gains = np.array([mix.frequency_gain for mix in mixes], dtype=complex)
        self.at_rest: Complexes = load_y - converter_y
        self._converters: Complexes = converter_y * held_pu2
        self.held: Complexes = self._converters.copy()
        """The conjugate of the constant power of converters and disturbances."""

    def __len__(self) -> int:
        return len(self._slots)

    def slots(self, buses: Sequence[Bus]) -> Indices:
        return np.array([self._slots[self.system.network.node(bus)] for bus in buses], dtype=np.int64)

    def has_converter(self, slot: int) -> bool:
        return bool(self._converters[slot])

    def set_disturbances(self, p_pu: Mapping[Bus, float]) -> None:
        self.held[:] = self._converters
        np.add.at(self.held, self.slots(list(p_pu)), list(p_pu.values()))

    def admittances(self, power: Complexes, magnitude: Floats, slip: Floats) -> Complexes:
        """y, given ``held`` with the ports' power added."""
        held_pu2 = np.maximum(magnitude, POWER_HELD_ABOVE_PU) ** 2
        y: Complexes = power / held_pu2 + self.at_rest
        if self.has_loads:
            load = (
                self.loads[0] / held_pu2 + self.loads[1] / np.maximum(magnitude, CURRENT_HELD_ABOVE_PU) + self.loads[2]
            )
            y -= load + by_parts(load, self.frequency_gains) * slip if len(self.slip_weights) else load
        return y

    @cached_property
    def slip_weights(self) -> Floats:
        """Slots × rotors, or no rows if nothing depends on a bus's frequency."""
        is_needed = self.system.equations.reads_bus_slip or self.frequency_gains.any()
        return self.system.slip_weights(self.nodes if is_needed else [])

    @cached_property
    def impedance(self) -> Floats:
        """From currents to voltages, as pairs of reals. Empty if the sparse factors are quicker."""
        if len(self) > MAX_DENSE_NODES:
            return np.zeros((0, 0))
        return real_form(self.system.impedances(self.nodes, self.nodes))
