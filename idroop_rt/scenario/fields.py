"""The kinds of value that scenario keys take."""

import math
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from idroop_rt.common import buses
from idroop_rt.errors import suggest

MAX_TIME_S = 1e8
MAX_POWER_MW = 1e7
"""The largest power, of either sign, that a scenario or ``Simulation.step`` accepts."""


class Table(BaseModel):
    """A TOML table. Strict, so that a misspelt key or a quoted number is never let through."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def _one_bus(value: Any) -> buses.Bus:
    if hasattr(value, "__index__") and not isinstance(value, bool):
        return int(value)
    if not isinstance(value, str):
        raise ValueError(f"must be a bus number or name, not {value!r}")
    return buses.bus_label(value)


def _some_buses(value: Any) -> Any:
    if isinstance(value, list | tuple | range) and len(value) > 0:
        return [_one_bus(item) for item in value]
    if value in ("generators", "all"):
        return value
    hint = f"; {suggest(value, ['generators', 'all'])}" if isinstance(value, str) else ""
    raise ValueError(f'must be "generators", "all" or a list such as [30, 31], not {value!r}{hint}')


def _unit_id(value: Any) -> Any:
    return str(value).strip().upper() if isinstance(value, int | str) and not isinstance(value, bool) else value


def _controller_name(value: Any) -> Any:
    return f"{value.__module__}:{value.__name__}" if isinstance(value, type) else value


def _plain_data(value: Any) -> Any:
    """Parameters travel to other processes and into TOML, so they must be plain data."""
    if isinstance(value, dict):
        return {str(key): _plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain_data(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain_data(value.tolist())
    if not isinstance(value, str | int | float):
        raise ValueError(f"must hold numbers, text, true or false, or lists of them, not {value!r}")
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"must hold finite numbers, not {value}")
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise ValueError("must hold whole numbers that fit in 64 bits; write a larger one as 1e20")
    return value


Bus = Annotated[buses.Bus, PlainValidator(_one_bus)]
Buses = Annotated[Literal["generators", "all"] | list[buses.Bus], BeforeValidator(_some_buses)]
UnitId = Annotated[str, BeforeValidator(_unit_id)]
ControllerName = Annotated[str, BeforeValidator(_controller_name)]
Params = Annotated[dict[str, Any], AfterValidator(_plain_data)]
Positive = Annotated[float, Field(ge=1e-6, le=1e9)]
Seconds = Annotated[float, Field(ge=0, le=MAX_TIME_S)]
PositiveSeconds = Annotated[float, Field(gt=0, le=MAX_TIME_S)]
Megawatts = Annotated[float, Field(ge=-MAX_POWER_MW, le=MAX_POWER_MW)]
