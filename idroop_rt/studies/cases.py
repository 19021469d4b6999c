"""Running many scenarios. Every study goes through here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from idroop_rt.runtime.simulation import run
from idroop_rt.scenario.schema import Scenario


@dataclass(frozen=True)
class Case:
    """Without ``out``, only the summary is kept."""

    scenario: Scenario
    out: Path | None = None
    in_process: bool = False


def run_case(case: Case) -> dict[str, Any]:
    """In lockstep whatever the scenario says, so that a study can be repeated exactly."""
    scenario = case.scenario.with_overrides({"run.clock": "lockstep"})
    return run(scenario, out=case.out, in_process=case.in_process, overwrite=True).summary


def run_cases(
    cases: Sequence[Case], on_done: Callable[[int, dict[str, Any]], None] = lambda index, summary: None
) -> list[dict[str, Any]]:
    """The summaries, in the order of the cases. ``on_done`` is called as each one ends."""
    summaries = []
    for index, case in enumerate(cases):
        summaries.append(run_case(case))
        on_done(index, summaries[-1])
    return summaries
