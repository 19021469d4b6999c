"""A grid of scenario values and seeds, run into one table."""

import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from hashlib import sha256
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any, cast

import numpy as np

from idroop_rt.common.nesting import check_nesting, parse_json, short_key
from idroop_rt.errors import InputError, error_context
from idroop_rt.plan.simplifications import ignored_dynamics
from idroop_rt.results.checks import describe_failures
from idroop_rt.results.flags import STABILITY_KEYS
from idroop_rt.results.metrics import TRACE_METRICS
from idroop_rt.results.records import StabilityKeys, TraceMetrics
from idroop_rt.runtime.launch_checks import refuse_outside_agents
from idroop_rt.runtime.stability import RunStability
from idroop_rt.scenario.load import ScenarioSource, load_scenario
from idroop_rt.scenario.schema import Scenario
from idroop_rt.studies.controller_choices import ControllerChoices, Controllers
from idroop_rt.studies.execution.case import Case, Networks, Summary, plan_case, without_result
from idroop_rt.studies.execution.watched_files import WatchedFiles
from idroop_rt.studies.execution.workers import Workers, run_cases
from idroop_rt.studies.folder import OutPath, StudyFolder
from idroop_rt.studies.progress import Progress, ProgressChoice, progress_bar
from idroop_rt.studies.result import StudyResult, joined_warning, shared_checks

MAX_CASES = 10_000
# Nothing that is read from a wall clock.
MEASURED = (*TRACE_METRICS, "steps", "missed_steps", "lost_answers", "saturated_steps", "agent_failures")
_TRIED_AGAIN = ("invalid", "lost")
_CONTROLLER = "controller"
_CONTROLLER_KEY = re.compile(r"inverter(\.\d+|\[\d+\])?\.controller")


class SweepRow(TraceMetrics, StabilityKeys):
    """It also has each varied key, with its value in this case."""

    case: int
    seed: int
    status: str
    ok: bool
    reason: str | None
    steps: int | None
    missed_steps: int | None
    lost_answers: int | None
    saturated_steps: int | None
    agent_failures: int | None


@dataclass(frozen=True)
class SweepResult(StudyResult[SweepRow]):
    """What ``sweep`` returns. It has a row for each case."""

    kind = "sweep"
    scenario: str
    """The scenario's name."""
    vary: dict[str, list[Any]]
    """Each varied key's values, as the rows have them."""
    seeds: list[int]
    """The seeds of each combination."""
    fingerprints: dict[str, str]
    """Digests of the inputs, which must be the same for the sweep to resume."""
    files: dict[str, str | None]
    """Digests of the files that it reads, for the same purpose."""
    notes: list[str]
    """The cases' notes, each once."""
    checks: list[dict[str, Any]] = field(default_factory=list)
    """The checks that every case has."""


def sweep(
    scenario: ScenarioSource,
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    controllers: Controllers | None = None,
    seeds: int | None = None,
    in_process: bool = True,
    keep_runs: bool = False,
    out: OutPath = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: ProgressChoice = None,
    on_resume: Callable[[int], None] = lambda done: None,
) -> SweepResult:
    """Run every combination of the values in ``vary``, with ``seeds`` seeds each. The same ``out`` resumes it.

    ``controllers`` is one more axis: controllers with their own parameters, such as ``{"droop": {"r": 15}}``.
    """
    axes = {key: _axis(key, values) for key, values in (vary or {}).items()}
    base = load_scenario(scenario)
    laws = None if controllers is None else ControllerChoices(controllers, [base])
    cases = SweepCases(base, axes, seeds, in_process=in_process, keep_runs=keep_runs, laws=laws)
    with Workers(jobs, scheduler) as workers:
        folder, done = cases.open_folder(out, overwrite=overwrite)
        if done:
            on_resume(done)
        with progress_bar(progress, "sweep") as on_progress:
            return cases.run(folder, workers, on_progress)


def _axis(key: str, values: Iterable[Any]) -> list[Any]:
    is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    axis = (
        [value.tolist() if isinstance(value, np.generic | np.ndarray) else value for value in values] if is_list else []
    )
    if not axis:
        raise InputError(f"`vary`: {key} needs a list of one or more values")
    with error_context(f"`vary`: {short_key(key)}"):
        for value in axis:
            check_nesting(value, level=1)
    if len(set(map(repr, axis))) < len(axis):
        raise InputError(f"`vary`: {key} has a value twice; give each once, and repeat cases with `seeds`")
    return axis


