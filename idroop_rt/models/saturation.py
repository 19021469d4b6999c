"""Magnetic saturation, as a parabola through two given points."""

from dataclasses import dataclass
from math import sqrt
from typing import Self

from idroop_rt.models.signals import Signal, Value, as_signal, maximum


@dataclass(frozen=True)
class Saturation:
    """Magnetic saturation: S(E)·E = factor·(E − start)², above ``start``."""

    start: float = 0.0
    """Where saturation begins."""
    factor: float = 0.0
    """0 for no saturation."""

    @classmethod
    def through(cls, e1: float, s1: float, e2: float, s2: float) -> Self:
        """From S(E1) and S(E2), in either order. A zero in either point turns saturation off."""
        if not (e1 and s1 and e2 and s2):
            return cls()
        if min(e1, s1, e2, s2) < 0 or (e2 - e1) * (s2 * e2 - s1 * e1) <= 0:
            raise ValueError(f"its saturation must rise with the voltage, but S({e1:g}) = {s1:g}, S({e2:g}) = {s2:g}")
        ratio = sqrt(s1 * e1 / (s2 * e2))
        start = (e1 - ratio * e2) / (1 - ratio)
        return cls(start, s2 * e2 / (e2 - start) ** 2)

    def excess(self, value: Value) -> Signal:
        """S(E)·E: the current that is needed beyond the air-gap line."""
        if not self.factor:
            return as_signal(0.0)
        above = maximum(value - self.start, 0.0)
        return above * above * self.factor
