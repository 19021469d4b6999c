"""What ``analyze`` returns. The keys are those of its JSON, where None stands for unknown or unbounded."""

from typing import TypedDict

from idroop_rt.common.buses import Bus

FORM_MISMATCH = "its linear_form() does not match its update()"
"""The ``reason`` of an inverter for which no prediction holds."""
NOT_COVERED = "the certificate does not cover the detailed model"


class Participant(TypedDict):
    device: str
    state: str
    factor: float


class Mode(TypedDict):
    f_hz: float
    damping_ratio: float
    bus: Bus
    participation: list[Participant]


class Sharing(TypedDict):
    governors_mw: float
    damping_mw: float
    inverters_mw: float
    cost: float | None
    optimal_cost: float | None
    cost_ratio: float | None


class Margin(TypedDict):
    delay_margin_s: float | None
    tolerates_any_delay: bool


class Throughout(Margin):
    stable: bool | None
    worst_at_s: float | None
    reason: str


class InverterAnalysis(TypedDict):
    bus: Bus
    controller: str
    analysable: bool
    certified: bool
    reason: str | None
    steady_p_mw: float | None


class IdealAnalysis(TypedDict):
    stable: bool | None
    growth_per_s: float | None
    growth_participation: list[Participant] | None
    h2_squared: float | None
    modes: list[Mode] | None


class SampledAnalysis(Margin):
    stable: bool | None
    variance_hz2: float | None
    nadir_hz: float | None
    zenith_hz: float | None
    rocof_hz_per_s: float | None
    peak_p_mw: float | None


class Analysis(TypedDict):
    format: int
    scenario: str
    throughout: Throughout
    at_s: float
    steady_state_hz: float | None
    sharing: Sharing | None
    certified: bool
    inverters: list[InverterAnalysis]
    ideal: IdealAnalysis
    sampled: SampledAnalysis
    caveats: dict[str, list[str]]
    left_out: list[str]
    ignored_dynamics: str | None
    notes: list[str]
