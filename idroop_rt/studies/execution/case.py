"""One case of a study, and running it in this process."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypedDict, cast

from idroop_rt.errors import InputError, error_context
from idroop_rt.network.data import Network
from idroop_rt.plan.build import make_plan
from idroop_rt.plan.machines import network_with_machines
from idroop_rt.plan.plan import Plan
from idroop_rt.playback.grid import playback_network
from idroop_rt.plugins.loading import create_controller
from idroop_rt.results.records import CheckResult, RunSummary
from idroop_rt.results.summary import check_metric_names
from idroop_rt.runtime.session import Options, Session
from idroop_rt.scenario.schema import Scenario, control_laws
from idroop_rt.studies.execution.predicted_case import PredictedSummary, predict_case

# Any other key of [grid] may change what is read.
_NOT_IN_A_NETWORK = {"model", "backend", "include_xd", "damping", "governor_r", "governor_cost", "governor_lag_s"}


class NoResult(TypedDict):
    """Stands in for the summary of a case that could not be run."""

    status: Literal["invalid", "failed", "lost"]
    reason: str
    ok: bool
    checks: list[CheckResult]


Summary = RunSummary | PredictedSummary | NoResult


@dataclass(frozen=True)
class Case:
    """Without ``out``, only the summary is kept. With ``network``, no network file is opened."""

    scenario: Scenario
    out: Path | None = None
    in_process: bool = False
    network: Network | None = None
    ranked_by: str | None = None
    """With a metric, only that and the checks are wanted, so a prediction may take the place of the run."""


class Networks:
    """Gives cases their network, and reads each different one once."""

    def __init__(self) -> None:
        self._known: dict[str, Network] = {}

    def attach(self, case: Case) -> Case:
        if case.network is not None:
            return case
        scenario, grid = case.scenario, case.scenario.grid
        devices = scenario.device if grid.model == "detailed" else None
        sources = (grid.model_dump(exclude=_NOT_IN_A_NETWORK), scenario.machine, devices)
        key = repr(scenario if scenario.playback else sources)
        if key not in self._known:
            with error_context(scenario.source):
                self._known[key] = (playback_network if scenario.playback else network_with_machines)(scenario)
        return replace(case, network=self._known[key])


def launched_laws(scenario: Scenario) -> Iterator[tuple[str, int, str, dict[str, Any]]]:
    """The section, number, controller and parameters of each entry whose code the run itself loads."""
    for section, number, law in control_laws(scenario):
        if law.controller is not None and not law.external:
            yield section, number, law.controller, law.params


def plan_case(case: Case) -> Plan:
    """In lockstep whatever the scenario says, so that a study can be repeated exactly."""
    scenario = case.scenario.with_overrides({"run.clock": "lockstep"})
    check_metric_names(scenario)
    if case.network is not None:  # make_plan then leaves the controllers alone
        for section, number, controller, params in launched_laws(scenario):
            with error_context(f"{scenario.source}: {section}[{number}]"):
                create_controller(controller, params)
    return make_plan(scenario, complete=case.network)


def run_case(case: Case) -> Summary:
    plan = plan_case(case)
    predicted, margin = predict_case(plan, case.ranked_by) if case.ranked_by else (None, {})
    if predicted:
        return predicted
    options = Options(case.out, overwrite=True, in_process=case.in_process, thorough_verdict=True, log_notes=False)
    result = Session(plan, options).run()
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return cast(RunSummary, {**result.summary, **margin})


def attempt_case(case: Case) -> Summary:
    """As ``run_case``, but an error is an outcome too."""
    try:
        return run_case(case)
    except InputError as error:
        return without_result("invalid", str(error))
    except Exception as error:
        return without_result("failed", f"{type(error).__name__}: {error}")


def without_result(status: Literal["invalid", "failed", "lost"], reason: str) -> NoResult:
    return {"status": status, "reason": reason, "ok": False, "checks": []}


def lost() -> Summary:
    return without_result("lost", "its worker process died at every attempt")
