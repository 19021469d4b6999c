"""Loads, and whatever holds its power, as an admittance that depends on the voltage and the frequency.

P = P₀·(z·(V/V₀)² + i·V/V₀ + p)·(1 + k·Δf/f₀), where z + i + p = 1. Q has its own shares and its own k.
"""

from dataclasses import dataclass
from typing import Any

POWER_HELD_ABOVE_PU = 0.7
"""Below this voltage, constant power becomes a constant impedance. PSS/E leaves it there too, along a curve."""
CURRENT_HELD_ABOVE_PU = 0.5


@dataclass(frozen=True)
class LoadMix:
    """In each, the real part is for P and the imaginary part for Q."""

    current_share: complex = 0j
    power_share: complex = 0j
    frequency_gain: complex = 0j


def by_parts(first: Any, second: Any) -> Any:
    """The product of the real parts, and that of the imaginary parts."""
    return first.real * second.real + 1j * (first.imag * second.imag)
