"""What a machine's controls implement in the detailed model, and what they can measure."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from idroop_rt.common.buses import Bus
from idroop_rt.models.blocks import Blocks
from idroop_rt.models.device import Device
from idroop_rt.models.signals import Signal


@dataclass(frozen=True, eq=False)
class BusSignals:
    """A bus's voltage in per unit, against a frame that turns at the nominal frequency."""

    real: Signal
    """The real part."""
    imaginary: Signal
    """The imaginary part."""
    voltage: Signal
    """The magnitude."""
    slip: Signal
    """The frequency minus the nominal one, in per unit."""


@dataclass(frozen=True, eq=False)
class MachineSignals:
    """In per unit on the machine's rating. ``.rest`` of each is its value at t = 0."""

    slip: Signal
    """The rotor's speed minus 1."""
    voltage: Signal
    """The magnitude at the terminals."""
    vd: Signal
    """Its part in the d axis."""
    vq: Signal
    """Its part in the q axis."""
    id: Signal
    """The stator's current in the d axis."""
    iq: Signal
    """The stator's current in the q axis."""
    power: Signal
    """The active power at the terminals."""
    electrical_torque: Signal
    """At rest it equals the mechanical torque."""
    field_current: Signal
    """Xad·Ifd. At rest it equals the field voltage."""
    rating_mva: float
    """The rating."""
    bus: Callable[[Bus | float], BusSignals]
    """Gives the signals of any bus. 0 stands for the machine's own."""


class Governor(Device, ABC):
    """A turbine with its speed control."""

    kind = "governor"

    @abstractmethod
    def torque(self, blocks: Blocks, machine: MachineSignals) -> Signal:
        """The mechanical torque. At rest it must equal ``machine.electrical_torque.rest``."""

    def gain_pu(self, rating_mva: float) -> float | None:
        """For ``inspect``: the steady power for each per unit of speed, away from the limits. None if unknown."""
        return None

    def max_power_pu(self, rating_mva: float) -> float | None:
        """For ``inspect``: the most power that it can hold. None if unknown."""
        return None


class Exciter(Device, ABC):
    """An excitation system with its voltage regulator."""

    kind = "exciter"

    @abstractmethod
    def field_voltage(self, blocks: Blocks, machine: MachineSignals, stabiliser: Signal) -> Signal:
        """Efd. At rest it must equal ``machine.field_current.rest``."""

    @staticmethod
    def voltage_error(blocks: Blocks, machine: MachineSignals, sensor_lag_s: float, rest: float) -> Signal:
        """The reference minus the sensed voltage. The reference is chosen so that this starts at ``rest``."""
        return rest + machine.voltage.rest - blocks.lag("sensed_voltage_pu", machine.voltage, sensor_lag_s)


class Stabiliser(Device, ABC):
    """A power system stabiliser."""

    kind = "stabiliser"

    @abstractmethod
    def output(self, blocks: Blocks, machine: MachineSignals, mechanical_torque: Signal) -> Signal:
        """What is added to the exciter's voltage error. At rest it must be 0."""
