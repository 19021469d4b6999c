"""The blocks of a block diagram. Each starts at rest, and one whose time constant is 0 has no state."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from idroop_rt.models.signals import Signal, Value, as_signal, clip, given

_ROUNDING = 1e-9


@dataclass(eq=False)
class State:
    device: str
    name: str
    value: Signal
    limits: tuple[Signal, Signal] | None = None
    is_angle: bool = False
    """It turns with the whole grid."""
    derivative: Signal | None = None


class Blocks:
    """Collects the named states of one device. A limit may be a number or a signal."""

    def __init__(self, device: str) -> None:
        self.device = device
        self.states: dict[str, State] = {}
        self.notes: list[str] = []

    def state(self, name: str, rest: float, low: Value = -inf, high: Value = inf, *, is_angle: bool = False) -> Signal:
        """A new state, which starts at ``rest``. Give its equation to ``derivative``.

        It stays at a limit for as long as its derivative points outward.
        """
        if name in self.states:
            raise ValueError(f"it has two states named '{name}'")
        value, limits = given(rest), self._limits(name, rest, low, high)
        self.states[name] = State(self.device, name, value, limits, is_angle)
        return clip(value, *limits) if limits else value

    def derivative(self, name: str, per_s: Value) -> None:
        """The rate of change of a state."""
        if name not in self.states:
            raise ValueError(f"it gives a derivative to '{name}', which is not one of its states")
        self.states[name].derivative = as_signal(per_s)

    def limit(self, name: str, value: Value, low: Value = -inf, high: Value = inf) -> Signal:
        """The value, within limits. A limit that the value at rest lies beyond is moved there, and reported."""
        value = as_signal(value)
        limits = self._limits(name, value.rest, low, high)
        return clip(value, *limits) if limits else value

    def lag(self, name: str, value: Value, lag_s: float, low: Value = -inf, high: Value = inf) -> Signal:
        """1/(1 + T·s), with limits that do not wind up."""
        if not lag_s:
            return self.limit(name, value, low, high)
        output = self.state(name, as_signal(value).rest, low, high)
        self.derivative(name, (value - self.states[name].value) / lag_s)
        return output

    def lead_lag(self, name: str, value: Value, lead_s: float, lag_s: float) -> Signal:
        """(1 + T₁·s)/(1 + T₂·s). With T₂ = 0 the block is left out, as in PSS/E."""
        if lead_s and not lag_s:
            self.notes.append(f"its block {name} has a lead but no lag, so the block is left out")
        if not lag_s or lead_s == lag_s:
            return as_signal(value)
        lagged = self.lag(name, value, lag_s)
        return lagged + (value - lagged) * (lead_s / lag_s)

    def washout(self, name: str, value: Value, gain_s: float, lag_s: float) -> Signal:
        """K·s/(1 + T·s)."""
        if not gain_s:
            return as_signal(0.0)
        if not lag_s:
            raise ValueError(f"its block {name} has a gain but no time constant")
        return (value - self.lag(name, value, lag_s)) * (gain_s / lag_s)

    def filter(self, name: str, value: Value, numerator: Sequence[float], denominator: Sequence[float]) -> Signal:
        """A ratio of polynomials in s, each from its constant term up. The states are ``name_1``, ``name_2``, ..."""
        order, value = _degree(denominator), as_signal(value)
        if _degree(numerator) > order:
            raise ValueError(f"the numerator of its {name} has a higher order than the denominator")
        # Each state is the derivative of the one before it.
        names = [f"{name}_{number}" for number in range(1, order + 1)]
        chain = [self.state(each, value.rest / denominator[0] if each == names[0] else 0.0) for each in names]
        chain.append((value - sum(x * a for x, a in zip(chain, denominator, strict=False))) / denominator[order])
        for each, derivative in zip(names, chain[1:], strict=True):
            self.derivative(each, derivative)
        return as_signal(sum(x * b for x, b in zip(chain, numerator, strict=False)))

    def _limits(self, name: str, rest: float, low: Value, high: Value) -> tuple[Signal, Signal] | None:
        low, high = as_signal(low), as_signal(high)
        if (low.offset, high.offset) == (-inf, inf):
            return None
        if low.rest > high.rest:
            raise ValueError(f"the lower limit of {name}, {low.rest:.4g}, is above its upper limit, {high.rest:.4g}")
        nearest = min(max(rest, low.rest), high.rest)
        if abs(rest - nearest) > _ROUNDING:
            self.notes.append(
                f"{name} starts at {rest:.5g}, outside its limit of {nearest:.5g}, so the limit is moved to that value"
            )
        return low + min(rest - low.rest, 0.0), high + max(rest - high.rest, 0.0)


def _degree(coefficients: Sequence[float]) -> int:
    return max((power for power, coefficient in enumerate(coefficients) if coefficient), default=0)
