"""The paper's study: four step responses, the H2 norm over iDroop's gains, and three noisy runs."""

from dataclasses import dataclass
from math import isfinite
from typing import NotRequired, TypedDict, cast

from threadpoolctl import threadpool_limits

from idroop_rt.analysis.prediction import Prediction
from idroop_rt.errors import RunError
from idroop_rt.plan.build import make_plan
from idroop_rt.results.result import Result, open_run, trace_of
from idroop_rt.results.trace import FREQUENCY
from idroop_rt.studies.compare import RunRow, run_row
from idroop_rt.studies.execution.case import Case
from idroop_rt.studies.execution.workers import run_cases
from idroop_rt.studies.folder import OutPath, StudyFolder
from idroop_rt.studies.paper.case import (
    FIRST_SWING_S,
    GAINS,
    NOISY_MODES,
    STEP_AT_S,
    Predictor,
    noise_scenario,
    step_scenario,
)
from idroop_rt.studies.paper.claims import Claim, judge_claims
from idroop_rt.studies.progress import Progress, no_progress
from idroop_rt.studies.result import StudyResult

_DELTAS = (0.1, 0.2, 0.4, 0.7, 1.0, 2.0, 4.0, 6.0, 10.0, 20.0, 40.0, 100.0)
_NUS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 1 / 15, 0.1, 0.15, 0.25, 0.5, 0.9, 2.0)


class H2Map(TypedDict):
    constant: float
    droop: float
    delta: list[float]
    nu: list[float]
    idroop: list[list[float | None]]
    """A row for each nu, and a column for each delta."""


class PaperRow(RunRow):
    part: str
    mode: str
    first_swing_hz: NotRequired[float]
    predicted_variance_hz2: NotRequired[float | None]


@dataclass(frozen=True)
class PaperResult(StudyResult[PaperRow]):
    kind, stores_ok = "paper", False
    claims: list[Claim]
    h2_squared: H2Map


def paper(
    *, in_process: bool = True, out: OutPath = None, overwrite: bool = False, progress: Progress = no_progress
) -> PaperResult:
    scenarios = {f"step-{mode}": step_scenario(mode) for mode in GAINS}
    scenarios |= {f"noise-{mode}": noise_scenario(mode) for mode in NOISY_MODES}
    predict = Predictor()
    folder = StudyFolder.create(out, PaperResult.kind, overwrite=overwrite)
    summaries: list[object] = []

    def count(index: int, summary: object) -> None:
        summaries.append(summary)
        progress(len(summaries) / len(scenarios), f"{len(summaries)} of {len(scenarios)} runs")

    run_cases([Case(scenario, folder.case_folder(name), in_process) for name, scenario in scenarios.items()], count)
    with threadpool_limits(1):
        rows = [_row(folder, name) for name in scenarios]
        steps, noisy = ({row["mode"]: row for row in rows if row["part"] == part} for part in ("step", "noise"))
        return PaperResult(folder, rows, True, judge_claims(predict, steps, noisy), _h2_map(predict)).store()


def _row(folder: StudyFolder, name: str) -> PaperRow:
    result = open_run(folder.case_folder(name))
    if not result.ok:
        raise RunError(f"the run in {result.path} did not complete: {result.summary['reason']}")
    part, mode = name.split("-")
    row = cast(PaperRow, {**run_row(name, result, f"cases/{name}"), "part": part, "mode": mode})
    if part == "step":
        return row | {"first_swing_hz": _first_swing_hz(result)}
    return row | {"predicted_variance_hz2": Prediction(make_plan(result.scenario)).variance_hz2}


def _first_swing_hz(result: Result) -> float:
    trace = trace_of(result)
    values = trace.read(["t_s", *trace.named(FREQUENCY)])
    return float(values[values[:, 0] <= STEP_AT_S + FIRST_SWING_S, 1:].min())


def _h2_map(predict: Predictor) -> H2Map:
    surface = [[predict.h2_squared("idroop", nu=nu, delta=delta) for delta in _DELTAS] for nu in _NUS]
    return {
        "constant": predict.h2_squared("constant"),
        "droop": predict.h2_squared("droop"),
        "delta": list(_DELTAS),
        "nu": list(_NUS),
        "idroop": [[value if isfinite(value) else None for value in row] for row in surface],
    }
