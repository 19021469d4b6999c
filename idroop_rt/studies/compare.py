"""Runs and scenarios side by side. The folder keeps the curves, so its figure outlives the runs."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast
from zipfile import BadZipFile

import numpy as np

from idroop_rt.common.arrays import Floats
from idroop_rt.common.files import atomic_write
from idroop_rt.errors import InputError
from idroop_rt.plan.build import make_plan
from idroop_rt.results.checks import failed_metrics
from idroop_rt.results.flags import STABILITY_KEYS
from idroop_rt.results.folder import RunFolder
from idroop_rt.results.metrics import TRACE_METRICS
from idroop_rt.results.records import StabilityKeys, TraceMetrics
from idroop_rt.results.result import Result, open_run, trace_of
from idroop_rt.results.summary import check_metric_names
from idroop_rt.results.thinning import thinned
from idroop_rt.results.trace import FREQUENCY, POWER, Trace
from idroop_rt.runtime.stability import summary_with_stability
from idroop_rt.scenario.load import ScenarioSource, bundled_scenarios, load_scenario
from idroop_rt.scenario.schema import Scenario
from idroop_rt.studies.controller_choices import ControllerChoices, Controllers
from idroop_rt.studies.execution.case import Case
from idroop_rt.studies.execution.workers import run_cases
from idroop_rt.studies.folder import OutPath, StudyFolder
from idroop_rt.studies.progress import ProgressChoice, progress_bar
from idroop_rt.studies.result import StudyResult, each_note_once, joined_warning, shared_checks

MAX_ENTRIES = 28  # as many as there are distinct line styles
CURVES = ("mean_f_hz", "nadir_bus_f_hz", "peak_bus_p_mw", "lowest_p_mw", "highest_p_mw")
"""Older folders have only the first three."""
_FROM_SUMMARY = ("clock", "step_s", "steps", "f_nominal_hz", *TRACE_METRICS, "missed_steps", "saturated_steps")
_DIFFERENCES = {
    "network": "the networks differ",
    "model": "the grid models differ",
    "f_nominal_hz": "the nominal frequencies differ, so the figure shows deviations",
    "step_s": "the steps differ; each curve keeps its own times",
    "duration_s": "the durations differ; final frequency, settling time and variance depend on them",
    "rocof_window_s": "the RoCoF windows differ",
}

Entry = tuple[str, Result | Scenario]
"""A name, and a recorded run or a scenario to be run."""


class RunRow(TraceMetrics, StabilityKeys):
    name: str
    status: str
    ok: bool
    reason: str | None
    degraded: str | None
    failed_checks: str | None
    unjudged_checks: str | None
    network: str
    model: str | None
    duration_s: float
    clock: str
    step_s: float
    steps: int
    f_nominal_hz: float
    missed_steps: int | None
    saturated_steps: int | None
    folder: str


@dataclass(frozen=True)
class CompareResult(StudyResult[RunRow]):
    """What ``compare`` returns. It has a row for each entry."""

    kind, stores_ok = "compare", False
    notes: list[str]
    """How the entries differ, and their own notes."""
    checks: list[dict[str, Any]] = field(default_factory=list)
    """The checks that every entry has."""


def compare(
    scenarios: ScenarioSource | Sequence[ScenarioSource | Result],
    *,
    controllers: Controllers | None = None,
    labels: Sequence[str] = (),
    overrides: Mapping[str, Any] | None = None,
    in_process: bool = False,
    out: OutPath = None,
    overwrite: bool = False,
    progress: ProgressChoice = None,
) -> CompareResult:
    """Each entry is a scenario to run, a run's result or a run folder. ``overrides`` changes the scenarios.

    With ``controllers``, such as ``{"droop": {"r": 15}, "idroop": {"r": 15}}``, each scenario is run under each.
    """
    sources = [scenarios] if isinstance(scenarios, str | os.PathLike | Scenario | Mapping | Result) else [*scenarios]
    entries, notes = read_entries(sources, labels, overrides or {}, controllers)
    results = {index: subject for index, (_, subject) in enumerate(entries) if isinstance(subject, Result)}
    to_run = [(index, subject) for index, (_, subject) in enumerate(entries) if isinstance(subject, Scenario)]
    for path in (run.path for run in results.values()):
        if out is not None and _would_replace(Path(out), path.resolve()):
            raise InputError(f"{out} holds the run {path}, which is to be compared; choose another folder with `out`")
    folder = StudyFolder.create(out, CompareResult.kind, overwrite=overwrite, scenarios=dict(to_run).values())
    places, recorded = [folder.case_folder(str(index + 1)) for index, _ in to_run], len(results)

    def record(number: int, summary: object) -> None:
        results[to_run[number][0]] = open_run(places[number])
        done = len(results) - recorded
        on_progress(done / len(to_run), f"{done} of {len(to_run)} scenarios run")

    try:
        with progress_bar(progress, "compare") as on_progress:
            on_progress(0.0, "starting")
            run_cases([Case(it, places[number], in_process) for number, (_, it) in enumerate(to_run)], record)
    finally:
        result = _store(folder, entries, results, notes)
    return result


def _would_replace(out: Path, run: Path) -> bool:
    return run == out.resolve() or run.is_relative_to((out / "cases").resolve())


def read_entries(
    sources: Sequence[ScenarioSource | Result],
    labels: Sequence[str],
    overrides: Mapping[str, Any],
    controllers: Controllers | None,
) -> tuple[list[Entry], list[str]]:
    """Checks every entry, before anything is run or replaced. With them come notes."""
    if not (2 if controllers is None else 1) <= len(sources) <= MAX_ENTRIES:
        hint = "; or name one scenario and several `controllers`" * (len(sources) == 1)
        raise InputError(f"name from 2 to {MAX_ENTRIES} run folders or scenarios, not {len(sources)}{hint}")
    subjects = [_read(source, overrides) for source in sources]
    if overrides and all(isinstance(subject, Result) for subject in subjects):
        raise InputError("`overrides` changes scenarios, and these are all recorded runs; leave it out")
    paths = [
        source if isinstance(source, str | os.PathLike) else it.path if isinstance(it, Result) else it.name
        for source, it in zip(sources, subjects, strict=True)
    ]
    entries: list[Entry] = list(zip(_short_names(paths), subjects, strict=True))
    notes: list[str] = []
    if controllers is not None:
        entries, notes = _under_each(entries, controllers)
    if labels and len(labels) != len(entries):
        raise InputError(f"`labels`: give one for each of the {len(entries)} entries, in order, or none")
    for _, subject in entries:
        if isinstance(subject, Scenario):
            _require_runnable(subject)
    names = _numbered(labels or [name for name, _ in entries])
    return [(name, subject) for name, (_, subject) in zip(names, entries, strict=True)], notes


def _under_each(entries: list[Entry], controllers: Controllers) -> tuple[list[Entry], list[str]]:
    """A recorded run stays as it is."""
    scenarios = [subject for _, subject in entries if isinstance(subject, Scenario)]
    if not scenarios:
        raise InputError("`controllers` changes scenarios, and these are all recorded runs; leave it out")
    laws, changed = ControllerChoices(controllers, scenarios), list[Entry]()
    for name, subject in entries:
        if isinstance(subject, Result):
            changed.append((name, subject))
        else:
            prefix = f"{name}, " * (len(scenarios) > 1)
            changed += [(prefix + law, laws.applied(law, subject)) for law in laws.names]
    if not 2 <= len(changed) <= MAX_ENTRIES:
        raise InputError(f"`controllers`: a comparison needs from 2 to {MAX_ENTRIES} entries, not {len(changed)}")
    return changed, laws.notes


def _read(source: ScenarioSource | Result, overrides: Mapping[str, Any]) -> Result | Scenario:
    if isinstance(source, str | os.PathLike) and _is_run_folder(source):
        source = open_run(source)
    if isinstance(source, Result):
        source.scenario  # noqa: B018 (reading it, and the trace, finds any damage)
        for _ in trace_of(source).blocks(["t_s"]):
            pass
        return source
    return load_scenario(source, overrides)


def _require_runnable(scenario: Scenario) -> None:
    check_metric_names(scenario)
    if any(getattr(law, "external", False) for law in (*scenario.inverter, *scenario.event)):
        raise InputError(f"{scenario.source}: it waits for an external agent; run it first, and compare its run folder")
    make_plan(scenario)


def _is_run_folder(path: str | os.PathLike[str]) -> bool:
    is_folder = os.path.isdir(path)  # noqa: PTH112 (this never raises)
    return is_folder and (path not in bundled_scenarios() or RunFolder(Path(path)).summary_file.exists())


def _short_names(sources: Sequence[str | os.PathLike[str]]) -> list[str]:
    """The shortest end of each path that no other path shares."""
    paths = [Path(os.path.abspath(source)).parts for source in sources]  # noqa: PTH100 (links keep their names)
    names = []
    for path in paths:
        others = [other for other in paths if other != path]
        depth = next(n for n in range(1, len(path) + 1) if all(other[-n:] != path[-n:] for other in others))
        names.append(Path(*path[-depth:]).as_posix())
    stems = [name.removesuffix(".toml") for name in names]
    return stems if len(set(stems)) == len(set(names)) else names


def _numbered(names: Sequence[str]) -> list[str]:
    counts = Counter(names)
    numbered = [f"{name} #{place}" if counts[name] > 1 else name for place, name in enumerate(names, 1)]
    if len(set(numbered)) < len(names):
        return [f"{name} #{place}" for place, name in enumerate(names, 1)]
    return numbered


def _store(
    folder: StudyFolder, entries: Sequence[Entry], results: Mapping[int, Result], remarks: list[str]
) -> CompareResult:
    rows: list[RunRow] = []
    curves, notes, ignored = {}, {}, {}
    for index, result in sorted(results.items()):
        name, subject = entries[index]
        place = result.path if isinstance(subject, Result) else Path("cases", str(index + 1))
        curves[f"entry_{len(rows)}"] = _curves(result)
        rows.append(run_row(name, result, place.as_posix()))
        ignored[name] = result.summary.get("ignored_dynamics")
        notes[name] = [note for note in result.summary["notes"] if note != ignored[name]]
        if isinstance(subject, Scenario) and subject.run.clock != "lockstep":
            notes[name].append("it was run in lockstep; to compare a real-time run, name its run folder")
    _store_curves(folder, curves)
    differences = [text for key, text in _DIFFERENCES.items() if len({row.get(key) for row in rows} - {None}) > 1]
    warning = joined_warning(ignored)
    all_notes = [*filter(None, [warning]), *differences, *remarks, *each_note_once(notes, always_named=True)]
    checks = shared_checks([result.scenario for result in results.values()])
    return CompareResult(folder, rows, len(rows) == len(entries), all_notes, checks, ignored_dynamics=warning).store()


def run_row(name: str, result: Result, folder: str) -> RunRow:
    summary, scenario = summary_with_stability(result), result.scenario
    row = {
        "name": name,
        "status": result.status,
        "ok": result.ok,
        "reason": summary["reason"] or None,
        "degraded": "; ".join(summary["degraded"]) or None,
        "failed_checks": "; ".join(failed_metrics(summary["checks"])) or None,
        "unjudged_checks": "; ".join(check["metric"] for check in summary["checks"] if check["passed"] is None) or None,
        **{key: summary[key] for key in STABILITY_KEYS},
        "network": "playback" if scenario.playback else scenario.grid.network,
        "model": None if scenario.playback else scenario.grid.model,
        "duration_s": round(summary["steps"] * summary["step_s"], 9),
        **{key: summary.get(key) for key in _FROM_SUMMARY},
        "folder": folder,
    }
    return cast(RunRow, row)


class _Overview(Trace):
    """A run's trace with CURVES for columns."""

    def __init__(self, result: Result) -> None:
        self._trace, self._summary = trace_of(result), result.summary

    def blocks(self, columns: Sequence[str]) -> Iterator[Floats]:
        # A bus of None names no column, and so reads as zero.
        chosen = ["t_s", f"{FREQUENCY}{self._summary['nadir_bus']}", f"{POWER}{self._summary['peak_p_bus']}"]
        machines, inverters = self._trace.named(FREQUENCY), self._trace.named(POWER) or chosen[2:]
        for block in self._trace.blocks([*chosen, *machines, *inverters]):
            f_hz, p_mw = np.split(block[:, 3:], [len(machines)], axis=1)
            yield np.column_stack([block[:, 0], f_hz.mean(axis=1), block[:, 1:3], p_mw.min(axis=1), p_mw.max(axis=1)])


def _curves(result: Result) -> Floats:
    return np.stack(thinned(_Overview(result), CURVES, result.summary["steps"]))


def _curves_file(folder: StudyFolder) -> Path:
    return folder.case_folder("curves.npz")


def _store_curves(folder: StudyFolder, curves: Mapping[str, Any]) -> None:
    _curves_file(folder).parent.mkdir(exist_ok=True)
    with atomic_write(_curves_file(folder)) as file:
        np.savez(file, **curves)


def read_curves(folder: StudyFolder) -> list[Floats]:
    """For each row, its times and its values: 2 × points × CURVES."""
    try:
        with np.load(_curves_file(folder)) as stored:
            return [stored[f"entry_{index}"] for index in range(len(stored))]
    except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
        raise InputError(f"{_curves_file(folder)} cannot be read: {error}; run the comparison again") from error
