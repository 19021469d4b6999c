"""Real-time co-simulation of inverter frequency control.

The names in ``__all__`` are the public API. Everything else is private.
"""

from typing import TYPE_CHECKING, Any

from idroop_rt.common.lazy_imports import load_name

# Each name is imported on first use, so that an agent process never imports numpy.
if TYPE_CHECKING:
    from idroop_rt.analysis.analyze import analyze
    from idroop_rt.analysis.linear_system import LinearSystem
    from idroop_rt.analysis.linearize import linearize
    from idroop_rt.controller import Controller, Site, TransferFunction
    from idroop_rt.errors import IdroopError, InputError, RunError
    from idroop_rt.results.result import Result, open_run
    from idroop_rt.runtime.simulation import RunInterrupted, Simulation, run
    from idroop_rt.runtime.stepping.session import Snapshot
    from idroop_rt.scenario.load import load_scenario
    from idroop_rt.scenario.schema import Scenario
    from idroop_rt.studies.compare import CompareResult, compare
    from idroop_rt.studies.contingencies import ContingencyResult, contingencies
    from idroop_rt.studies.rollout import RolloutResult, rollout
    from idroop_rt.studies.siting.study import SitingResult, siting
    from idroop_rt.studies.sweep import SweepResult, sweep
    from idroop_rt.studies.tune.result import TuneResult
    from idroop_rt.studies.tune.study import tune

__all__ = [
    "CompareResult",
    "ContingencyResult",
    "Controller",
    "IdroopError",
    "InputError",
    "LinearSystem",
    "Result",
    "RolloutResult",
    "RunError",
    "RunInterrupted",
    "Scenario",
    "Simulation",
    "Site",
    "SitingResult",
    "Snapshot",
    "SweepResult",
    "TransferFunction",
    "TuneResult",
    "analyze",
    "compare",
    "contingencies",
    "linearize",
    "load_scenario",
    "open_run",
    "rollout",
    "run",
    "siting",
    "sweep",
    "tune",
]


def __getattr__(name: str) -> Any:
    return load_name(__name__, name)


def __dir__() -> list[str]:
    return list(__all__)
