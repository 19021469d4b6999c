"""What a synchronous machine implements in the detailed model: a voltage behind one reactance, in its rotor's axes.

The swing equation and the stator are the same for all, and are in ``models/unit.py``.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Protocol

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.device import Device
from idroop_rt.models.signals import Signal, Value


class Stator(Protocol):
    """What a machine's equations are given. A complex value is d + j·q."""

    emf_at_rest: complex
    """The voltage behind the reactance, at t = 0."""
    current_at_rest: complex
    """The stator's current, at t = 0."""

    def currents(self, ed: Value, eq: Value) -> tuple[Signal, Signal]:
        """Join this voltage to the network, and get Id and Iq. It may depend on states only."""

    def field_voltage(self, field_current: Signal) -> Signal:
        """Efd from the exciter, given Xad·Ifd. A machine with no field winding does not call this."""


class Machine(Device, ABC):
    """A synchronous machine. It declares the parameters ``H`` in seconds and ``D``; H = 0 is an infinite bus."""

    kind = "machine"

    if TYPE_CHECKING:  # each model declares them at their place in its record

        def __getattr__(self, name: str) -> float: ...

    @property
    @abstractmethod
    def reactance_pu(self) -> float | None:
        """The reactance behind which the voltage stands. None takes it from the network's data."""

    def q_axis(self, emf: complex, current: complex) -> complex:
        """A phasor along the q axis at rest, from that voltage and the current in the network's frame."""
        return emf

    @abstractmethod
    def equations(self, blocks: Blocks, stator: Stator) -> None:
        """Declare the rotor's windings as states."""
