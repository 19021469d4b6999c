"""``report``."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from idroop_rt.cli.tables import print_rows
from idroop_rt.cli.terminal import prints_to_stderr


class FigureFormat(StrEnum):
    PNG = "png"
    PDF = "pdf"


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or of a study.")],
    figures: Annotated[
        list[FigureFormat] | None,
        typer.Option(case_sensitive=False, help="Also save each figure in DIR, in this format. Repeatable."),
    ] = None,
    allow_code: Annotated[
        bool,
        typer.Option("--allow-code", help="For the prediction, load the Python files and FMUs that the run names."),
    ] = False,
) -> None:
    """Write DIR/report.html: one file to share, with the verdict, metrics, plots and log."""
    from idroop_rt.report.writing import write_report

    with prints_to_stderr():
        verdict, (page, *saved) = write_report(folder, [kind.value for kind in figures or []], allow_code=allow_code)
    print_rows([("Verdict", verdict.headline), ("Report", str(page)), *(("Figure", str(file)) for file in saved)])
