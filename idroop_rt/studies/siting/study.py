"""``siting`` and its result."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf, isfinite
from typing import Any, TypedDict, cast

from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError
from idroop_rt.plan.plan import Plan
from idroop_rt.results.flags import is_unstable
from idroop_rt.scenario.load import ScenarioSource, load_scenario
from idroop_rt.studies.execution.workers import Workers
from idroop_rt.studies.folder import OutPath, StudyFolder
from idroop_rt.studies.judging import EVENT_METRICS, Judge, JudgedRow, metric_value, require_judgeable
from idroop_rt.studies.model_choice import plans_by_model
from idroop_rt.studies.progress import Progress, ProgressChoice, progress_bar
from idroop_rt.studies.ranking import choose_metric, cost, has_noise
from idroop_rt.studies.result import StudyResult, each_note_once, joined_warning
from idroop_rt.studies.siting.choices import Candidates, SitingChoices
from idroop_rt.studies.siting.search import BusSet, Rank, SetSearch, choose_search, planned_sets

COMPARED_SETS = 3
"""The best of each model are judged in every other one too."""
_CLOSE = 0.01
_TIE = 1e-12


class SitingRow(JudgedRow):
    model: str
    rank: int
    buses: str
    gap: float | None


class ModelRanking(TypedDict):
    model: str
    best: list[Bus]
    runner_up: list[Bus] | None
    gap: float | None
    baseline: float | None
    sets_judged: int


@dataclass(frozen=True)
class SitingResult(StudyResult[SitingRow]):
    """What ``siting`` returns. It has a row for each set of buses in each model, the best first."""

    kind = "siting"
    scenario: str
    """The scenario's name."""
    metric: str
    """What ranks the sets. One that is unstable, or fails a check, comes after every one that passes."""
    count: int
    """The number of buses in a set."""
    candidates: list[Bus]
    """The buses that were chosen from."""
    search: str
    """``exhaustive`` if every set was judged, and otherwise ``greedy``, which may miss the best."""
    best: list[Bus] | None
    """The best buses in the first model."""
    rankings: list[ModelRanking]
    """For each model: ``best``, ``runner_up``, the ``gap`` between them, and the ``baseline`` with no such inverter."""
    models_agree: bool
    """Whether every model has the same best buses. With one model, that says nothing."""
    checks: list[dict[str, Any]]
    """The scenario's checks."""
    rocof_window_s: float
    """The window over which RoCoF is measured."""
    notes: list[str]
    """What was assumed or left out, and how far the ranking can be trusted."""

    @property
    def ok(self) -> bool:
        """The study finished, and the best set of each model passed."""
        return self.finished and all(row["ok"] for row in self.rows if row["rank"] == 1)


def siting(
    scenario: ScenarioSource,
    count: int,
    candidates: Candidates = None,
    *,
    metric: str | None = None,
    search: str = "auto",
    models: str | Iterable[str] | None = None,
    inverter: int | None = None,
    in_process: bool = True,
    out: OutPath = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: ProgressChoice = None,
) -> SitingResult:
    """Find the best ``count`` buses for the scenario's ``[[inverter]]`` entry, or for entry number ``inverter``.

    ``candidates`` is ``"all"``, ``"generators"`` or a list; by default, the entry's buses. ``search`` is
    ``"exhaustive"``, ``"greedy"`` or ``"auto"``. ``models`` repeats the search in other grid models: ``"all"``, or some
    of ``linear``, ``linear_xd``, ``ac`` and ``detailed``.
    """
    base = load_scenario(scenario)
    require_judgeable(base)
    plans, model_notes = plans_by_model(base, models)
    first = next(iter(plans.values()))
    if metric is None and not (first.has_disturbance or has_noise(base)):
        raise InputError(f'{base.source}: event: siting needs a disturbance, such as kind = "generator_trip"')
    metric = choose_metric(base, metric, (*EVENT_METRICS, "variance_hz2"), has_steps=first.has_disturbance)
    choices = SitingChoices(first, count, candidates, inverter)
    search = choose_search(search, len(choices.buses), choices.count)
    with Workers(jobs, scheduler) as workers, progress_bar(progress, "siting") as on_progress:
        folder = StudyFolder.create(out, SitingResult.kind, overwrite=overwrite, scenarios=[base])
        judges = {model: Judge(metric, workers, in_process=in_process) for model in plans}
        sets, finished = _Sets(choices, plans, judges, search, on_progress), False
        try:
            on_progress(0.0, "starting")
            sets.find_best()
            finished = True
        finally:
            rows = [row for model in plans for row in sets.rows(model)]
            rankings = [sets.ranking(model) for model in plans if sets.ranked(model)]
            ignored = joined_warning({model: plan.ignored_dynamics for model, plan in plans.items()})
            own = each_note_once({model: [*plan.notes, *judges[model].notes] for model, plan in plans.items()})
            result = SitingResult(
                folder,
                rows,
                finished,
                scenario=base.name,
                metric=metric,
                count=choices.count,
                candidates=choices.buses,
                search=search,
                best=rankings[0]["best"] if rankings else None,
                rankings=rankings,
                models_agree=len({tuple(ranking["best"]) for ranking in rankings}) < 2,
                checks=[check.model_dump() for check in base.check],
                rocof_window_s=base.metrics.rocof_window_s,
                notes=[*filter(None, [ignored]), *sets.doubts(), *choices.notes, *model_notes, *own],
                ignored_dynamics=ignored,
            ).store()
    return result


