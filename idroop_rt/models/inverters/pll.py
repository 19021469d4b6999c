"""A phase-locked loop in the synchronous frame, with a low-pass filter on the frequency that it reports.

vq = |V|·sin(angle of V − θ)
θ' = 2·ζ·ωn·vq + ωn²·∫vq
T·ω' = θ' − ω
"""

from dataclasses import dataclass
from math import atan2, tau

from idroop_rt.models.blocks import Blocks
from idroop_rt.models.controls import BusSignals
from idroop_rt.models.signals import cos, sin

REPORTED = "frequency_rad_per_s"


@dataclass(frozen=True)
class Pll:
    natural_frequency_hz: float
    damping_ratio: float
    filter_s: float

    def equations(self, blocks: Blocks, bus: BusSignals) -> None:
        natural_rad_per_s = tau * self.natural_frequency_hz
        angle = blocks.state("angle_rad", atan2(bus.imaginary.rest, bus.real.rest), is_angle=True)
        error = bus.imaginary * cos(angle) - bus.real * sin(angle)
        speed = blocks.state("integral_rad_per_s", 0.0) + 2 * self.damping_ratio * natural_rad_per_s * error
        blocks.derivative("integral_rad_per_s", natural_rad_per_s**2 * error)
        blocks.derivative("angle_rad", speed)
        blocks.derivative(REPORTED, (speed - blocks.state(REPORTED, 0.0)) / self.filter_s)
