"""Moving from a baseline fleet to a target fleet one bus at a time, with every stage predicted and run."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import isfinite
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict, cast

import numpy as np
from threadpoolctl import threadpool_limits

from idroop_rt.analysis.stability import judge_stability
from idroop_rt.common.buses import Bus, bus_label
from idroop_rt.errors import InputError, list_choices
from idroop_rt.results.checks import describe_failures
from idroop_rt.results.flags import is_unstable
from idroop_rt.scenario.events import is_disturbance
from idroop_rt.scenario.load import ScenarioSource
from idroop_rt.scenario.schema import NoiseTable, Scenario
from idroop_rt.studies.candidates import (
    RESPONSE_METRICS,
    CandidatesResult,
    ChangedBuses,
    PredictedRow,
    RolloutCandidates,
    require_at_most_one,
)
from idroop_rt.studies.contingency_list import Contingencies
from idroop_rt.studies.execution.case import Case, Summary
from idroop_rt.studies.execution.workers import Workers, run_cases
from idroop_rt.studies.folder import OutPath, StudyFolder
from idroop_rt.studies.judging import case_notes
from idroop_rt.studies.progress import Progress, ProgressChoice, progress_bar
from idroop_rt.studies.ranking import cost
from idroop_rt.studies.result import data_frame
from idroop_rt.studies.stage_contingencies import StageContingencies

if TYPE_CHECKING:
    import pandas

MAX_STAGES = 2000

Order = list[Bus]
_DOUBTFUL_ORDER = "the order was chosen by predictions that do not all apply; rely on the measured figures"
_PART_WORDS = {"full": "", "step": " without the noise", "noise": " without the disturbances"}


class StageRow(PredictedRow):
    order: int
    bus: Bus | None
    controller: str | None
    status: str
    saturated_steps: int | None
    nadir_hz: float | None
    rocof_hz_per_s: float | None
    peak_p_mw: float | None
    settling_s: float | None
    variance_hz2: float | None
    noisy_nadir_hz: float | None
    noisy_rocof_hz_per_s: float | None
    noisy_peak_p_mw: float | None
    case: str
    change: float | None
    runner_up: NotRequired[Bus | None]
    runner_up_gap: NotRequired[float | None]
    worst_contingency: NotRequired[str | None]
    worst_value: NotRequired[float | None]
    contingencies_failed: NotRequired[int | None]


class FirstFailure(TypedDict):
    order: int
    stage: int
    bus: Bus | None
    failure: str | None


@dataclass(frozen=True)
class RolloutResult(CandidatesResult[StageRow]):
    """What ``rollout`` returns. It has a row for each stage of each order."""

    kind = "rollout"
    method: str
    """How the order was chosen: ``given``, ``random`` or ``greedy``."""
    orders: list[Order]
    """The buses of each order."""
    first_failure: FirstFailure | None
    """The ``order``, ``stage``, ``bus`` and ``failure`` of the earliest stage that fails."""
    contingency_metric: str | None = None
    """What ranks the contingencies, and is in each row's ``worst_value``. None without contingencies."""
    contingency_rows: list[dict[str, Any]] = field(default_factory=list)
    """The rows of ``contingency_table``, as dictionaries."""
    skipped: dict[str, str] = field(default_factory=dict)
    """The single trips that the model cannot represent, each with the reason. They are not judged."""

    @property
    def contingency_table(self) -> "pandas.DataFrame":
        """A row for each contingency at each stage, the worst first."""
        return data_frame(self.contingency_rows)