class _Sets:
    """The sets that have been judged, in each model."""

    def __init__(
        self, choices: SitingChoices, plans: dict[str, Plan], judges: dict[str, Judge], search: str, progress: Progress
    ) -> None:
        self._choices, self._plans, self._judges = choices, plans, judges
        self._search, self._progress = search, progress
        self._metric = next(iter(judges.values())).metric
        self._judged: dict[str, dict[BusSet, JudgedRow]] = {model: {} for model in plans}
        self._planned = len(plans) * (1 + planned_sets(search, len(choices.buses), choices.count))

    def find_best(self) -> None:
        buses, count = self._choices.buses, self._choices.count
        searches = {model: SetSearch(buses, count, partial(self._judge, model)) for model in self._plans}
        for model, search in searches.items():
            self._judge(model, [()])
            (search.exhaustive if self._search == "exhaustive" else search.greedy)()
        leaders: list[BusSet] = []
        while leaders != (leaders := [it for model in searches for it in self.ranked(model)[:COMPARED_SETS]]):
            for search in searches.values():
                search.swap(search.best_of(leaders))
        self._progress(1.0, "done")

    def _judge(self, model: str, sets: list[BusSet]) -> list[Rank]:
        def record(index: int, row: JudgedRow) -> None:
            self._judged[model][sets[index]] = row
            done = sum(map(len, self._judged.values()))
            self._progress(min(done / self._planned, 0.99), f"{done:,} sets")

        base = self._plans[model].scenario
        self._judges[model].judge([self._choices.scenario(base, buses) for buses in sets], record)
        return [self._rank(model, buses) for buses in sets]

    def _cost(self, model: str, buses: BusSet) -> float:
        return cost(self._metric, metric_value(self._judged[model][buses], self._metric))

    def _rank(self, model: str, buses: BusSet) -> Rank:
        """A set that is not yet complete need not pass the checks."""
        row = self._judged[model][buses]
        return is_unstable(row), len(buses) == self._choices.count and not row["ok"], self._cost(model, buses)

    def ranked(self, model: str) -> list[BusSet]:
        places = {bus: place for place, bus in enumerate(self._choices.buses)}
        complete = (buses for buses in self._judged[model] if len(buses) == self._choices.count)
        return sorted(complete, key=lambda buses: (self._rank(model, buses), [places[bus] for bus in buses]))

    def _gap(self, model: str, buses: BusSet, best: BusSet) -> float | None:
        """None where either is unstable, since its metric then says little."""
        if is_unstable(self._judged[model][buses]) or is_unstable(self._judged[model][best]):
            return None
        own, least = self._cost(model, buses), self._cost(model, best)
        return 0.0 if own == least == -inf else own - least if isfinite(own - least) else None

    def rows(self, model: str) -> list[SitingRow]:
        ranked, rows = self.ranked(model), []
        for rank, buses in enumerate(ranked, 1):
            place = {"model": model, "rank": rank, "buses": _text(buses), "gap": self._gap(model, buses, ranked[0])}
            rows.append(cast(SitingRow, {**place, **self._judged[model][buses]}))
        return rows

    def ranking(self, model: str) -> ModelRanking:
        best, *others = self.ranked(model)
        return {
            "model": model,
            "best": list(best),
            "runner_up": list(others[0]) if others else None,
            "gap": self._gap(model, others[0], best) if others else None,
            "baseline": cast(dict[str, Any], self._judged[model][()])[self._metric],
            "sets_judged": 1 + len(others),
        }

    def doubts(self) -> list[str]:
        ranked = {model: sets for model in self._plans if (sets := self.ranked(model))}
        notes = each_note_once({model: self._doubts_in(model, sets) for model, sets in ranked.items()})
        if len({sets[0] for sets in ranked.values()}) > 1:
            bests = "; ".join(f"{_text(sets[0])} in {model}" for model, sets in ranked.items())
            notes.insert(0, f"the best buses depend on the grid model: {bests}")
        notes[:0] = failures_elsewhere([row for model in ranked for row in self.rows(model)])
        if len(self._plans) == 1:
            notes.append("another grid model may rank the buses differently; check that with `models`")
        return notes + ["a greedy search with swaps may miss the best set"] * (self._search == "greedy")

    def _doubts_in(self, model: str, ranked: list[BusSet]) -> list[str]:
        best, judged, notes = ranked[0], self._judged[model], []
        if not judged[best]["ok"]:
            notes.append("no set that was judged passes, so the first is only the least bad")
        gain = self._gap(model, (), best)
        if gain is not None and gain < 0:
            notes.append(f"{self._metric} is better without these inverters than with the best set")
        gaps = [self._gap(model, buses, best) for buses in ranked[1:] if judged[buses]["ok"] == judged[best]["ok"]]
        if tied := sum(gap is not None and gap <= _TIE for gap in gaps):
            rises = self._metric == "nadir_hz" and abs(gain or 0.0) <= _TIE
            advice = "; for a loss of load, set `metric` to zenith_hz" * rises
            notes.append(f"{tied + 1:,} sets tie for the best {self._metric}, so their order means nothing{advice}")
        elif close := sum(gap is not None and gap <= _CLOSE * abs(gain or 0.0) for gap in gaps):
            others = "1 other set is" if close == 1 else f"{close:,} other sets are"
            notes.append(f"{others} within {_CLOSE:.0%} of what the best one gains, so {self._metric} hardly decides")
        return notes


def failures_elsewhere(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """For each set that is the best, and passes, in one model, but fails in another."""
    bests = {row["buses"]: row["model"] for row in rows if row["rank"] == 1 and row["ok"]}
    return [
        f"{row['buses']}, the best set in {bests[row['buses']]}, FAILS in {row['model']}: {row['failure']}"
        for row in rows
        if row["buses"] in bests and not row["ok"]
    ]


def _text(buses: BusSet) -> str:
    return ",".join(map(str, buses))
