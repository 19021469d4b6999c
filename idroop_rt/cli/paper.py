"""``paper``."""

from typing import TYPE_CHECKING, Annotated

import typer

from idroop_rt.cli.options import Json, Out, Overwrite
from idroop_rt.cli.studies import Lines, conclude_study, running_study, titled_columns
from idroop_rt.cli.tables import print_rows, print_table

if TYPE_CHECKING:
    from idroop_rt.studies.paper.study import PaperResult

_STEP_COLUMNS = {
    "mode": "Mode",
    "first_swing_hz": "First swing\n(Hz)",
    **titled_columns("nadir_hz", "final_hz", "rocof_hz_per_s", "peak_p_mw"),
}


def paper(
    out: Out = None,
    in_process: Annotated[
        bool,
        typer.Option("--in-process/--processes", help="Agent processes give the same results, and take minutes."),
    ] = True,
    overwrite: Overwrite = False,
    figure: Annotated[bool, typer.Option(help="Save the four figures in the study folder.")] = True,
    json: Json = False,
) -> None:
    """Repeat the iDroop paper's study, and set each of its claims beside the result."""
    from idroop_rt.studies.paper.study import paper as run_paper

    with running_study(out, "paper") as (path, progress):
        result = run_paper(in_process=in_process, out=path, overwrite=overwrite, progress=progress)
    conclude_study(result, _print_paper, figure=figure, as_json=json, list_files=True)


def _print_paper(result: "PaperResult") -> Lines:
    print_table([row for row in result.rows if row["part"] == "step"], _STEP_COLUMNS)
    print()
    for claim in result.claims:
        print_rows([("holds" if claim["holds"] else "FAILS", claim["claim"]), ("", claim["result"])])
    print()
    return []
