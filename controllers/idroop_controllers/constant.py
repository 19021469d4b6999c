from idroop_rt.controller import Controller, TransferFunction


class Constant(Controller):
    """q = 0: the inverter keeps to its schedule."""

    def update(self, t_s: float, f_hz: float) -> float:
        return 0.0

    def linear_form(self) -> TransferFunction:
        return TransferFunction([0.0])
