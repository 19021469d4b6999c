"""A machine joined to its controls and to its bus.

δ' = 2π·f₀·(ω − 1)
2·H·ω' = Tm − Te − D·(ω − 1)
V = E'' − (Ra + j·X'')·I, with no terms in the speed
"""

from cmath import phase, rect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from math import pi, tau

from idroop_rt.common.buses import Bus, bus_label
from idroop_rt.common.units import BASE_MVA
from idroop_rt.errors import InputError
from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import BusSignals, Exciter, Governor, MachineSignals, Stabiliser
from idroop_rt.models.device import Device
from idroop_rt.models.machines.base import Machine
from idroop_rt.models.signals import Signal, Value, as_signal, cos, given, hypot, sin
from idroop_rt.network.dynamics import GeneratingUnit
from idroop_rt.plugins.loading import describe_error

ROTOR_ANGLE, ROTOR_SLIP = "angle_rad", "slip_pu"
_LEAST_REACTANCE_PU = 1e-6
_AT_REST = 1e-7


class Unit:
    """Runs the equations of a unit's devices. It is the ``Stator`` that its machine is given."""

    def __init__(
        self,
        data: GeneratingUnit,
        devices: Mapping[str, Device],
        power_pu: complex,
        bus_signals: Callable[[Bus], BusSignals],
        f_nominal_hz: float,
    ) -> None:
        """``power_pu`` is what it gives to its bus at rest, on the network's base."""
        machine = devices["machine"]
        assert isinstance(machine, Machine) and data.rating_mva
        self.data, self.devices, self.rating_mva, self.machine = data, devices, data.rating_mva, machine
        self.blocks = {kind: Blocks(f"{type(device).__name__} {data.label}") for kind, device in devices.items()}
        self.noise_pu = given(0.0)
        """More mechanical power, on the network's base."""
        self._bus_signals, self._bus, self._base = bus_signals, bus_signals(data.bus), data.rating_mva / BASE_MVA
        self._has_field = False
        with self._equations_of("machine") as blocks:
            self._start(blocks, power_pu / self._base)
            machine.equations(blocks, self)
            if not self._has_field:
                self.mechanical_torque = self._run_governor(self._signals(as_signal(0.0)))
                if "exciter" in devices:
                    blocks.notes.append("it has no field winding, so its exciter has no effect")
            if machine.H:
                surplus = (
                    self.mechanical_torque + self.noise_pu / self._base - self.electrical_torque - machine.D * self.slip
                )
                blocks.derivative(ROTOR_ANGLE, self.slip * (tau * f_nominal_hz))
                blocks.derivative(ROTOR_SLIP, surplus / (2 * machine.H))

    def _start(self, blocks: Blocks, power_pu: complex) -> None:
        data, machine = self.data, self.machine
        reactance_pu = data.source_x_pu if machine.reactance_pu is None else machine.reactance_pu
        if not machine.H:
            reactance_pu = max(reactance_pu or 0.0, _LEAST_REACTANCE_PU)
        if reactance_pu is None or reactance_pu <= 0:
            raise ValueError("it has no transient reactance; add xd_pu to [[machine]]")
        self._step_up = complex(data.step_up_r_pu, data.step_up_x_pu)
        self._impedance = complex(data.armature_r_pu, reactance_pu) + self._step_up
        self.admittance_pu = self._base / self._impedance
        voltage = complex(self._bus.real.rest, self._bus.imaginary.rest)
        current = (power_pu / voltage).conjugate()
        emf = voltage + self._impedance * current
        angle_rad = phase(machine.q_axis(emf, current))
        self.emf_at_rest, self.current_at_rest = (phasor * rect(1, pi / 2 - angle_rad) for phasor in (emf, current))
        self.source_at_rest_pu = emf * self.admittance_pu
        angle = blocks.state(ROTOR_ANGLE, angle_rad, is_angle=True) if machine.H else angle_rad
        self.slip = blocks.state(ROTOR_SLIP, 0.0) if machine.H else as_signal(0.0)
        self._sin, self._cos = sin(angle), cos(angle)

    def currents(self, ed: Value, eq: Value) -> tuple[Signal, Signal]:
        sine, cosine, bus = self._sin, self._cos, self._bus
        self.source_pu = _times(self.admittance_pu, ed * sine + eq * cosine, eq * sine - ed * cosine)
        """The real and imaginary parts of the current beside ``admittance_pu``."""
        self._bus_d, self._bus_q = bus.real * sine - bus.imaginary * cosine, bus.real * cosine + bus.imaginary * sine
        self._id, self._iq = _times(1 / self._impedance, ed - self._bus_d, eq - self._bus_q)
        self.electrical_torque = ed * self._id + eq * self._iq
        return self._id, self._iq

    def field_voltage(self, field_current: Signal) -> Signal:
        signals, extra, field_voltage = self._signals(field_current), as_signal(0.0), as_signal(field_current.rest)
        self._has_field, self.mechanical_torque = True, self._run_governor(signals)
        stabiliser, exciter = self.devices.get("stabiliser"), self.devices.get("exciter")
        if isinstance(stabiliser, Stabiliser):
            with self._equations_of("stabiliser") as blocks:
                if exciter:
                    extra = _starting_at(stabiliser.output(blocks, signals, self.mechanical_torque), 0.0)
                else:
                    blocks.notes.append("its machine has no exciter, so it has no effect")
        if isinstance(exciter, Exciter):
            with self._equations_of("exciter") as blocks:
                field_voltage = _starting_at(exciter.field_voltage(blocks, signals, extra), field_current.rest)
        return field_voltage

    def _run_governor(self, signals: MachineSignals) -> Signal:
        governor, rest = self.devices.get("governor"), self.electrical_torque.rest
        if not (isinstance(governor, Governor) and self.machine.H):
            return as_signal(rest)
        with self._equations_of("governor") as blocks:
            return _starting_at(governor.torque(blocks, signals), rest)

    def _signals(self, field_current: Signal) -> MachineSignals:
        rise_d, rise_q = _times(self._step_up, self._id, self._iq)
        vd, vq = self._bus_d + rise_d, self._bus_q + rise_q
        return MachineSignals(
            slip=self.slip,
            voltage=hypot(vd, vq) if self._step_up else self._bus.voltage,
            vd=vd,
            vq=vq,
            id=self._id,
            iq=self._iq,
            power=vd * self._id + vq * self._iq,
            electrical_torque=self.electrical_torque,
            field_current=field_current,
            rating_mva=self.rating_mva,
            bus=lambda bus: (
                self._bus_signals(bus_label(bus) if isinstance(bus, str) else int(bus)) if bus else self._bus
            ),
        )

    @contextmanager
    def _equations_of(self, kind: str) -> Iterator[Blocks]:
        blocks = self.blocks[kind]
        try:
            yield blocks
            _require_rest(blocks)
        except _DeviceError:
            raise
        except Exception as error:  # a user's model may raise anything
            cause = error if type(error) in (ValueError, InputError) else describe_error(error)
            if isinstance(error, TypeError) and "Signal" in str(error):  # from numpy, or from **
                cause = f"{cause}; a signal takes only +, -, *, / and the functions in idroop_rt.devices"
            raise _DeviceError(f"{blocks.device}: {cause}") from error


class _DeviceError(InputError):
    """It already names the device."""


def _times(factor: complex, real: Signal, imaginary: Signal) -> tuple[Signal, Signal]:
    return real * factor.real - imaginary * factor.imag, real * factor.imag + imaginary * factor.real


def _starting_at(output: Value | None, rest: float) -> Signal:
    if output is None:
        raise ValueError("its equations must return its output")
    output = as_signal(output)
    if not abs(output.rest - rest) <= _AT_REST * max(1.0, abs(rest)):
        raise ValueError(f"its output starts at {output.rest:.6g}, but the power flow needs {rest:.6g}")
    return output


def _require_rest(blocks: Blocks) -> None:
    for name, state in blocks.states.items():
        if state.derivative is None:
            raise ValueError(f"its state {name} has no derivative")
        scale = max([1.0, *map(abs, state.derivative.terms.values())])
        if not abs(state.derivative.rest) <= _AT_REST * scale:
            raise ValueError(f"it does not start at rest: {name} changes by {state.derivative.rest:.3g} in a second")
