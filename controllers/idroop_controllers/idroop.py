from math import exp, tau
from types import MappingProxyType

from idroop_rt.controller import Controller, TransferFunction


class IDroop(Controller):
    """q = −(nu·s + delta/r)/(s + delta)·ω: a gain of nu at first, and droop in the end.

    r is in rad/s per unit, nu in per unit per rad/s, and delta in 1/s. The state z = q + nu·ω obeys
    z' = −delta·z + delta·(nu − 1/r)·ω, so no derivative is needed.
    """

    tuning_ranges = MappingProxyType({"nu": (1e-4, 100.0), "delta": (0.01, 100.0)})

    def __init__(self, r: float = 15.0, nu: float = 0.9, delta: float = 6.0) -> None:
        if r == 0:
            raise ValueError("r must not be 0")
        self.r = r
        self.nu = nu
        self.delta = delta

    def start(self) -> None:
        self._decay = exp(-self.delta * self.site.sample_s)
        self._gain = (1 - self._decay) * (self.nu - 1 / self.r)
        self._z = 0.0
        self._nominal_hz, self._base_mva = self.site.f_nominal_hz, self.site.base_mva

    def take_over(self, f_hz: float, p_mw: float) -> None:
        self._z = p_mw / self.site.base_mva + self.nu * self.site.omega(f_hz)

    def update(self, t_s: float, f_hz: float) -> float:
        omega = tau * (f_hz - self._nominal_hz)  # site.omega, without the call that would double this method's time
        z = self._z
        self._z = self._decay * z + self._gain * omega
        return (z - self.nu * omega) * self._base_mva

    def linear_form(self) -> TransferFunction:
        return TransferFunction([-self.nu, -self.delta / self.r], [1.0, self.delta])
