"""A small neural policy. Training calls ``act``; a run calls ``update``, in an agent process that needs no numpy."""

from math import exp, tanh

from idroop_rt.controller import Controller

WEIGHT_COUNT = 6
INPUT_SCALE_HZ = 0.2
MEMORY_S = 1.0


class Policy(Controller):
    """Two hidden units see the frequency's deviation, and how far that is from its recent mean."""

    def __init__(self, weights: list[float]) -> None:
        if len(weights) != WEIGHT_COUNT:
            raise ValueError(f"weights needs {WEIGHT_COUNT} numbers")
        self.weights = weights

    def start(self) -> None:
        self._mean_hz = 0.0
        self._decay = exp(-self.site.sample_s / MEMORY_S)

    def act(self, deviation_hz: float) -> float:
        """The setpoint, as a share of the rating."""
        self._mean_hz = self._decay * self._mean_hz + (1 - self._decay) * deviation_hz
        level, trend = deviation_hz / INPUT_SCALE_HZ, (deviation_hz - self._mean_hz) / INPUT_SCALE_HZ
        a, b, c, d, first, second = self.weights
        return tanh(first * tanh(a * level + b * trend) + second * tanh(c * level + d * trend))

    def update(self, t_s: float, f_hz: float) -> float:
        return self.act(f_hz - self.site.f_nominal_hz) * self.site.rating_mw
