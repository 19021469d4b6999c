"""Judging many variants of a scenario by one metric and by its checks, as siting and contingency studies do."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from math import inf
from typing import Any, Literal, cast

from idroop_rt.errors import InputError
from idroop_rt.results.checks import describe_failures
from idroop_rt.results.flags import STABILITY_KEYS, is_unstable, model_warnings
from idroop_rt.results.records import StabilityKeys
from idroop_rt.results.response import RESPONSE_KEYS, is_late_nadir
from idroop_rt.results.summary import check_metric_names
from idroop_rt.scenario.events import is_disturbance
from idroop_rt.scenario.schema import NoiseTable, Scenario, control_laws, require_grid
from idroop_rt.studies.execution.case import Case, Networks, Summary
from idroop_rt.studies.execution.workers import Workers, run_cases
from idroop_rt.studies.ranking import cost, has_noise

EVENT_METRICS = (*RESPONSE_KEYS, "settling_s", "delay_margin_s")
STILL_FALLING = "the frequency may be still falling at the end; lengthen run.duration_s"
_NUMBERED_KEYS = ("inverter[", "event[")


class JudgedRow(StabilityKeys):
    """It also has the study's metric, if that is not one of these."""

    source: Literal["predicted", "run"]
    nadir_hz: float | None
    zenith_hz: float | None
    rocof_hz_per_s: float | None
    peak_p_mw: float | None
    saturated_steps: int | None
    warning: str | None
    ok: bool
    failure: str | None


def metric_value(row: Mapping[str, Any], metric: str) -> float | None:
    """A delay margin may be infinite."""
    return inf if metric == "delay_margin_s" and row.get("tolerates_any_delay") else row[metric]


def severity(row: Mapping[str, Any], metric: str) -> tuple[bool, bool, float]:
    """Lower is better. An unstable case is worse than any stable one, and one that fails than any that passes."""
    return is_unstable(row), not row["ok"], cost(metric, metric_value(row, metric))


def case_notes(summary: Summary) -> list[str]:
    """Without those that name an entry by its number, since a study numbers the entries anew."""
    return [note for note in cast(list[str], summary.get("notes", [])) if not note.startswith(_NUMBERED_KEYS)]


def require_judgeable(scenario: Scenario) -> None:
    require_grid(scenario)
    check_metric_names(scenario)
    for section, number, law in control_laws(scenario):
        if law.external:
            key = f"{scenario.source}: {section}[{number}].external"
            raise InputError(f"{key}: this study starts every controller itself; remove this key")


class Judge:
    """Each variant is predicted where that gives the figures of a run, and is run otherwise."""

    def __init__(self, metric: str, workers: Workers, *, in_process: bool) -> None:
        self.metric, self._workers, self._in_process = metric, workers, in_process
        self._networks = Networks()
        self._notes: dict[str, None] = {}

    @property
    def notes(self) -> list[str]:
        return list(self._notes)

    def judge(self, variants: Sequence[Scenario], on_row: Callable[[int, JudgedRow], None]) -> None:
        """``on_row`` gets each variant's place and its row, in the order in which they end."""
        cases, parts = list[Case](), list[tuple[int, str]]()
        for index, variant in enumerate(variants):
            isolated = self._isolated(variant)
            cases.append(Case(isolated, in_process=self._in_process, ranked_by=self.metric))
            parts.append((index, "metric"))
            if isolated.check != variant.check:
                cases.append(Case(variant, in_process=self._in_process))
                parts.append((index, "checks"))
        expected, ended = Counter(index for index, _ in parts), defaultdict[int, dict[str, Summary]](dict)

        def record(number: int, summary: Summary) -> None:
            own = (note for note in case_notes(summary) if note != summary.get("ignored_dynamics"))
            self._notes |= dict.fromkeys(own)
            index, part = parts[number]
            ended[index][part] = summary
            if len(ended[index]) == expected[index]:
                summaries = ended.pop(index)
                on_row(index, self._row(variants[index], summaries["metric"], summaries.get("checks")))

        run_cases(list(map(self._networks.attach, cases)), record, self._workers)

    def _isolated(self, scenario: Scenario) -> Scenario:
        """Noise would deepen a nadir, and an event would swell the variance, so only one of them stays.

        The checks go too, unless they apply to what is left. They then get a run of their own.
        """
        changes: dict[str, Any] = {}
        if self.metric == "variance_hz2" and any(map(is_disturbance, scenario.event)):
            changes["event"] = [event for event in scenario.event if not is_disturbance(event)]
            self._notes["the variance is without the grid events, since they would swell it"] = None
        elif self.metric != "variance_hz2" and has_noise(scenario):
            changes["noise"] = NoiseTable()
            self._notes["the figures are without the noise"] = None
        if changes and scenario.check:
            changes["check"] = []
            self._notes["the checks are judged on a run with both the noise and the events"] = None
        return scenario.model_copy(update=changes)

    def _row(self, scenario: Scenario, summary: Summary, checked: Summary | None) -> JudgedRow:
        is_whole = summary["status"] in ("completed", "predicted")
        response = self.metric != "variance_hz2"
        row: dict[str, Any] = {"source": "predicted" if summary["status"] == "predicted" else "run"}
        row |= {key: summary.get(key) if is_whole and response else None for key in RESPONSE_KEYS}
        row[self.metric] = summary.get(self.metric) if is_whole else None
        row |= {key: summary.get(key) for key in ("delay_margin_s", "tolerates_any_delay") if key in summary}
        row |= {key: summary.get(key) for key in (*STABILITY_KEYS, "saturated_steps")}
        warnings = [text for text in model_warnings(summary) if text != summary.get("ignored_dynamics")]
        failure = _failure(summary) or (_failure(checked) if checked else None)
        if is_whole and response and _is_still_falling(scenario, summary):
            warnings.append(STILL_FALLING)
        row |= {"warning": "; ".join(warnings) or None, "ok": failure is None, "failure": failure}
        return cast(JudgedRow, row)


def _is_still_falling(scenario: Scenario, summary: Mapping[str, Any]) -> bool:
    """A frequency that only creeps to its final value has its nadir at the end too, and that does not count."""
    if summary["status"] == "predicted":
        return bool(summary["still_falling"])
    since_s = scenario.run.duration_s - min(
        (event.at_s for event in scenario.event if is_disturbance(event)), default=0.0
    )
    is_settled = summary["settling_s"] is not None and summary["settling_s"] < since_s / 2
    return is_late_nadir(scenario, summary["nadir_t_s"]) and not is_settled


def _failure(summary: Summary) -> str | None:
    if summary["status"] not in ("completed", "predicted"):
        return f"the run {'was lost' if summary['status'] == 'lost' else summary['status']}: {summary['reason']}"
    if summary.get("stable") is False:
        return f"it is not stable: {summary.get('stable_reason')}"
    if summary.get("oscillating"):
        return str(summary.get("oscillating_reason"))
    return describe_failures(summary["checks"]) or None
