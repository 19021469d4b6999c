"""The keys of each message. On the wire, and in memory, a message is a plain map."""

from collections.abc import Mapping, Sequence
from typing import Literal, NotRequired, TypedDict

from idroop_rt.common.buses import Bus


class HelloMessage(TypedDict):
    type: Literal["hello"]
    protocol: int
    bus: Bus
    name: NotRequired[str]
    pid: NotRequired[int]
    features: NotRequired[Sequence[str]]
    token: NotRequired[str]


class WelcomeMessage(TypedDict):
    type: Literal["welcome"]
    protocol: int
    bus: Bus
    sample_s: float
    f_nominal_hz: float
    base_mva: float
    rating_mw: NotRequired[float]
    features: NotRequired[Sequence[str]]


class ReadyMessage(TypedDict):
    type: Literal["ready"]
    bus: Bus


class MeasurementMessage(TypedDict):
    type: Literal["measurement"]
    step: int
    t_s: float
    f_hz: float
    bus: NotRequired[Bus]
    applied_p_mw: NotRequired[float]


class MeasurementsMessage(TypedDict):
    type: Literal["measurements"]
    bus: Sequence[Bus]
    step: Sequence[int]
    t_s: Sequence[float]
    f_hz: Sequence[float]


class SetpointMessage(TypedDict):
    type: Literal["setpoint"]
    step: int
    p_mw: float
    bus: NotRequired[Bus]


class SetpointsMessage(TypedDict):
    type: Literal["setpoints"]
    bus: Sequence[Bus]
    step: Sequence[int]
    p_mw: Sequence[float]


class ByeMessage(TypedDict):
    type: Literal["bye"]
    reason: str
    bus: NotRequired[Bus]
    retry: NotRequired[bool]
    traceback: NotRequired[str]


class ErrorMessage(TypedDict):
    type: Literal["error"]
    code: str
    message: str


class ControlMessage(TypedDict):
    type: Literal["control"]
    protocol: int
    command: str
    event: NotRequired[Mapping[str, object]]


class AcceptedMessage(TypedDict):
    type: Literal["accepted"]
    notes: list[str]


class ResultMessage(TypedDict):
    type: Literal["result"]
    step: int
    t_s: float


class WatchMessage(TypedDict):
    type: Literal["watch"]
    protocol: int
    every_s: float
    buses: NotRequired[str | list[Bus]]
    angles: NotRequired[bool]
    voltages: NotRequired[bool]
    network: NotRequired[bool]


class RenewMessage(TypedDict):
    type: Literal["renew"]
    protocol: int


class NetworkLayout(TypedDict):
    buses: list[Bus]
    bus_node: list[int]
    bus_xy: list[list[float]]
    branch_from: list[int]
    branch_to: list[int]
    machine_buses: list[Bus]


class WatchingMessage(TypedDict):
    """The reply to ``watch``. It describes the run, and the states that follow."""

    type: Literal["watching"]
    scenario: str
    clock: str
    speed: float
    step_s: float
    duration_s: float
    f_nominal_hz: float
    every_s: float
    buses: list[Bus]
    network: NotRequired[NetworkLayout]
    voltages: NotRequired[bool]


class StateMessage(TypedDict):
    """The grid at one step. Each list has one value for each watched bus."""

    type: Literal["state"]
    step: int
    t_s: float
    start_unix_s: NotRequired[float | None]
    f_hz: list[float]
    p_mw: list[float | None]
    angle_rad: NotRequired[list[float]]
    v_pu: NotRequired[list[float]]


class EventMessage(TypedDict):
    type: Literal["event"]
    event: Mapping[str, object]


class AgentCounts(TypedDict):
    missed: int
    late: int
    lost: int
    failures: int
    restarts: int


class AgentStatus(AgentCounts):
    bus: Bus
    controller: str | None
    health: str
    pid: int | None


class OutageStatus(TypedDict):
    """What is out of service."""

    open_branches: list[int]
    """By their places in the ``branch_from`` and ``branch_to`` of a ``NetworkLayout``."""
    tripped_machines: list[Bus]
    partly_tripped_machines: list[Bus]
    """The buses that have lost a unit, and still have another."""


class StatusMessage(TypedDict):
    type: Literal["result"]
    scenario: str
    clock: str
    t_s: float
    duration_s: float
    mean_hz: float
    missed_steps: int
    waiting_for: NotRequired[list[Bus]]
    outages: NotRequired[OutageStatus]
    agents: Sequence[Mapping[str, object]]
    """Each is an ``AgentStatus``, with the latest frequency, power and round trips."""


FromAgent = HelloMessage | ReadyMessage | SetpointMessage | SetpointsMessage | ByeMessage
FromClient = ControlMessage | WatchMessage | RenewMessage
ToAgent = WelcomeMessage | MeasurementMessage | MeasurementsMessage | ByeMessage
ToObserver = WatchingMessage | StateMessage | EventMessage | ByeMessage
FromServer = ToAgent | ToObserver | AcceptedMessage | ResultMessage | StatusMessage | ErrorMessage
Message = FromAgent | FromClient | FromServer
