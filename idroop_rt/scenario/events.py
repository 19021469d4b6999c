"""The ``[[event]]`` entries: things that happen to the grid or to an agent at a given time."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from idroop_rt.scenario.fields import Bus, ControllerName, Megawatts, Params, PositiveSeconds, Seconds, Table


class Timed(Table):
    at_s: Seconds


class GridEvent(Timed):
    """Changes the physics."""


class AgentEvent(Timed):
    """Changes who controls an inverter, or how well."""

    bus: Bus


class ControlLaw(Table):
    """Who answers for a bus: a controller that we launch, or an agent from outside."""

    controller: ControllerName | None = None
    params: Params = Field(default_factory=dict)
    external: bool = False

    @model_validator(mode="after")
    def _needs_a_controller(self) -> Self:
        if self.controller is None and not self.external:
            raise ValueError('needs a controller, such as controller = "idroop", or external = true')
        return self


class PowerStep(GridEvent):
    kind: Literal["power_step"] = "power_step"
    bus: Bus
    p_mw: Megawatts


class LoadRamp(GridEvent):
    kind: Literal["load_ramp"] = "load_ramp"
    bus: Bus
    p_mw: Megawatts
    duration_s: PositiveSeconds


class LineEvent(GridEvent):
    buses: list[Bus]
    circuit: Annotated[int, Field(ge=1)] | None = None

    @field_validator("buses", mode="before")
    @classmethod
    def _has_two_ends(cls, buses: Any) -> Any:
        if not isinstance(buses, list | tuple) or len(buses) != 2:
            raise ValueError("must be the line's two ends, such as [21, 22]")
        return list(buses)


class LineTrip(LineEvent):
    kind: Literal["line_trip"] = "line_trip"


class LineReclose(LineEvent):
    kind: Literal["line_reclose"] = "line_reclose"


class GeneratorTrip(GridEvent):
    kind: Literal["generator_trip"] = "generator_trip"
    bus: Bus


class Deploy(ControlLaw, AgentEvent):
    kind: Literal["deploy"] = "deploy"


class Withdraw(AgentEvent):
    kind: Literal["withdraw"] = "withdraw"


class KillAgent(AgentEvent):
    kind: Literal["kill_agent"] = "kill_agent"


class FreezeAgent(AgentEvent):
    kind: Literal["freeze_agent"] = "freeze_agent"
    duration_s: PositiveSeconds


class CutLink(AgentEvent):
    kind: Literal["cut_link"] = "cut_link"
    duration_s: PositiveSeconds


Switching = LineTrip | LineReclose | GeneratorTrip
AnyEvent = PowerStep | LoadRamp | Switching | Deploy | Withdraw | KillAgent | FreezeAgent | CutLink
Event = Annotated[AnyEvent, Field(discriminator="kind")]
