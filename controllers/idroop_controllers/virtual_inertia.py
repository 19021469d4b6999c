from math import exp
from types import MappingProxyType

from idroop_rt.controller import Controller, TransferFunction


class VirtualInertia(Controller):
    """q = −(1/r + mv·s/(1 + filter_s·s))·ω.

    r is in rad/s per unit and mv in per unit per rad/s². With filter_s = 0 the derivative is the
    difference of the last two samples, which is unstable wherever mv exceeds the machine's inertia.
    """

    tuning_ranges = MappingProxyType({"mv": (1e-4, 100.0)})  # with a free filter_s, this law would be iDroop

    def __init__(self, r: float = 15.0, mv: float = 0.15, filter_s: float = 0.02) -> None:
        if r == 0:
            raise ValueError("r must not be 0")
        if filter_s < 0:
            raise ValueError("filter_s must be 0 or more")
        self.r = r
        self.mv = mv
        self.filter_s = filter_s

    def start(self) -> None:
        self._decay = exp(-self.site.sample_s / self.filter_s) if self.filter_s else 0.0
        self._gain = self.mv / (self.filter_s or self.site.sample_s)
        self._filtered_omega = 0.0

    def take_over(self, f_hz: float, p_mw: float) -> None:
        omega = self.site.omega(f_hz)
        surplus = p_mw / self.site.base_mva + omega / self.r
        self._filtered_omega = omega + surplus / self._gain if self._gain else omega

    def update(self, t_s: float, f_hz: float) -> float:
        omega = self.site.omega(f_hz)
        change = omega - self._filtered_omega
        self._filtered_omega = omega - self._decay * change
        return -(omega / self.r + self._gain * change) * self.site.base_mva

    def linear_form(self) -> TransferFunction:
        numerator = [-(self.mv + self.filter_s / self.r), -1 / self.r]
        return TransferFunction(numerator, [self.filter_s, 1.0] if self.filter_s else [1.0])

    def sampled_form(self) -> TransferFunction | None:
        if self.filter_s:
            return None
        gain = self.mv / self.site.sample_s
        return TransferFunction([-(1 / self.r + gain), gain], [1.0, 0.0])
