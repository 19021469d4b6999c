"""What every device of the detailed model has: parameters with units, in the order of its ``.dyr`` record."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from math import isfinite
from typing import Any, ClassVar, Self, dataclass_transform

from idroop_rt.errors import InputError, suggest


@dataclass(frozen=True)
class Parameter:
    unit: str
    meaning: str
    positive: bool
    choices: tuple[int, ...]
    default: float | None


def parameter(
    unit: str, meaning: str, *, positive: bool = False, choices: Sequence[int] = (), default: float | None = None
) -> Any:
    """Declare a parameter. One in ``"s"`` may not be negative, and one in ``"id"`` may be text.

    Give a ``default`` only where leaving the value out has a plain meaning, such as no saturation.
    """
    described = Parameter(unit, meaning, positive, tuple(choices), default)
    return field(default=MISSING if default is None else default, metadata={"parameter": described})


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(parameter,))
class Device:
    """The class's name is the model's. Per unit is on the machine's rating, unless a parameter says otherwise."""

    kind: ClassVar[str]
    """A unit has one device of each kind at most."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, kw_only=True)(cls)

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        declared = fields(cls)  # type: ignore[arg-type]
        return {part.name: part.metadata["parameter"] for part in declared}

    @classmethod
    def from_values(cls, values: Sequence[float | str]) -> Self:
        """From a record. A value that is left out is an empty string."""
        names = list(cls.parameters())
        if len(values) != len(names):
            raise InputError(f"it has {len(values)} values, and should have {len(names)}: {', '.join(names)}")
        return cls.from_names({name: value for name, value in zip(names, values, strict=True) if value != ""})

    @classmethod
    def from_names(cls, values: Mapping[str, Any]) -> Self:
        """Upper and lower case are the same in a name."""
        declared = cls.parameters()
        spelling, checked = {name.lower(): name for name in declared}, {}
        for typed, value in values.items():
            if (name := spelling.get(typed.lower())) is None:
                raise InputError(f"it has no parameter {typed}; {suggest(typed, declared)}")
            checked[name] = _checked(name, value, declared[name])
        if lacking := [
            name for name, described in declared.items() if described.default is None and name not in checked
        ]:
            raise InputError(f"it needs a value for {', '.join(lacking)}")
        return cls(**checked)

    def values(self) -> dict[str, float | str]:
        return {name: getattr(self, name) for name in self.parameters()}


def _checked(name: str, value: Any, described: Parameter) -> float | str:
    if described.unit == "id" and isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not isfinite(value):
        raise InputError(f"{name} must be a number, not {value!r}")
    if described.choices and value not in described.choices:
        raise InputError(f"{name} must be one of {', '.join(map(str, described.choices))}, not {value:g}")
    if described.positive and value <= 0:
        raise InputError(f"{name} must be positive, not {value:g}")
    if described.unit == "s" and value < 0:
        raise InputError(f"{name} is a time, so it cannot be {value:g}")
    return float(value)