def rollout(
    scenario: ScenarioSource,
    in_process: bool = False,
    *,
    baseline: ScenarioSource | None = None,
    from_controller: str | None = None,
    from_params: Mapping[str, Any] | None = None,
    order: Sequence[Bus] | None = None,
    random: int | None = None,
    greedy: str | None = None,
    metric: str | None = None,
    contingencies: Contingencies | None = None,
    out: OutPath = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: ProgressChoice = None,
) -> RolloutResult:
    """Take the buses in ``order``, in a number of ``random`` orders, or best first for the metric ``greedy``.

    With ``contingencies``, which takes what ``against`` takes in the function of that name, a stage must pass each of
    them too. However it ends, the finished stages are stored.
    """
    require_at_most_one(order=order, random=random, greedy=greedy)
    if random is not None and random < 1:
        raise InputError(f"`random`: must be 1 or more, not {random}")
    candidates = RolloutCandidates(scenario, baseline, from_controller, from_params)
    _require_few_stages(candidates, random or 1, greedy=greedy is not None)
    against, metric = None, metric or greedy
    if contingencies is not None:
        against = StageContingencies(candidates, contingencies, metric, (random or 1) * (len(candidates.buses) + 1))
        if metric == against.metric and not candidates.has_steps:  # only the contingencies excite it
            metric = None
    metric = candidates.choose_metric(metric)
    if greedy is not None and candidates.choose_metric(greedy) == "delay_margin_s" and candidates.not_analysable():
        raise InputError(f"`greedy`: {candidates.not_analysable()[0]}; choose a metric that is measured")
    orders = _random_orders(candidates, random) if random else [[] if greedy else _given_order(candidates, order)]
    with Workers(jobs, scheduler) as workers, progress_bar(progress, "rollout") as on_progress:
        folder = StudyFolder.create(out, RolloutResult.kind, overwrite=overwrite, scenarios=candidates.scenarios)
        stages, finished = _Stages(candidates, folder, on_progress, workers, in_process=in_process), False
        try:
            on_progress(0.0, "starting")
            if greedy:
                stages.choose_greedily(orders[0], greedy)
            fleets = list(dict.fromkeys(frozenset(it[:stage]) for it in orders for stage in range(len(it) + 1)))
            stages.evaluate(fleets)
            if against:
                against.judge(fleets, workers, on_progress, in_process=in_process)
            finished = True
        finally:
            method = "random" if random else "greedy" if greedy else "given"
            result = stages.result(orders, metric, method, finished, against).store()
    return result


def _given_order(candidates: RolloutCandidates, buses: Sequence[Bus] | None) -> Order:
    order = [bus_label(bus) for bus in (candidates.buses if buses is None else buses)]
    for place, bus in enumerate(order):
        if bus not in candidates.buses:
            raise InputError(
                f"`order`: bus {bus!r} is not one that the rollout changes; " + list_choices(candidates.buses)
            )
        if bus in order[:place]:
            raise InputError(f"`order`: bus {bus} is there twice; name each bus once")
    if missing := [str(bus) for bus in candidates.buses if bus not in order]:
        raise InputError(f"`order`: name every bus that changes; add {', '.join(missing)}")
    return order


def _random_orders(candidates: RolloutCandidates, count: int) -> list[Order]:
    random = np.random.default_rng(candidates.target.run.seed)
    return [[candidates.buses[index] for index in random.permutation(len(candidates.buses))] for _ in range(count)]


def _require_few_stages(candidates: RolloutCandidates, order_count: int, *, greedy: bool) -> None:
    size = len(candidates.buses)
    stages = size * (size + 1) // 2 if greedy else order_count * (size + 1)
    if stages > MAX_STAGES:
        raise InputError(f"{stages:,} stages are over the limit of {MAX_STAGES:,}; take fewer buses or orders")


