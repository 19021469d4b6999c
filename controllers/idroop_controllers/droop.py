from math import tau
from types import MappingProxyType

from idroop_rt.controller import Controller, TransferFunction


class Droop(Controller):
    """q = −ω/r, with r in rad/s per unit of power.

    Or give ``droop_percent``: the fall in frequency, in percent, that calls for the whole rating. That is
    ``rating_mw``, or else the inverter's, or else 100 MW. Only the deviation beyond ``deadband_hz`` counts.
    """

    tuning_ranges = MappingProxyType({"r": (0.01, 1e4)})

    def __init__(
        self,
        r: float | None = None,
        droop_percent: float | None = None,
        rating_mw: float | None = None,
        deadband_hz: float = 0.0,
    ) -> None:
        if r == 0:
            raise ValueError("r must not be 0; for no droop, use the 'constant' controller")
        if droop_percent is None and rating_mw is not None:
            raise ValueError("rating_mw goes with droop_percent; to limit the power, give it to the inverter")
        if droop_percent is not None and r is not None:
            raise ValueError("give r or droop_percent, not both")
        for name, value in (("droop_percent", droop_percent), ("rating_mw", rating_mw)):
            if value is not None and value <= 0:
                raise ValueError(f"{name} must be more than 0")
        if deadband_hz < 0:
            raise ValueError("deadband_hz must be 0 or more")
        self._given_r = 15.0 if r is None else r
        self.droop_percent = droop_percent
        self.rating_mw = rating_mw
        self.deadband_hz = deadband_hz

    @property
    def r(self) -> float:
        if self.droop_percent is None:
            return self._given_r
        rating_pu = (self.rating_mw or self.site.rating_mw or self.site.base_mva) / self.site.base_mva
        return tau * self.site.f_nominal_hz * self.droop_percent / 100 / rating_pu

    def update(self, t_s: float, f_hz: float) -> float:
        omega = self.site.omega(f_hz)
        if band := tau * self.deadband_hz:
            omega -= min(max(omega, -band), band)
        return -omega / self.r * self.site.base_mva

    def linear_form(self) -> TransferFunction:
        """The slope beyond the deadband."""
        return TransferFunction([-1 / self.r])
