"""The detailed model as a run steps it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from importlib.util import find_spec
from math import ceil, pi, tau
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np

from idroop_rt.common.arrays import Complexes, Floats
from idroop_rt.common.buses import Bus
from idroop_rt.common.saved_state import Restore, save_attributes
from idroop_rt.common.units import BASE_MVA
from idroop_rt.errors import InputError, requires_extra, some
from idroop_rt.grid.classical import Collapse, loss_of_synchronism
from idroop_rt.grid.detailed.equations import Equations
from idroop_rt.grid.detailed.injections import Injections
from idroop_rt.grid.detailed.jacobian import Jacobian
from idroop_rt.grid.detailed.stepper import Outcome, Stepper
from idroop_rt.grid.detailed.system import DetailedSystem
from idroop_rt.models.inverters.pll import Pll
from idroop_rt.models.loads import POWER_HELD_ABOVE_PU

Backend = Literal["numba", "numpy"]

MAX_SUBSTEP_S = 0.01
MIN_SUBSTEP_S = 1e-5
MAX_LOW_VOLTAGE_S = 1.0
_MAX_MODE_PER_SUBSTEP = 1.5  # the method is stable up to 2.78
_fastest_modes = WeakKeyDictionary[Equations, tuple[float, str]]()  # a change of inertia must not wait for its own


def choose_backend(asked: Literal["auto"] | Backend) -> Backend:
    if asked == "numpy" or (asked == "auto" and find_spec("numba") is None):
        return "numpy"
    try:
        with requires_extra("numba", 'grid.backend = "numba"'):
            import numba  # noqa: F401
    except InputError:
        if asked == "auto":  # it is installed, but does not fit this numpy
            return "numpy"
        raise
    return "numba"


def fastest_mode(equations: Equations) -> tuple[float, str]:
    """Its rate in 1/s, and the state that it belongs to. A limit may open a loop, so each lag counts by itself too."""
    stepper = Stepper(Injections(DetailedSystem(equations), [], []))
    stepper.evaluate()
    candidates = [Jacobian(stepper).fastest_mode()]
    for index, state in enumerate(equations.states):
        assert state.derivative is not None
        candidates.append((abs(state.derivative.terms.get(next(iter(state.value.terms)), 0.0)), index))
    rate_per_s, index = max(candidates)
    return rate_per_s, equations.state_name(index)


def substep_count(system: DetailedSystem, step_s: float) -> int:
    if system.equations not in _fastest_modes:
        _fastest_modes[system.equations] = fastest_mode(system.equations)
    rate_per_s, state = _fastest_modes[system.equations]
    if not rate_per_s * MIN_SUBSTEP_S <= _MAX_MODE_PER_SUBSTEP:
        raise InputError(
            f"{state} has a time constant of {1 / rate_per_s:.2g} s, which needs sub-steps below the limit of "
            f"{MIN_SUBSTEP_S:g} s; check that device's data, and give a negligible lag as 0"
        )
    return ceil(round(step_s / min(MAX_SUBSTEP_S, _MAX_MODE_PER_SUBSTEP / rate_per_s), 9))


class DetailedGrid:
    """Has the methods of ``Grid``. ``disturbed`` names the buses where disturbances are expected."""

    def __init__(
        self,
        system: DetailedSystem,
        step_s: float,
        backend: Backend,
        plls: Mapping[Bus, Pll | None],
        disturbed: Sequence[Bus] = (),
    ) -> None:
        self.backend = backend
        self._low_buses: dict[Bus, None] = {}
        self._system, self._step_s = system, step_s
        self._plls, self._disturbed = plls, list(dict.fromkeys(disturbed))
        self._angles_at_rest = np.array(
            [state.value.rest for state in system.equations.states[system.equations.angles]]
        )
        self._ports: list[Bus] = []
        self._disturbances_pu: dict[Bus, float] = {}
        self._collapse: Collapse | None = None
        self._low_steps = 0
        self._stepper_class = Stepper
        if backend == "numba":
            from idroop_rt.grid.detailed.compiled import CompiledStepper

            self._stepper_class = CompiledStepper
        self._connect(None)

    def _connect(self, earlier: Stepper | None) -> None:
        system, equations = self._system, self._system.equations
        self.substep_count = substep_count(system, self._step_s)
        self._substep_s = self._step_s / self.substep_count
        injections = Injections(system, self._ports, self._disturbed)
        injections.set_disturbances(self._disturbances_pu)
        self.stepper = stepper = self._stepper_class(injections, earlier)
        if earlier:
            stepper.port_mw[: len(earlier.port_mw)] = earlier.port_mw[: len(self._ports)]
        self._speeds, self._angles = stepper.state[equations.speeds], stepper.state[equations.angles]
        at_ports = system.bus_omegas(self._ports, [self._plls.get(bus) for bus in self._ports])
        self._to_hz = np.vstack([system.machine_omegas(), at_ports]) / tau
        self._nominal_hz = np.full(len(self._to_hz), system.network.f_nominal_hz)
        self._turning = np.flatnonzero(system.in_service[equations.rotors])
        self._noise_shares = system.noise_shares()
        self._bus_to_hz = lru_cache(maxsize=16)(lambda buses: system.bus_omegas(buses) / tau)

    def switch_to(self, system: DetailedSystem) -> None:
        """Any fault stays on."""
        self._system = replace(system, faults=self._system.faults) if self._system.faults else system
        self._connect(self.stepper)

    def set_faults(self, faults: tuple[tuple[int, complex], ...]) -> None:
        if faults != self._system.faults:
            self._system = replace(self._system, faults=faults)
            self._connect(self.stepper)

    def set_ports(self, buses: Sequence[Bus]) -> None:
        self._ports = list(buses)
        self._connect(self.stepper)

    def set_disturbances(self, p_mw: Mapping[Bus, float]) -> None:
        if new_buses := [bus for bus in p_mw if bus not in self._disturbed]:
            self._disturbed = [*self._disturbed, *new_buses]
            self._connect(self.stepper)
        self._disturbances_pu = {bus: value_mw / BASE_MVA for bus, value_mw in p_mw.items()}
        self.stepper.injections.set_disturbances(self._disturbances_pu)

    def advance(self, port_mw: Sequence[float], machine_noise_pu: Floats | None) -> None:
        stepper = self.stepper
        stepper.port_mw[:] = port_mw
        if machine_noise_pu is not None:
            stepper.noise_pu[:] = self._noise_shares @ machine_noise_pu
        if outcome := stepper.advance(self.substep_count, self._substep_s):
            self._handle_low_voltage(outcome)
        else:
            self._low_steps = 0

    def _handle_low_voltage(self, outcome: Outcome) -> None:
        stepper, network = self.stepper, self._system.network
        magnitude = np.nan_to_num(np.abs(stepper.voltages))
        slot = int(np.argmin(magnitude - stepper.low_slots()))
        bus = network.buses[int(np.argmax(network.bus_node == stepper.injections.nodes[slot]))]
        self._low_buses = self._low_buses | {bus: None}
        self._low_steps = 0 if self._system.faults else self._low_steps + 1
        if outcome == Outcome.UNSOLVED:
            why = "the network cannot carry the power asked of it"
        elif self._low_steps * self._step_s > MAX_LOW_VOLTAGE_S:
            why = (
                f"it stayed under {POWER_HELD_ABOVE_PU:g} per unit for {MAX_LOW_VOLTAGE_S:g} s, so its power is not met"
            )
        else:
            return
        if stepper.injections.has_converter(slot):
            why += "; the converter plant there is simplified, with no voltage control (see grid.converters)"
        self._collapse = Collapse(f"the voltage collapsed at bus {bus}: {why}")

    def low_voltage_note(self) -> str | None:
        if not self._low_buses:
            return None
        return (
            f"The voltage fell under {POWER_HELD_ABOVE_PU:g} per unit, most of all at bus {some(self._low_buses)}. "
            "Inverters and other constant powers then gave less than was asked; the trace's p_mw is what was asked."
        )

    def frequencies_hz(self) -> list[float]:
        """At the machines, then at the ports. Raises Collapse after a loss of synchronism or a voltage collapse."""
        swings_rad = (self._angles - self._angles_at_rest)[self._turning]
        ordered = swings_rad.tolist() + [0.0] * self._system.has_infinite_bus
        ordered.sort()  # quicker than min and max
        if ordered[-1] - ordered[0] > pi:
            rotor = self._turning[np.abs(swings_rad - np.median(ordered)).argmax()]
            equations = self._system.equations
            raise loss_of_synchronism(equations.units[equations.rotors[rotor]].data.bus)
        if self._collapse:
            raise self._collapse
        f_hz: list[float] = (self._to_hz.dot(self._speeds) + self._nominal_hz).tolist()
        return f_hz

    def bus_frequencies_hz(self, buses: Sequence[Bus]) -> Floats:
        return np.asarray(self._bus_to_hz(tuple(buses)) @ self._speeds + self._system.network.f_nominal_hz)

    def bus_voltages(self, buses: Sequence[Bus]) -> tuple[Floats, Floats]:
        """The magnitudes in per unit, and the angles as ``bus_angles_rad`` gives them."""
        network = self._system.network
        nodes = [network.node(bus) for bus in buses]
        voltages: Complexes = self.stepper.all_voltages()[nodes]
        swing_rad = (
            0.0 if self._system.has_infinite_bus else (self._angles - self._angles_at_rest)[self._turning].mean()
        )
        near_rad = np.angle(network.node_voltage_pu[nodes]) + swing_rad
        return np.abs(voltages), near_rad + np.angle(voltages * np.exp(-1j * near_rad))

    def bus_angles_rad(self, buses: Sequence[Bus]) -> Floats:
        return self.bus_voltages(buses)[1]

    def save_state(self) -> Restore:
        return save_attributes(self, self.stepper.changing_arrays())
