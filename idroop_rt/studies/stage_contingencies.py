"""Judging each stage of a rollout against a list of contingencies."""

from collections.abc import Sequence
from typing import Any, cast

from idroop_rt.errors import InputError, error_context
from idroop_rt.studies.candidates import ChangedBuses, RolloutCandidates
from idroop_rt.studies.contingencies import ContingencyRow, skipped_notes, worst_first
from idroop_rt.studies.contingency_list import Contingencies, ContingencyList
from idroop_rt.studies.execution.workers import Workers
from idroop_rt.studies.judging import EVENT_METRICS, STILL_FALLING, Judge, JudgedRow
from idroop_rt.studies.progress import Progress

MAX_CASES = 50_000


class StageContingencies:
    def __init__(
        self, candidates: RolloutCandidates, sources: Contingencies, metric: str | None, stage_count: int
    ) -> None:
        self._candidates = candidates
        self.metric = metric if metric in EVENT_METRICS else "nadir_hz"
        with error_context("`contingencies`"):
            self._list = ContingencyList(candidates.plan, sources)
            if (size := stage_count * len(self._list.events)) > MAX_CASES:
                raise InputError(f"stages × contingencies is {size:,}, and the limit is {MAX_CASES:,}; take fewer")
        self.skipped = self._list.skipped
        self.notes = [*self._list.notes, *skipped_notes(self.skipped)]
        self._judged: dict[ChangedBuses, dict[int, ContingencyRow]] = {}

    def judge(self, fleets: Sequence[ChangedBuses], workers: Workers, progress: Progress, *, in_process: bool) -> None:
        names, judge = list(self._list.events), Judge(self.metric, workers, in_process=in_process)
        scenarios = map(self._candidates.scenario, fleets)
        variants = [self._list.applied(name, scenario) for scenario in scenarios for name in names]

        def record(index: int, row: JudgedRow) -> None:
            fleet, number = divmod(index, len(names))
            own = self._judged.setdefault(fleets[fleet], {})
            own[number] = cast(ContingencyRow, {"contingency": names[number], **row})
            done = sum(map(len, self._judged.values()))
            progress(done / len(variants), f"{done:,} of {len(variants):,} contingencies")

        judge.judge(variants, record)
        if any(STILL_FALLING in (row["warning"] or "") for own in self._judged.values() for row in own.values()):
            self.notes.append(f"contingencies: in some, {STILL_FALLING}")
        self.notes += [f"contingencies: {note}" for note in judge.notes if note not in self._candidates.notes]

    def rows(self, fleet: ChangedBuses) -> list[ContingencyRow]:
        """The worst first. None until all are judged, since the worst may be yet to come."""
        own = self._judged.get(fleet, {})
        is_whole = len(own) == len(self._list.events)
        return worst_first((own[number] for number in sorted(own)), self.metric) if is_whole else []

    def outcome(self, fleet: ChangedBuses, failure: str | None) -> dict[str, Any]:
        """A stage's further keys, and its verdict. ``failure`` is that under the scenario's own events."""
        if not (rows := self.rows(fleet)):
            unknown = dict.fromkeys(("worst_contingency", "worst_value", "contingencies_failed"))
            return unknown | {"ok": False, "failure": failure or "its contingencies were not all judged"}
        failed = [f"after {row['contingency']}, {row['failure']}" for row in rows if not row["ok"]]
        return {
            "worst_contingency": rows[0]["contingency"],
            "worst_value": rows[0].get(self.metric),
            "contingencies_failed": len(failed),
            "ok": not (failure or failed),
            "failure": failure or next(iter(failed), None),
        }
