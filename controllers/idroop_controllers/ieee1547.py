from math import exp, log

from idroop_controllers.droop import Droop
from idroop_rt.controller import TransferFunction


class Ieee1547(Droop):
    """Frequency droop with the default settings of IEEE 1547-2018.

    It is a droop beyond a deadband, through a lag that reaches 90 % of a change in ``response_s``.
    """

    def __init__(
        self,
        droop_percent: float = 5.0,
        deadband_hz: float = 0.036,
        response_s: float = 5.0,
        rating_mw: float | None = None,
    ) -> None:
        if response_s <= 0:
            raise ValueError("response_s must be more than 0")
        super().__init__(droop_percent=droop_percent, rating_mw=rating_mw, deadband_hz=deadband_hz)
        self.lag_s = response_s / log(10)

    def start(self) -> None:
        self._decay = exp(-self.site.sample_s / self.lag_s)
        self._p_mw = 0.0

    def take_over(self, f_hz: float, p_mw: float) -> None:
        self._p_mw = p_mw

    def update(self, t_s: float, f_hz: float) -> float:
        p_mw = self._p_mw
        self._p_mw = self._decay * p_mw + (1 - self._decay) * super().update(t_s, f_hz)
        return p_mw

    def linear_form(self) -> TransferFunction:
        return TransferFunction([-1 / self.r], [self.lag_s, 1.0])
