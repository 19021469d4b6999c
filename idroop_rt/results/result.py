"""A run, as a program reads it."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from idroop_rt.errors import InputError
from idroop_rt.results.export import write_csv, write_parquet
from idroop_rt.results.folder import RunFolder
from idroop_rt.results.records import LoggedEvent, RunSummary, Status
from idroop_rt.results.summary import finish_summary
from idroop_rt.results.trace import MAIN_PREFIXES, Trace
from idroop_rt.scenario.load import load_scenario
from idroop_rt.scenario.schema import Scenario

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Result:
    """A finished or stopped run. Get one from ``run``, ``Simulation.close`` or ``open_run``.

    Its attribute ``summary`` is a dictionary; see results.md#the-summary. After its folder is overwritten, the members
    that read the folder raise ``InputError``.
    """

    def __init__(self, folder: RunFolder, summary: RunSummary) -> None:
        self._folder = folder
        self._stamp = _stamp(folder)
        self.summary = summary

    @property
    def path(self) -> Path:
        """The run folder."""
        return self._folder.path

    @property
    def status(self) -> Status:
        """``completed``, ``diverged``, ``interrupted`` or ``failed``."""
        return self.summary["status"]

    @property
    def ok(self) -> bool:
        """It completed and passed every check. ``summary["degraded"]`` lists what went wrong on the way."""
        return bool(self.summary["ok"])

    @cached_property
    def scenario(self) -> Scenario:
        """The scenario as it was run."""
        return load_scenario(self._own_folder().scenario_file)

    def events(self) -> list[LoggedEvent]:
        """The entries of the event log. See results.md#the-event-log."""
        return list(self._own_folder().read_events())

    def trace(self, *, all_columns: bool = False) -> "pandas.DataFrame":
        """One row for each step. ``all_columns`` adds each inverter's measurements and setpoints."""
        import pandas

        trace, columns = self._selection(all_columns)
        return pandas.DataFrame(trace.read(columns), columns=columns)

    def plot(
        self, signals: str | Sequence[str] | None = None, *, ax: "Axes | Iterable[Axes] | None" = None
    ) -> "Figure":
        """Draw the trace, with a panel for each of ``f_hz``, ``p_mw`` and ``v_pu`` that it has, or for ``signals``.

        ``ax`` is your own axes, one for each panel.
        """
        from idroop_rt.figures.notebook import shown_once
        from idroop_rt.figures.run import run_figure

        return shown_once(run_figure(self, signals, ax))

    def to_csv(self, path: str | os.PathLike[str], *, all_columns: bool = False) -> None:
        """Write the trace as CSV. The numbers read back exactly."""
        write_csv(*self._selection(all_columns), self._destination(path))

    def to_parquet(self, path: str | os.PathLike[str], *, all_columns: bool = False) -> None:
        """Write the trace as Parquet."""
        write_parquet(*self._selection(all_columns), self._destination(path))

    def _own_folder(self) -> RunFolder:
        if _stamp(self._folder) != self._stamp:
            raise InputError(
                f"the run in {self.path} has been overwritten or removed, so only this result's summary is left; "
                "give each run its own folder"
            )
        return self._folder

    def _destination(self, path: str | os.PathLike[str]) -> Path:
        if self._own_folder().owns(Path(path)):
            raise InputError(f"{path} is part of the run itself; choose another name")
        return Path(path)

    def _selection(self, all_columns: bool) -> tuple[Trace, list[str]]:
        trace = trace_of(self)
        main = trace.named(*MAIN_PREFIXES)
        rest = [name for name in trace.columns if not name.startswith(MAIN_PREFIXES)]
        return trace, main + rest if all_columns else main

    def _place(self) -> str:
        return f"in {self.path}"

    def __repr__(self) -> str:
        return f"<Result {self.status}, {self.summary['steps']} steps, {self._place()}>"

    def _repr_html_(self) -> str:
        from idroop_rt.report.notebook import run_html

        return run_html(self.summary, self._place())


def _stamp(folder: RunFolder) -> tuple[int, int] | None:
    """Tells one run in a folder from the next, since each writes this file once, as it starts."""
    with suppress(OSError):
        status = folder.network_file.stat()
        return status.st_ino, status.st_mtime_ns
    return None


def trace_of(result: Result) -> Trace:
    result._own_folder()
    return Trace(RunFolder(result.path), result.summary["steps"] if result.summary["finished"] else None)


def open_run(path: str | os.PathLike[str]) -> Result:
    """Open a run folder. If the run never finished, its metrics are those of the rows that reached the disk."""
    folder = RunFolder(Path(path).absolute())
    result = Result(folder, folder.read_summary())
    if not result.summary["finished"]:
        result.summary = finish_summary(folder, result.scenario, result.summary)
    for check in result.summary.get("checks", []) if result.status != "completed" else []:
        check["passed"] = None if check["passed"] else check["passed"]  # older versions passed these
    return result
