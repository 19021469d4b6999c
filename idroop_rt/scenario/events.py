"""The ``[[event]]`` entries: things that happen to the grid or to an agent at a given time."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from idroop_rt.scenario.fields import (
    Bus,
    ControllerName,
    Megawatts,
    Params,
    Positive,
    PositiveSeconds,
    Seconds,
    Table,
    UnitId,
)


class Timed(Table):
    """Something that happens at a given time. Events at the same step act in the order of the file.

    See model.md#events and failures.md#handover.
    """

    at_s: Seconds
    """When it acts. An event at or after the end of the run never acts, and gets a note."""


class GridEvent(Timed):
    """Changes the physics."""


class AgentEvent(Timed):
    """Changes who controls an inverter, or how well."""

    bus: Bus
    """The inverter's bus. Except for ``deploy``, it must have a controller at that time."""


class ControlLaw(Table):
    """What controls a bus: a controller that the run launches, or an outside agent."""

    controller: ControllerName | None = None
    """A name, ``file.py:Class`` or ``module:Class``. Required unless ``external``. See controllers.md."""
    params: Params = Field(default_factory=dict)
    """The controller's parameters: finite numbers (integers of up to 64 bits), text, booleans, lists and tables."""
    external: bool = False
    """Launch nothing, and wait for an agent that you start."""

    @model_validator(mode="after")
    def _needs_a_controller(self) -> Self:
        if self.controller is None and not self.external:
            raise ValueError('needs a controller, such as controller = "idroop", or external = true')
        return self


class PowerStep(GridEvent):
    """Changes the power at a bus at once, and keeps the change."""

    kind: Literal["power_step"] = "power_step"
    bus: Bus
    """Any bus."""
    p_mw: Megawatts
    """The change in injected power. Negative is more load."""


class LoadRamp(GridEvent):
    """Changes the power at a bus at a constant rate, and keeps the change."""

    kind: Literal["load_ramp"] = "load_ramp"
    bus: Bus
    """Any bus."""
    p_mw: Megawatts
    """The whole change in injected power. Negative is more load."""
    duration_s: PositiveSeconds
    """How long the change takes."""


class ImpedanceStep(GridEvent):
    """Switches a resistor in at a bus, and keeps it in."""

    kind: Literal["impedance_step"] = "impedance_step"
    bus: Bus
    """Any bus."""
    p_mw: Megawatts
    """The power that it injects at 1 per unit of voltage. Negative is more load."""


class BusFault(GridEvent):
    """A three-phase fault to earth, which clears by itself. It needs the detailed model."""

    kind: Literal["bus_fault"] = "bus_fault"
    bus: Bus
    """Any bus."""
    duration_s: PositiveSeconds
    """The time until it clears. To clear it by opening a line, add a ``line_trip`` at that time."""
    r_pu: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    """The fault's resistance, on 100 MVA."""
    x_pu: Annotated[float, Field(ge=0, le=1e6)] = 1e-4
    """The fault's reactance, on 100 MVA."""

    @property
    def admittance_pu(self) -> complex:
        impedance_pu = complex(self.r_pu, self.x_pu)
        return 1 / (impedance_pu if abs(impedance_pu) > 1e-8 else 1e-8j)


class LineEvent(GridEvent):
    buses: list[Bus]
    """The two ends, such as ``[21, 22]``."""
    circuit: Annotated[int, Field(ge=1)] | None = None
    """Needed only for parallel lines: which one, counted from 1 in the network's order."""

    @field_validator("buses", mode="before")
    @classmethod
    def _has_two_ends(cls, buses: Any) -> Any:
        if not isinstance(buses, list | tuple) or len(buses) != 2:
            raise ValueError("must be the line's two ends, such as [21, 22]")
        return list(buses)


class LineTrip(LineEvent):
    """Opens a line or a transformer."""

    kind: Literal["line_trip"] = "line_trip"


class LineReclose(LineEvent):
    """Closes a line or a transformer that a ``line_trip`` opened."""

    kind: Literal["line_reclose"] = "line_reclose"


class GeneratorTrip(GridEvent):
    """Disconnects a machine for the rest of the run."""

    kind: Literal["generator_trip"] = "generator_trip"
    bus: Bus
    """The machine's bus."""
    unit: UnitId | None = None
    """In the detailed model, the id of the one unit that trips. Default: all the machines at the bus."""


class InertiaChange(GridEvent):
    """Gives a machine another inertia from then on. Its speed does not jump, so this alone disturbs nothing."""

    kind: Literal["inertia_change"] = "inertia_change"
    bus: Bus
    """The machine's bus."""
    h_s: Positive
    """The new inertia constant H, on the same rating as ``h_s`` in ``[[machine]]``."""
    unit: UnitId | None = None
    """In the detailed model, the id of the one unit that changes. Default: all the machines at the bus."""


class Deploy(ControlLaw, AgentEvent):
    """Starts a controller, or replaces the one at the bus. A bus with no inverter gets one, on an ideal link."""

    kind: Literal["deploy"] = "deploy"


class Withdraw(AgentEvent):
    """Ends the controller at a bus. Its setpoint drops to 0 at once."""

    kind: Literal["withdraw"] = "withdraw"


class KillAgent(AgentEvent):
    """Kills the agent's process, or disconnects an outside agent. Then ``agents.on_failure`` applies."""

    kind: Literal["kill_agent"] = "kill_agent"


class FreezeAgent(AgentEvent):
    """Suspends the agent's process. In lockstep, in-process or for an outside agent, the link is blocked."""

    kind: Literal["freeze_agent"] = "freeze_agent"
    duration_s: PositiveSeconds
    """How long the agent is frozen."""


class CutLink(AgentEvent):
    """Blocks all measurements and answers."""

    kind: Literal["cut_link"] = "cut_link"
    duration_s: PositiveSeconds
    """How long the link is cut."""


Switching = LineTrip | LineReclose | GeneratorTrip | ImpedanceStep | InertiaChange
"""The events after which the grid has other matrices."""
AnyEvent = PowerStep | LoadRamp | Switching | BusFault | Deploy | Withdraw | KillAgent | FreezeAgent | CutLink
Event = Annotated[AnyEvent, Field(discriminator="kind")]


def is_disturbance(event: AnyEvent) -> bool:
    """Whether it can move the frequency of a grid at rest."""
    return isinstance(event, GridEvent) and not isinstance(event, InertiaChange)
