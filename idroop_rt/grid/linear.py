"""The linear model, advanced by exact steps."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from struct import Struct

import numpy as np
from numpy import add

from idroop_rt.common.arrays import Floats
from idroop_rt.common.buses import Bus
from idroop_rt.common.saved_state import Restore, save_attributes
from idroop_rt.common.units import BASE_MVA
from idroop_rt.grid.base import Grid
from idroop_rt.grid.system import PowerSystem
from idroop_rt.models.states import ANGLE, SPEED


class LinearGrid(Grid):
    def __init__(self, system: PowerSystem, step_s: float) -> None:
        super().__init__(system, step_s)
        for later in system.prepared:
            later.transition(step_s)
        self._load_state(np.zeros(system.layout.size))
        self.set_ports([])

    def _load_state(self, state: Floats) -> None:
        system, size, count = self._system, len(state), len(self._system.machines)
        self._transition = system.transition(self._step_s)
        # The state and the input share one vector, so that a step is one product.
        self._vector = np.concatenate([state, np.zeros(count)])
        self._state, self._input_pu = self._vector[:size], self._vector[size:]
        self._omega = self._state[system.layout[SPEED]]
        self._next_state = np.zeros(size)
        self._state_bytes, self._next_bytes = self._state.data, self._next_state.data  # these copy faster than arrays
        self._in_service = system.machines if system.outages.machines else None
        self._share_ports()
        self.set_disturbances(self._disturbances_mw)

    def set_ports(self, buses: Sequence[Bus]) -> None:
        super().set_ports(buses)
        self._port_mw = np.zeros(len(buses))
        self._set_port_mw = partial(Struct(f"{len(buses)}d").pack_into, self._port_mw.data, 0)  # numpy is slower
        self._share_ports()

    def _share_ports(self) -> None:
        self._port_shares = np.ascontiguousarray(self._system.injection_shares(self._ports)) / BASE_MVA

    def set_disturbances(self, p_mw: Mapping[Bus, float]) -> None:
        system, self._disturbances_mw = self._system, p_mw
        shared_pu = system.injection_shares(list(p_mw)) @ list(p_mw.values()) / BASE_MVA
        self._disturbance_pu = shared_pu + system.reduction.outage_power_pu

    def bus_angles_rad(self, buses: Sequence[Bus]) -> Floats:
        network, p_pu = self._system.network, defaultdict[Bus, float](float)
        for bus, p_mw in (*zip(self._ports, self._port_mw, strict=True), *self._disturbances_mw.items()):
            p_pu[bus] += p_mw / BASE_MVA
        angles_rad = self._system.reduction.angle_changes_rad(buses, self._state[self._system.layout[ANGLE]], p_pu)
        if len(network.node_voltage_pu):
            angles_rad += np.angle(network.node_voltage_pu[[network.node(bus) for bus in buses]])
        return angles_rad

    def advance(self, port_mw: Sequence[float], machine_noise_pu: Floats | None) -> None:
        self._set_port_mw(*port_mw)
        add(self._port_shares.dot(self._port_mw, self._input_pu), self._disturbance_pu, self._input_pu)
        if machine_noise_pu is not None:
            self._input_pu += machine_noise_pu if self._in_service is None else machine_noise_pu[self._in_service]
        self._transition.dot(self._vector, self._next_state)
        self._state_bytes[:] = self._next_bytes

    def save_state(self) -> Restore:
        return save_attributes(self, (self._vector, self._port_mw))
