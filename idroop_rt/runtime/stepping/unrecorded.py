"""The result of a run that recorded nothing."""

from pathlib import Path

from idroop_rt.errors import InputError
from idroop_rt.results.folder import RunFolder
from idroop_rt.results.records import RunSummary
from idroop_rt.results.result import Result
from idroop_rt.results.summary import with_verdict
from idroop_rt.scenario.schema import Scenario

NOT_RECORDED = "the run had record=False, so it has no trace"


class UnrecordedResult(Result):
    """It has a summary without the trace's metrics, and no folder."""

    def __init__(self, scenario: Scenario, summary: RunSummary) -> None:
        self.scenario = scenario
        summary |= {"stable": None, "stable_reason": "a run with record=False is not analysed"}
        summary |= {"oscillating": None, "oscillating_reason": NOT_RECORDED, "notes": [*summary["notes"], NOT_RECORDED]}
        self.summary = with_verdict(scenario, summary)

    @property
    def path(self) -> Path:
        return self._own_folder().path

    def _own_folder(self) -> RunFolder:
        raise InputError(f"{NOT_RECORDED}, no events and no folder")

    def _place(self) -> str:
        return "not recorded"
