"""The values in a device's equations.

A device's equations run once, on signals in place of numbers. Each signal then knows how it follows from the states.
That one record is what numpy and numba step, and what the analysis differentiates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NoReturn, TypeAlias


class Operation(IntEnum):
    """All that is not a weighted sum."""

    GIVEN = 0
    """A state or an input."""
    MULTIPLY = 1
    DIVIDE = 2
    CLIP = 3
    SELECT = 4
    HYPOT = 5
    SQRT = 6
    SIN = 7
    EXP = 8


@dataclass(frozen=True, eq=False)
class Node:
    operation: Operation
    arguments: tuple["Signal", ...] = ()


class Signal:
    """A value that changes during a run. It takes ``+``, ``-``, ``*`` and ``/``, with signals and with numbers."""

    __slots__ = ("offset", "rest", "terms")

    def __init__(self, terms: dict[Node, float], offset: float, rest: float) -> None:
        self.terms, self.offset = terms, offset
        self.rest = rest
        """Its value at t = 0, when the grid is at rest."""

    def __add__(self, other: "Value") -> "Signal":
        other, terms = as_signal(other), dict(self.terms)
        for node, weight in other.terms.items():
            terms[node] = terms.get(node, 0.0) + weight
        kept = {node: weight for node, weight in terms.items() if weight}
        return Signal(kept, self.offset + other.offset, self.rest + other.rest)

    def __mul__(self, other: "Value") -> "Signal":
        other = as_signal(other)
        if self.terms and other.terms:
            return _apply(Operation.MULTIPLY, lambda a, b: a * b, self, other)
        varying, factor = (self, other.offset) if self.terms else (other, self.offset)
        terms = {node: weight * factor for node, weight in varying.terms.items()} if factor else {}
        return Signal(terms, varying.offset * factor, varying.rest * factor)

    def __truediv__(self, other: "Value") -> "Signal":
        other = as_signal(other)
        return _apply(Operation.DIVIDE, lambda a, b: a / b, self, other) if other.terms else self * (1 / other.offset)

    def __neg__(self) -> "Signal":
        return self * -1.0

    def __sub__(self, other: "Value") -> "Signal":
        return self + -other

    def __rsub__(self, other: float) -> "Signal":
        return -self + other

    def __rtruediv__(self, other: float) -> "Signal":
        return as_signal(other) / self

    def __abs__(self) -> "Signal":
        return maximum(self, -self)

    def _has_no_one_value(self, *others: object) -> NoReturn:
        raise TypeError(
            "a signal changes during the run, so it cannot be compared or used as a number; "
            "use select, minimum, maximum, sqrt and the like from idroop_rt.devices, or its .rest"
        )

    __radd__, __rmul__ = __add__, __mul__
    __bool__ = __float__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _has_no_one_value


Value: TypeAlias = Signal | float


def as_signal(value: Value) -> Signal:
    return value if isinstance(value, Signal) else Signal({}, float(value), float(value))


def given(rest: float) -> Signal:
    """A new state or input."""
    return Signal({Node(Operation.GIVEN): 1.0}, 0.0, rest)


def _apply(operation: Operation, function: Callable[..., float], *values: Value) -> Signal:
    arguments = tuple(map(as_signal, values))
    rest = function(*(argument.rest for argument in arguments))
    if not any(argument.terms for argument in arguments):
        return as_signal(rest)
    return Signal({Node(operation, arguments): 1.0}, 0.0, rest)


def clip(value: Value, low: Value, high: Value) -> Signal:
    """The value, but not below ``low`` or above ``high``. For a limit in a model's data, use ``Blocks.limit``."""
    return _apply(Operation.CLIP, lambda a, b, c: min(max(a, b), c), value, low, high)


def minimum(first: Value, second: Value) -> Signal:
    """The lower of two values."""
    return clip(first, -math.inf, second)


def maximum(first: Value, second: Value) -> Signal:
    """The higher of two values."""
    return clip(first, second, math.inf)


def select(test: Value, if_positive: Value, otherwise: Value) -> Signal:
    """The second argument while the first is above zero, and else the third."""
    return _apply(Operation.SELECT, lambda a, b, c: b if a > 0 else c, test, if_positive, otherwise)


def hypot(first: Value, second: Value) -> Signal:
    """The magnitude of a phasor with these two parts."""
    return _apply(Operation.HYPOT, math.hypot, first, second)


def sqrt(value: Value) -> Signal:
    """The square root, or 0 for a negative value."""
    return _apply(Operation.SQRT, lambda a: math.sqrt(max(a, 0.0)), value)


def sin(angle_rad: Value) -> Signal:
    """The sine."""
    return _apply(Operation.SIN, math.sin, angle_rad)


def cos(angle_rad: Value) -> Signal:
    """The cosine."""
    return sin(angle_rad + math.pi / 2)


def exp(value: Value) -> Signal:
    """The exponential."""
    return _apply(Operation.EXP, math.exp, value)
