"""From a folder to its report.html, and its figures as files."""

import os
from base64 import b64encode
from collections.abc import Sequence
from importlib.metadata import version
from io import BytesIO
from pathlib import Path

from matplotlib.figure import Figure

from idroop_rt.common.files import atomic_write
from idroop_rt.errors import InputError
from idroop_rt.figures.style import DPI, save_figure
from idroop_rt.report.content import Report, Verdict, template_environment
from idroop_rt.report.run import run_report
from idroop_rt.report.study import study_report
from idroop_rt.results.folder import RunFolder
from idroop_rt.results.ownership import is_display_file, run_files, study_files
from idroop_rt.results.result import open_run
from idroop_rt.studies.folder import StudyFolder

MAX_LISTED_CHARACTERS = 200_000
_PHONE_WIDTH_IN = 4.6


def write_report(folder: Path, formats: Sequence[str] = (), *, allow_code: bool = False) -> tuple[Verdict, list[Path]]:
    """Return the verdict and the files written, the page first."""
    try:
        report = _read(folder, allow_code)
        page = _render(report)
    except (LookupError, TypeError, ValueError, AttributeError, OSError) as error:
        raise InputError(
            f"{folder} is damaged or was edited ({type(error).__name__}: {error}); use an untouched copy"
        ) from error
    plots = [plot for section in report.sections for plot in section.plots]
    figures = {folder / f"{plot.stem}.{ending}": plot.figure for plot in plots for ending in formats}
    page_file = folder / "report.html"
    for path in (page_file, *figures):
        if path.is_symlink() or (path.exists() and not path.is_file()):  # a link could lead to any file of ours
            raise InputError(f"{path} is a link, or not an ordinary file; remove it")
        if path.exists() and not is_display_file(path):
            raise InputError(f"{path} is in the way: it is not from idroop-rt; move it or rename it")
    with atomic_write(page_file) as file:
        file.write(page.encode())
    return report.verdict, [page_file, *(path for path, figure in figures.items() if save_figure(figure, path))]


def _read(folder: Path, allow_code: bool) -> Report:
    # A user's own study.json may lie beside a run.
    if os.path.isfile(StudyFolder(folder).study_file) and (study_files(folder) or not run_files(folder)):  # noqa: PTH113
        return study_report(StudyFolder(folder))
    if os.path.isfile(RunFolder(folder).summary_file):  # noqa: PTH113 (never raises)
        return run_report(open_run(folder), allow_code=allow_code)
    raise InputError(f"{folder} has no summary.json and no study.json; name the folder of a run or of a study")


def _render(report: Report) -> str:
    environment = template_environment()
    environment.filters["image"] = _image
    return environment.get_template("page.html").render(
        report=report, version=version("idroop-rt"), phone_width=_PHONE_WIDTH_IN, max_listed=MAX_LISTED_CHARACTERS
    )


def _image(figure: Figure, width_in: float | None = None) -> str:
    content, usual_in = BytesIO(), figure.get_figwidth()
    figure.set_figwidth(width_in or usual_in)
    figure.savefig(content, format="png", dpi=DPI, metadata={"Software": None})
    figure.set_figwidth(usual_in)
    return f"data:image/png;base64,{b64encode(content.getvalue()).decode()}"
