"""What the two models share: their ports, their frequencies, and the change from one set of outages to another."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from math import tau

import numpy as np
from numpy import add

from idroop_rt.common.arrays import Floats
from idroop_rt.common.buses import Bus
from idroop_rt.common.saved_state import Restore
from idroop_rt.grid.system import PowerSystem


class Grid(ABC):
    """A port is a bus whose frequency is read, and whose power is set, at every step."""

    _state: Floats
    """In the order of the system's ``layout``."""
    _omega: Floats
    """A view of the speeds in it."""

    def __init__(self, system: PowerSystem, step_s: float) -> None:
        self._system, self._step_s = system, step_s
        self._ports: list[Bus] = []
        self._disturbances_mw: Mapping[Bus, float] = {}

    @abstractmethod
    def _load_state(self, state: Floats) -> None:
        """Make the arrays for the present system, and put this state in them."""

    @abstractmethod
    def set_disturbances(self, p_mw: Mapping[Bus, float]) -> None:
        """The changes in injection that hold from now on, inverters aside."""

    @abstractmethod
    def advance(self, port_mw: Sequence[float], machine_noise_pu: Floats | None) -> None:
        """One step. The noise has a value for every machine, tripped or not."""

    @abstractmethod
    def bus_angles_rad(self, buses: Sequence[Bus]) -> Floats:
        """Of the voltages, against a frame that turns at the nominal frequency. They are not wrapped."""

    @abstractmethod
    def save_state(self) -> Restore:
        """The result takes the grid back to this moment."""

    def switch_to(self, system: PowerSystem) -> None:
        """The machines that remain keep their state."""
        remaining = np.isin(self._system.machines, system.machines)
        state, self._system = self._state.reshape(-1, len(remaining))[:, remaining].ravel(), system
        self._load_state(state)
        self._map_frequencies()

    def set_ports(self, buses: Sequence[Bus]) -> None:
        self._ports = list(buses)
        self._map_frequencies()

    def _map_frequencies(self) -> None:
        system = self._system
        weights = system.frequency_weights([*system.network.machine_buses, *self._ports])
        weights[system.machines] = np.eye(len(system.machines))
        self._to_hz = np.ascontiguousarray(weights) / tau
        self._nominal_hz = np.full(len(weights), system.network.f_nominal_hz)
        self._f_hz = np.zeros(len(weights))

    def frequencies_hz(self) -> list[float]:
        """At the machines, then at the ports. A tripped machine gives the frequency of its bus."""
        f_hz: list[float] = add(self._to_hz.dot(self._omega, self._f_hz), self._nominal_hz, self._f_hz).tolist()
        return f_hz

    def bus_frequencies_hz(self, buses: Sequence[Bus]) -> Floats:
        return self._system.frequency_weights(buses) @ self._omega / tau + self._system.network.f_nominal_hz
