"""The linear model, advanced by exact steps."""

from collections.abc import Mapping, Sequence
from math import tau

import numpy as np

from idroop_rt.buses import Bus
from idroop_rt.grid.network import Floats
from idroop_rt.grid.system import PowerSystem, discretize
from idroop_rt.units import BASE_MVA


class LinearGrid:
    """A port is a bus whose frequency is read, and whose power is set, at every step."""

    def __init__(self, system: PowerSystem, step_s: float) -> None:
        self._system = system
        count = len(system.machine_buses)
        self._transition = np.hstack(discretize(*system.state_space(), step_s))
        size = len(self._transition)
        # The state and the input share one vector, so that a step is one product.
        self._vector = np.zeros(size + count)
        self._state, self._input_pu = self._vector[:size], self._vector[size:]
        self._omega = self._vector[count : 2 * count]
        self._next_state = np.zeros(size)
        self._disturbance_pu = np.zeros(count)
        self.set_ports([])

    def set_ports(self, buses: Sequence[Bus]) -> None:
        system = self._system
        self._port_shares = np.ascontiguousarray(system.injection_shares(buses)) / BASE_MVA
        self._port_mw = np.zeros(len(buses))
        self._to_hz = np.vstack([np.eye(len(self._omega)), system.frequency_weights(buses)]) / tau
        self._nominal_hz = np.full(len(self._to_hz), system.network.f_nominal_hz)

    def set_disturbances(self, p_mw: Mapping[Bus, float]) -> None:
        """The changes in injection that hold from now on, inverters aside."""
        self._disturbance_pu = self._system.injection_shares(list(p_mw)) @ list(p_mw.values()) / BASE_MVA

    def frequencies_hz(self) -> list[float]:
        """At the machines, then at the ports."""
        f_hz: list[float] = (self._to_hz.dot(self._omega) + self._nominal_hz).tolist()
        return f_hz

    def bus_frequencies_hz(self, buses: Sequence[Bus]) -> Floats:
        return self._system.frequency_weights(buses) @ self._omega / tau + self._system.network.f_nominal_hz

    def advance(self, port_mw: Sequence[float], machine_noise_pu: Floats | None) -> None:
        self._port_mw[:] = port_mw
        np.add(self._port_shares.dot(self._port_mw), self._disturbance_pu, self._input_pu)
        if machine_noise_pu is not None:
            self._input_pu += machine_noise_pu
        self._transition.dot(self._vector, self._next_state)
        self._state[:] = self._next_state