def _flat(value: Any) -> Any:
    plain = isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    return value if plain else json.dumps(value, default=str, ensure_ascii=False)


class SweepCases:
    """The constructor checks the cases, and writes nothing."""

    def __init__(
        self,
        base: Scenario,
        axes: dict[str, list[Any]],
        seeds: int | None,
        *,
        in_process: bool,
        keep_runs: bool,
        laws: ControllerChoices | None = None,
    ) -> None:
        if laws:
            if clash := [key for key in axes if key == _CONTROLLER or _CONTROLLER_KEY.fullmatch(key)]:
                raise InputError(f"`controllers` and `vary` {clash[0]} cannot be combined; choose one")
            axes = axes | {_CONTROLLER: laws.names}
        if not axes and seeds is None:
            raise InputError("there is nothing to sweep; give `vary`, `controllers` or `seeds`")
        if seeds is not None and seeds < 1:
            raise InputError(f"`seeds`: must be 1 or more, not {seeds}")
        if "run.seed" in axes and seeds is not None:
            raise InputError("`seeds` and `vary` run.seed cannot be combined; choose one")
        if (size := math.prod(map(len, axes.values())) * (seeds or 1)) > MAX_CASES:
            raise InputError(f"{size:,} cases are over the limit of {MAX_CASES:,}; take fewer values or seeds")
        self._base, self._keep_runs, self._laws = base, keep_runs, laws
        self._vary = {key: list(map(_flat, values)) for key, values in axes.items() if key != "run.seed"}
        seed_axis = axes.get("run.seed") or range(base.run.seed, base.run.seed + (seeds or 1))
        self._seeds = list(map(_flat, seed_axis))
        self._points = [
            dict(zip([*self._vary, "run.seed"], values, strict=True))
            for values in product(*(axes[key] for key in self._vary), seed_axis)
        ]
        self._cases: dict[int, Case] = {}
        self._files = WatchedFiles()
        self._rows: dict[int, SweepRow] = {}
        self._notes: dict[int, list[str]] = {}
        """Of the cases that this command ran. Key 0 has those of the sweep that it resumes."""
        networks = Networks()
        for number, point in enumerate(self._points, 1):
            try:
                start = laws.applied(str(point[_CONTROLLER]), base) if laws else base
                changes = {key: value for key, value in point.items() if not (laws and key == _CONTROLLER)}
                case = networks.attach(Case(start.with_overrides(changes), in_process=in_process))
                self._files.add(case.scenario)
                self._cases[number] = case
            except InputError as error:
                self._rows[number] = self._row(number, without_result("invalid", str(error)))
        self._require_a_valid_case()
        self._ignored = joined_warning(
            {
                f"case {number}": ignored_dynamics(case.scenario, case.network)
                for number, case in self._cases.items()
                if case.network
            }
        )
        self._fingerprints = self._take_fingerprints(in_process)

    def _require_a_valid_case(self) -> None:
        """A misspelt key is bad input, and not a table of failures."""
        reasons = [row["reason"] for row in self._rows.values()]
        for case in self._cases.values():
            try:
                plan = plan_case(case)
                if case.in_process:
                    refuse_outside_agents(plan)
                return
            except InputError as error:
                reasons.append(str(error))
        raise InputError(f"no case is valid: {reasons[0]}")

    def _take_fingerprints(self, in_process: bool) -> dict[str, str]:
        networks = sha256()
        for network in dict.fromkeys(case.network for case in self._cases.values() if case.network):
            for value in (getattr(network, part.name) for part in fields(network)):
                networks.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
        parts = {
            "values or seeds": (self._vary, self._seeds, *([self._laws.laws] if self._laws else [])),
            "options": (in_process, self._keep_runs),
            "scenario": json.dumps(self._base.to_dict(), sort_keys=True),
            "network": networks.hexdigest(),
            "controller files": self._files.fingerprint(self._base),
            "version of idroop-rt": version("idroop-rt"),
        }
        return {name: sha256(repr(part).encode()).hexdigest() for name, part in parts.items()}

    def open_folder(self, out: OutPath, *, overwrite: bool) -> tuple[StudyFolder, int]:
        """A new folder, or that of the same sweep; and how many cases it holds already."""
        folder = None if out is None or overwrite else StudyFolder(Path(out))
        if not (folder and folder.study_file.is_file() and (earlier := folder.read()).get("kind") == SweepResult.kind):
            scenarios = (case.scenario for case in self._cases.values())
            return StudyFolder.create(out, SweepResult.kind, overwrite=overwrite, scenarios=scenarios), 0
        theirs = earlier.get("fingerprints", {})
        changed = [name for name, value in self._fingerprints.items() if theirs.get(name) != value]
        if changed := changed or [f"file {it}" for it in self._files.resume(earlier.get("files"), folder.study_file)]:
            raise InputError(
                f"{out} holds a sweep that differs in its {', '.join(changed)}; "
                "choose another folder, or pass `overwrite=True`"
            )
        rows = list(earlier["rows"])
        with suppress(FileNotFoundError):
            for line in _journal(folder).read_bytes().splitlines():
                with suppress(ValueError):  # a line that a kill cut short
                    rows.append(parse_json(line))
        done = {row["case"]: row for row in rows if row["status"] not in _TRIED_AGAIN}
        for number, row in done.items():
            if "stable" not in row:  # an older version ran it
                row |= RunStability(plan_case(self._cases[number]), thorough=True, launching=True).keys()
        self._rows |= done
        self._notes[0] = earlier.get("notes", [])
        return folder, len(done)

    def run(self, folder: StudyFolder, workers: Workers, progress: Progress) -> SweepResult:
        numbers = [number for number in self._cases if number not in self._rows]
        cases = [
            replace(self._cases[number], out=folder.case_folder(str(number)) if self._keep_runs else None)
            for number in numbers
        ]

        def record(index: int, summary: Summary) -> None:
            self._files.require_unchanged()
            row = self._rows[numbers[index]] = self._row(numbers[index], summary)
            notes = cast(list[str], summary.get("notes", []))
            self._notes[numbers[index]] = [note for note in notes if note != summary.get("ignored_dynamics")]
            _append(_journal(folder), row)
            progress(len(self._rows) / len(self._points), f"{len(self._rows)} of {len(self._points)} cases")

        progress(len(self._rows) / len(self._points), "starting")
        self._store(folder)
        try:
            run_cases(cases, record, workers, keep_invalid=True)
        finally:
            result = self._store(folder)
        return result

    def _store(self, folder: StudyFolder) -> SweepResult:
        rows = [self._rows[number] for number in sorted(self._rows)]
        settings = (self._base.name, self._vary, self._seeds, self._fingerprints, self._files.digests())
        notes = [
            self._ignored,
            *(self._laws.notes if self._laws else []),
            *(note for number in sorted(self._notes) for note in self._notes[number]),
        ]
        result = SweepResult(
            folder,
            rows,
            len(rows) == len(self._points),
            *settings,
            notes=list(dict.fromkeys(filter(None, notes))),
            checks=shared_checks([case.scenario for case in self._cases.values()]),
            ignored_dynamics=self._ignored,
        ).store()
        _journal(folder).unlink(missing_ok=True)
        return result

    def _row(self, number: int, summary: Summary) -> SweepRow:
        point = {key: _flat(value) for key, value in self._points[number - 1].items()}
        seed, completed = point.pop("run.seed"), summary["status"] == "completed"
        reason = summary["reason"] or describe_failures(summary["checks"]) or None
        if summary["status"] == "invalid" and "params" in str(reason) and any(map(_CONTROLLER_KEY.fullmatch, point)):
            reason = f"{reason}. To vary a controller together with its parameters, use `controllers`"
        row = {
            "case": number,
            **point,
            "seed": seed,
            "status": summary["status"],
            "ok": summary["ok"],
            **{key: summary.get(key) for key in STABILITY_KEYS},
            **{metric: summary.get(metric) if completed else None for metric in MEASURED},
            "reason": reason and reason.removeprefix(f"{self._base.source}: "),
        }
        return cast(SweepRow, row)


def _journal(folder: StudyFolder) -> Path:
    """The rows since study.json was last written, so that a kill loses none."""
    return folder.case_folder("done.jsonl")


def _append(journal: Path, row: SweepRow) -> None:
    try:
        journal.parent.mkdir(exist_ok=True)
        with journal.open("a", encoding="utf-8") as file:
            file.write(json.dumps(row) + "\n")
    except OSError as error:
        raise InputError(f"cannot write {journal}: {error.strerror}") from error
