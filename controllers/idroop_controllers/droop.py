from idroop_rt.controller import Controller, TransferFunction


class Droop(Controller):
    """q = −ω/r, with r in rad/s per unit of power."""

    def __init__(self, r: float = 15.0) -> None:
        if r == 0:
            raise ValueError("r must not be 0; for no droop, use the 'constant' controller")
        self.r = r

    def update(self, t_s: float, f_hz: float) -> float:
        return -self.site.omega(f_hz) / self.r * self.site.base_mva

    def linear_form(self) -> TransferFunction:
        return TransferFunction([-1 / self.r])
