"""The parameters that are tuned, and the coordinates in which they are searched."""

import inspect
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import floor, isfinite, log10, prod
from numbers import Real
from typing import Any

import numpy as np

from idroop_rt.common.arrays import Floats
from idroop_rt.errors import InputError, list_choices, some, suggest
from idroop_rt.plugins.loading import controller_class

MAX_PARAMETERS = 4
GRID_DECADES = 0.5
_MAX_GRID_POINTS = 400
_DEFAULT_DECADES = 2
_LINEAR_SPAN = 4.0

Parameters = str | Iterable[str] | Mapping[str, Sequence[float] | None]
"""Names, or each name with its lowest and highest value."""
Gains = tuple[float, ...]
"""A value for each parameter."""


@dataclass(frozen=True)
class Parameter:
    """Its coordinate is the logarithm. A range that reaches 0 is spread evenly over as much as four decades are."""

    name: str
    low: float
    high: float
    usual: float | None

    def coordinate(self, value: float) -> float:
        return log10(value) if self.low > 0 else _LINEAR_SPAN * (value - self.low) / (self.high - self.low)

    def value(self, coordinate: float) -> float:
        """Rounded as it will be printed, so that what is pasted is exactly what was checked."""
        exact = 10**coordinate if self.low > 0 else self.low + coordinate / _LINEAR_SPAN * (self.high - self.low)
        return min(max(float(f"{exact:.4g}"), self.low), self.high)

    def is_on_bound(self, value: float) -> bool:
        return any(abs(self.coordinate(value) - self.coordinate(bound)) < 0.0087 for bound in (self.low, self.high))


class ParameterSpace:
    def __init__(
        self, controller: str, given: Mapping[str, Any], wanted: Parameters | None, fixed: Collection[str]
    ) -> None:
        """``given`` holds the values in the scenario, and ``fixed`` the names that came with the controller."""
        cls = controller_class(controller)
        accepted = inspect.signature(cls).parameters
        takes_any = any(it.kind is it.VAR_KEYWORD for it in accepted.values())
        names = [name for name, it in accepted.items() if it.kind not in (it.VAR_KEYWORD, it.VAR_POSITIONAL)]
        usual_names = [name for name in cls.tuning_ranges if name not in fixed]
        wanted = usual_names if wanted is None else [wanted] if isinstance(wanted, str) else wanted
        ranges = dict(wanted) if isinstance(wanted, Mapping) else dict.fromkeys(wanted)
        if both := [name for name in ranges if name in fixed]:
            raise InputError(f"{both[0]} is fixed by `controller`, and named in `parameters`; give it in only one")
        if not ranges and cls.tuning_ranges:
            raise InputError(f"`controller` fixes {some(cls.tuning_ranges)}, so nothing is left to tune")
        if not ranges:
            raise InputError(f"say with `parameters` what to tune; {list_choices(dict.fromkeys([*names, *given]))}")
        if len(ranges) > MAX_PARAMETERS:
            raise InputError(f"`parameters`: {len(ranges)} are over the limit of {MAX_PARAMETERS}")
        self.parameters = []
        self.before: dict[str, float | None] = {}
        """The values before tuning."""
        for name, span in ranges.items():
            if name not in names and not takes_any:
                raise InputError(f"`parameters`: the controller has no parameter {name!r}; {suggest(name, names)}")
            if name in names and accepted[name].annotation in (int, "int", bool, "bool", str, "str"):
                raise InputError(f"`parameters`: {name} does not take every number; try its values with a sweep")
            default: Any = accepted[name].default if name in names else None
            self.before[name] = value if _is_number(value := given.get(name, default)) else None
            low, high = _checked(name, (cls.tuning_ranges.get(name) or _around(name, value)) if span is None else span)
            usual = float(default) if _is_number(default) and low <= default <= high else None
            self.parameters.append(Parameter(name, low, high, usual))
        self.names = list(ranges)
        self.bounds = np.array([[it.coordinate(it.low), it.coordinate(it.high)] for it in self.parameters])
        self.usual = [
            float(span.mean()) if it.usual is None else it.coordinate(it.usual)
            for it, span in zip(self.parameters, self.bounds, strict=True)
        ]
        """The coordinates of the controller's defaults, or else of the middle."""

    def axes(self) -> list[Floats]:
        """The coordinates of the first, coarse search."""
        counts = [max(5, round((high - low) / GRID_DECADES) + 1) for low, high in self.bounds]
        if prod(counts) > _MAX_GRID_POINTS:
            counts = [min(count, floor(_MAX_GRID_POINTS ** (1 / len(counts)))) for count in counts]
        return [np.linspace(low, high, count) for (low, high), count in zip(self.bounds, counts, strict=True)]

    def gains_at(self, coordinates: Iterable[float]) -> Gains:
        return tuple(it.value(float(at)) for it, at in zip(self.parameters, coordinates, strict=True))

    def coordinates(self, gains: Gains) -> list[float]:
        return [it.coordinate(value) for it, value in zip(self.parameters, gains, strict=True)]

    def named(self, gains: Gains) -> dict[str, float]:
        return dict(zip(self.names, gains, strict=True))


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and isfinite(value)


def _around(name: str, value: Any) -> tuple[float, float]:
    if not (_is_number(value) and value > 0):
        raise InputError(f"`parameters`: {name} has no positive value to search around; give its range")
    return value / 10**_DEFAULT_DECADES, value * 10**_DEFAULT_DECADES


def _checked(name: str, span: Any) -> tuple[float, float]:
    ends = list(span) if isinstance(span, Iterable) else []
    if not (len(ends) == 2 and all(_is_number(end) and abs(end) <= 1e12 for end in ends) and ends[0] < ends[1]):
        raise InputError(f"`parameters`: the range of {name} must be a lower and a higher number, not {span!r}")
    return float(ends[0]), float(ends[1])
