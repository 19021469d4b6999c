"""What the study commands share: options, progress, figures and printing."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from idroop_rt.cli.options import output_folder
from idroop_rt.cli.tables import print_json, print_rows, print_table
from idroop_rt.cli.terminal import EXIT_FAILED, ProgressLine, prints_to_stderr, say
from idroop_rt.errors import with_flag_names
from idroop_rt.results.flags import flags, with_margin_text
from idroop_rt.results.labels import LABELS, capitalised

if TYPE_CHECKING:
    from idroop_rt.studies.progress import Progress
    from idroop_rt.studies.result import StudyResult

Jobs = Annotated[int | None, typer.Option(metavar="N", help="Run N cases at a time. Default: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run the cases on this Dask cluster.")]
StudyFigure = Annotated[bool, typer.Option(help="Save figure.png in the study folder.")]
Processes = Annotated[
    bool, typer.Option("--in-process/--processes", help="Call the controllers directly, or start agents.")
]
ControllerOption = Annotated[
    list[str] | None,
    typer.Option(
        "--controller", metavar="'NAME KEY=VALUE ...'", help="A controller with its own parameters. Repeatable."
    ),
]
Lines = list[tuple[str, str]]
ResultT = TypeVar("ResultT", bound="StudyResult[Any]")

_MAX_EXPLAINED = 3


@contextmanager
def running_study(
    out: Path | None, name: str, noun: str | None = None, *, resumable: bool = False
) -> Iterator[tuple[Path, "Progress"]]:
    """Give a folder and a progress line. If the study called ``noun`` stops early, say what is left of it."""
    progress = ProgressLine()
    with output_folder(out, name) as path, prints_to_stderr():
        try:
            yield path, progress.show
        except BaseException as error:
            if progress.started and resumable:
                say(f"The {noun} stopped. To resume, repeat it with --out {path} and without --overwrite")
            elif progress.started and noun and isinstance(error, KeyboardInterrupt):
                say(f"The {noun} was stopped. The rows that were finished are in {path / 'table.csv'}")
            raise
        finally:
            progress.clear()


def conclude_study(
    result: ResultT, print_tables: Callable[[ResultT], Lines], *, figure: bool, as_json: bool, list_files: bool = False
) -> None:
    """Save the figures, print the result and set the exit status. ``print_tables`` returns the closing lines."""
    path, study = result.folder.path, result.as_dict()
    files = [("Results", str(path))]
    if figure:
        from idroop_rt.figures.style import save_figure
        from idroop_rt.studies.plots import study_figures

        for stem, drawn, _ in study_figures(result.folder, study):
            if save_figure(drawn, path / f"{stem}.png"):
                files.append(("Figure", str(path / f"{stem}.png")))
    ignored = result.ignored_dynamics
    if as_json:
        if ignored:
            say(f"warning: {ignored}")
        print_json(study)
    else:
        lines = [line for line in print_tables(result) if line != ("Note", ignored)]
        print_rows(lines + ([("Warning", ignored)] if ignored else []) + files * list_files)
    if not list_files:
        say(f"Results are in {path}")
    if not result.ok:
        raise typer.Exit(EXIT_FAILED)


def metric_columns(*metrics: str, prefix: str = "") -> dict[str, str]:
    """Each row key and its heading, such as "peak" over "MW"."""
    return {prefix + it: f"{LABELS[it].short_name}\n{LABELS[it].unit.replace('²', '^2')}" for it in metrics}


def titled_columns(*metrics: str) -> dict[str, str]:
    """Each row key and its heading, such as "Peak" over "(MW)"."""
    return {it: f"{capitalised(LABELS[it].short_name)}\n({LABELS[it].unit})" for it in metrics}


def printable_row(row: Mapping[str, Any]) -> dict[str, Any]:
    return with_margin_text(row) | {"flags": ", ".join(flags(row)) or None}


def print_judged(rows: Sequence[Mapping[str, Any]], naming: Mapping[str, str], metric: str) -> None:
    """The table of a study that ranks its cases by ``metric``, which is the first of the figures."""
    shown = list(map(printable_row, rows))
    figures = metric_columns(metric, "nadir_hz", "rocof_hz_per_s", "peak_p_mw", "delay_margin_s")
    columns = {**naming, **figures, "source": "source", "stable": "stable", "ok": "passes", "flags": "warning"}
    print_table(shown, {key: text for key, text in columns.items() if any(row.get(key) is not None for row in shown)})
    print()


def note_lines(notes: Sequence[str]) -> Lines:
    return [("Note", with_flag_names(note)) for note in notes]


def flag_rows(named: Sequence[tuple[str, Mapping[str, Any]]]) -> Lines:
    """The reason behind each warning in a table, and behind each missing verdict."""
    reasons: dict[str, Lines] = {}
    for name, row in named:
        for word, reason in flags(row).items():
            reasons.setdefault(word.capitalize(), []).append((name, reason))
        if row.get("stable") is None and row.get("stable_reason"):
            seen = [] if row.get("oscillating") else [row.get("oscillating_reason")]
            text = "; ".join(filter(None, dict.fromkeys([row["stable_reason"], *seen])))
            reasons.setdefault("Not predicted", []).append((name, text))
    return [line for label, found in reasons.items() for line in first_of(label, found)]


def first_of(label: str, found: Sequence[tuple[str, str]]) -> Lines:
    """Rows with the same reason share a line."""
    names: dict[str, list[str]] = {}
    for name, reason in found:
        names.setdefault(reason, []).append(name)
    lines = [
        (label, f"{sharing[0]}{f' and {len(sharing) - 1:,} more' * (len(sharing) > 1)}: {reason}")
        for reason, sharing in names.items()
    ]
    rest = sum(map(len, list(names.values())[_MAX_EXPLAINED:]))
    return lines[:_MAX_EXPLAINED] + [(label, f"and {rest:,} more; see table.csv")] * bool(rest)
