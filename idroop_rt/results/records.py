"""The types of what a run stores in summary.json and events.jsonl. At run time each is a plain dict."""

from typing import Literal, NotRequired, TypedDict

from idroop_rt.common.buses import Bus
from idroop_rt.protocol.message_types import AgentCounts, AgentStatus

Status = Literal["completed", "diverged", "interrupted", "failed"]


class CheckResult(TypedDict):
    metric: str
    min: float | None
    max: float | None
    value: float | None
    passed: bool | None
    """None if it could not be judged."""


class RoundTrips(TypedDict):
    round_trip_p50_ms: float | None
    round_trip_p99_ms: float | None
    round_trip_max_ms: float | None


class AgentMetrics(RoundTrips, AgentCounts):
    saturated_steps: int
    stored_mwh: float | None


class AgentSummary(AgentMetrics, AgentStatus):
    pass


class TraceMetrics(TypedDict):
    """Each is None if the trace cannot give it."""

    nadir_hz: float | None
    nadir_t_s: float | None
    nadir_bus: Bus | None
    zenith_hz: float | None
    final_hz: float | None
    rocof_hz_per_s: float | None
    rocof_window_s: float | None
    settling_s: float | None
    variance_hz2: float | None
    peak_p_mw: float | None
    peak_p_bus: Bus | None


class LoopMetrics(RoundTrips):
    """Each is None if the run was killed before it could store them."""

    loop_wall_s: float | None
    missed_steps: int | None
    lost_answers: int | None
    agent_failures: int | None
    clock_slips: int | None
    saturated_steps: int | None
    tick_lateness_p50_ms: float | None
    tick_lateness_p99_ms: float | None
    tick_lateness_max_ms: float | None


class StabilityKeys(TypedDict, total=False):
    """``stable`` is predicted, and ``oscillating`` is measured. Older folders have neither."""

    stable: bool | None
    stable_reason: str | None
    oscillating: bool | None
    oscillating_reason: str | None
    delay_margin_s: float | None
    tolerates_any_delay: bool


class RunSummary(TraceMetrics, LoopMetrics, StabilityKeys):
    format: int
    scenario: str
    status: Status
    reason: str | None
    finished: bool
    ok: bool
    degraded: list[str]
    started_at: str
    clock: str
    step_s: float
    f_nominal_hz: float
    steps: int
    bad_messages: int
    checks: list[CheckResult]
    notes: list[str]
    agents: list[AgentSummary]
    versions: dict[str, str]
    bad_messages_by_code: NotRequired[dict[str, int]]
    tick_lateness_histogram: NotRequired[list[tuple[float, int]]]
    ignored_dynamics: NotRequired[str | None]
    backend: NotRequired[str]
    low_voltage: NotRequired[str]
    advice: NotRequired[str | None]
    replay_of: NotRequired[str]


class LoggedEvent(TypedDict):
    """One with an ``origin`` came from the scenario or from ``ctl``, and also has that event's own keys."""

    step: int
    t_s: float
    kind: str
    origin: NotRequired[str]
    bus: NotRequired[Bus]
    controller: NotRequired[str]
    applied_p_mw: NotRequired[float]
    duration_s: NotRequired[float]
    reason: NotRequired[str | None]
    traceback: NotRequired[str]
