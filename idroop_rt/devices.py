"""All that a device model of your own may import. See device-models.md#your-own-model."""

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import BusSignals, Exciter, Governor, MachineSignals, Stabiliser
from idroop_rt.models.device import parameter
from idroop_rt.models.machines.base import Machine, Stator
from idroop_rt.models.saturation import Saturation
from idroop_rt.models.signals import Signal, clip, cos, exp, hypot, maximum, minimum, select, sin, sqrt

__all__ = [
    "Blocks",
    "BusSignals",
    "Exciter",
    "Governor",
    "Machine",
    "MachineSignals",
    "Saturation",
    "Signal",
    "Stabiliser",
    "Stator",
    "clip",
    "cos",
    "exp",
    "hypot",
    "maximum",
    "minimum",
    "parameter",
    "select",
    "sin",
    "sqrt",
]