class _Stages:
    """A fleet that several orders pass through is predicted and run once."""

    def __init__(
        self,
        candidates: RolloutCandidates,
        folder: StudyFolder,
        progress: Progress,
        workers: Workers,
        *,
        in_process: bool,
    ) -> None:
        self._workers = workers
        self._candidates, self._folder, self._progress, self._in_process = candidates, folder, progress, in_process
        self._rows: dict[ChangedBuses, dict[str, Any]] = {}
        self._runners_up: dict[ChangedBuses, dict[str, Any]] = {}

    def choose_greedily(self, order: Order, metric: str) -> None:
        """Fills ``order``: by prediction where there is one, and otherwise by running every candidate."""
        candidates = self._candidates
        by_running = metric != "delay_margin_s" and (metric == "settling_s" or bool(candidates.not_analysable()))
        self._runners_up[frozenset()] = _runner_up([])
        while left := [bus for bus in candidates.buses if bus not in order]:
            choices = [frozenset([*order, bus]) for bus in left]
            if by_running:
                self.evaluate(choices)
                scores = [(is_unstable(self._rows[changed]), self._rows[changed][metric]) for changed in choices]
            else:
                self._progress(len(order) / len(candidates.buses), f"choosing stage {len(order) + 1}")
                with threadpool_limits(1):
                    scores = [self._predicted_score(changed, metric) for changed in choices]
            ranks = [(unstable, cost(metric, value), bus) for (unstable, value), bus in zip(scores, left, strict=True)]
            ranks.sort(key=lambda rank: rank[:2])
            order.append(ranks[0][2])
            self._runners_up[frozenset(order)] = _runner_up(ranks)

    def _predicted_score(self, changed: ChangedBuses, metric: str) -> tuple[bool, float | None]:
        candidates, prediction = self._candidates, self._candidates.predict(changed)
        if candidates.caveats(prediction, [metric]) and _DOUBTFUL_ORDER not in candidates.notes:
            candidates.notes.append(_DOUBTFUL_ORDER)
        return judge_stability(prediction, with_margin=False).stable is False, candidates.predicted_metric(
            prediction, metric
        )

    def result(
        self, orders: list[Order], metric: str, method: str, finished: bool, against: StageContingencies | None
    ) -> RolloutResult:
        rows: list[StageRow] = []
        judged: list[dict[str, Any]] = []
        for number, order in enumerate(orders, 1):
            previous: float | None = None
            for stage, bus in enumerate([None, *order]):
                if (row := self._rows.get(fleet := frozenset(order[:stage]))) is None:
                    previous = None
                    continue
                controller = None if bus is None else self._candidates.controller_at(bus)
                change = None if previous is None or row[metric] is None else row[metric] - previous
                place = {"order": number, "stage": stage, "bus": bus, "controller": controller}
                more = self._runners_up.get(fleet, {}) | (against.outcome(fleet, row["failure"]) if against else {})
                rows.append(cast(StageRow, {**place, **row, "change": change, **more}))
                judged += [{"order": number, "stage": stage, **it} for it in (against.rows(fleet) if against else [])]
                previous = row[metric]
        first: FirstFailure | None = None
        if bad := min((row for row in rows if not row["ok"]), key=lambda row: row["stage"], default=None):
            first = {"order": bad["order"], "stage": bad["stage"], "bus": bad["bus"], "failure": bad["failure"]}
        details: dict[str, Any] = self._candidates.details() | {"metric": metric, "method": method}
        if method == "greedy":
            details["notes"].append("another grid model may give another order; compare them with 'siting'")
        if against:
            details["notes"] += against.notes
            details |= {"contingency_metric": against.metric, "contingency_rows": judged, "skipped": against.skipped}
        return RolloutResult(self._folder, rows, finished, **details, orders=orders, first_failure=first)

    def _parts(self, changed: ChangedBuses) -> dict[str, Scenario]:
        """Noise would deepen the nadir and a step would swell the variance, so each is also run alone."""
        full = self._candidates.scenario(changed)
        if not (self._candidates.has_noise and self._candidates.has_steps):
            return {"full": full}
        others = [event for event in full.event if not is_disturbance(event)]
        return {
            "full": full,
            "step": full.model_copy(update={"noise": NoiseTable(), "check": []}),
            "noise": full.model_copy(update={"event": others, "check": []}),
        }

    def evaluate(self, wanted: Iterable[ChangedBuses]) -> None:
        new = [changed for changed in dict.fromkeys(wanted) if changed not in self._rows]
        names = {changed: f"fleet-{number:03d}" for number, changed in enumerate(new, len(self._rows))}
        parts = {changed: self._parts(changed) for changed in new}
        runs = [(changed, part) for changed in new for part in parts[changed]]
        cases = [
            Case(parts[changed][part], self._folder.case_folder(_case_name(names[changed], part)), self._in_process)
            for changed, part in runs
        ]
        summaries: dict[tuple[ChangedBuses, str], Summary] = {}

        def add_row(changed: ChangedBuses) -> None:
            if changed not in self._rows and all((changed, part) in summaries for part in parts[changed]):
                own = {part: summaries[changed, part] for part in parts[changed]}
                self._rows[changed] = self._row(changed, own) | {"case": names[changed]}

        def record(index: int, summary: Summary) -> None:
            summaries[runs[index]] = summary
            self._progress(len(summaries) / len(cases), f"{len(summaries)} of {len(cases)} runs")
            add_row(runs[index][0])

        try:
            run_cases(cases, record, self._workers)
        except KeyboardInterrupt:  # it may have come between a stage's runs and its prediction
            for changed in new:
                add_row(changed)
            raise

    def _row(self, changed: ChangedBuses, runs: dict[str, Summary]) -> dict[str, Any]:
        with threadpool_limits(1):
            prediction = self._candidates.predict(changed)
            verdict = judge_stability(prediction)
            row = self._candidates.predicted_row(prediction, verdict) | self._measured_row(runs)
        self._candidates.notes += [note for note in case_notes(runs["full"]) if note not in self._candidates.notes]
        unstable = f"it is predicted to be unstable: {verdict.cause}" if verdict.grows else None
        failure = _failure(runs) or unstable or (row["oscillating_reason"] if row["oscillating"] else None)
        return row | {"ok": failure is None, "failure": failure}

    def _measured_row(self, runs: dict[str, Summary]) -> dict[str, Any]:
        def measured(part: str, metric: str, excited: bool) -> Any:
            summary = runs.get(part, runs["full"])
            return summary.get(metric) if excited and summary["status"] == "completed" else None

        has_steps, has_noise = self._candidates.has_steps, self._candidates.has_noise
        worst = next((summary for summary in runs.values() if summary.get("oscillating")), runs["full"])
        return {
            "status": runs["full"]["status"],
            "oscillating": worst.get("oscillating"),
            "oscillating_reason": worst.get("oscillating_reason"),
            "saturated_steps": runs["full"].get("saturated_steps"),
            **{metric: measured("step", metric, has_steps) for metric in (*RESPONSE_METRICS, "settling_s")},
            "variance_hz2": measured("noise", "variance_hz2", has_noise),
            **{f"noisy_{metric}": measured("full", metric, has_noise) for metric in RESPONSE_METRICS},
        }


def _runner_up(ranks: Sequence[tuple[bool, float, Bus]]) -> dict[str, Any]:
    """Given each bus's instability and cost, the best first. The metric of an unstable fleet says little."""
    if len(ranks) < 2:
        return {"runner_up": None, "runner_up_gap": None}
    (_, least, _), (unstable, second, bus) = ranks[:2]
    return {"runner_up": bus, "runner_up_gap": second - least if isfinite(second - least) and not unstable else None}


def _case_name(fleet: str, part: str) -> str:
    return fleet if part == "full" else f"{fleet}-{part}"


def _failure(runs: dict[str, Summary]) -> str | None:
    for part, summary in runs.items():
        if summary["status"] != "completed":
            outcome = "was lost" if summary["status"] == "lost" else summary["status"]
            return f"the run{_PART_WORDS[part]} {outcome}: {summary['reason']}"
    failed = describe_failures(runs["full"]["checks"])
    return f"{failed}, with the noise and the steps together" if failed and len(runs) > 1 else failed or None
