"""The warnings that every table, figure and report gives, for a run's summary and a study's row alike."""

from collections.abc import Mapping
from typing import Any, Final

STABILITY_KEYS: Final = ("stable", "stable_reason", "oscillating", "oscillating_reason")
NO_LOOP = "a playback has no loop"
_PROTECTION_BAND = 0.06
Outcome = Mapping[str, Any]


def flags(outcome: Outcome) -> dict[str, str]:
    """Each word that applies, with its reason. Older folders lack some keys."""
    found = {}
    if outcome.get("stable") is False:
        found["UNSTABLE"] = outcome.get("stable_reason") or "the loop is predicted not to be stable"
    if outcome.get("oscillating"):
        found["OSCILLATING"] = outcome["oscillating_reason"]
    if outcome.get("saturated_steps"):
        found["SATURATED"] = f"an inverter was at a limit for {outcome['saturated_steps']:,} steps"
    return found


def model_warnings(outcome: Outcome) -> list[str]:
    """Where the figures of a run or a study may be far from the real grid's. They go beside every result."""
    warnings = [outcome[key] for key in ("ignored_dynamics", "low_voltage") if outcome.get(key)]
    if outcome.get("backend") and outcome.get("nadir_hz") is not None:
        nominal_hz = outcome["f_nominal_hz"]
        worst_hz = max(outcome["nadir_hz"], outcome["zenith_hz"], key=lambda f_hz: abs(f_hz - nominal_hz))
        if abs(worst_hz / nominal_hz - 1) > _PROTECTION_BAND:
            warnings.append(
                f"the frequency reached {worst_hz:.4g} Hz. A real grid's protection would have acted long before, "
                "and the model has none; see the reserve in 'idroop-rt inspect'"
            )
    return warnings


def is_unstable(outcome: Outcome) -> bool:
    return outcome.get("stable") is False or bool(outcome.get("oscillating"))


def is_unjudged(outcome: Outcome) -> bool:
    """Neither a prediction nor the trace tells whether the loop is stable."""
    known = outcome.get("stable") is not None or outcome.get("oscillating") is not None
    return not known and outcome.get("stable_reason", NO_LOOP) != NO_LOOP


def with_flags(status: str, outcome: Outcome) -> str:
    return ", ".join([status, *flags(outcome)])


def row_status(row: Outcome) -> str:
    """A compared run's status, with any problem in capitals."""
    words = [row["status"] if row["status"] == "completed" else row["status"].upper()]
    problems = {"degraded": "DEGRADED", "failed_checks": "CHECK FAILED", "unjudged_checks": "CHECK NOT JUDGED"}
    words += [*flags(row), *(word for key, word in problems.items() if row.get(key))]
    return ", ".join(words)


def margin_text(outcome: Outcome) -> str | float | None:
    """The delay margin for a table, where 0 and null would each be misread."""
    if outcome.get("stable") is False:
        return "unstable"
    margin_s = outcome.get("delay_margin_s")
    return "any" if outcome.get("tolerates_any_delay") else "< 1 step" if margin_s == 0 else margin_s


def with_margin_text(row: Mapping[str, Any]) -> dict[str, Any]:
    """A copy for a table, with its delay margin, if it has one, as ``margin_text`` gives it."""
    return {**row, "delay_margin_s": margin_text(row)} if "delay_margin_s" in row else dict(row)
