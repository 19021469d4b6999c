"""``replay``."""

from math import inf, isnan
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from idroop_rt.cli.options import Out, Overwrite, Param, RunFolderArgument, output_folder
from idroop_rt.cli.summary import summary_rows
from idroop_rt.cli.tables import print_rows
from idroop_rt.cli.terminal import EXIT_FAILED, EXIT_INTERRUPTED, prints_to_stderr
from idroop_rt.common.buses import bus_label
from idroop_rt.common.key_values import parse_assignments
from idroop_rt.errors import InputError, RunError

if TYPE_CHECKING:
    from idroop_rt.replay.controller import Regression
    from idroop_rt.results.result import Result


def replay(
    folder: RunFolderArgument,
    out: Out = None,
    overwrite: Overwrite = False,
    bus: Annotated[str | None, typer.Option(help="Test a controller on this bus's measurements instead.")] = None,
    controller: Annotated[str | None, typer.Option(help="The controller to test.")] = None,
    param: Param = None,
    tolerance_mw: Annotated[float, typer.Option(min=0, help="How far its answers may differ.")] = 0.0,
    from_s: Annotated[float, typer.Option(help="Compare its answers from this time on.")] = 0.0,
    to_s: Annotated[float | None, typer.Option(help="Compare its answers until this time.")] = None,
    allow_code: Annotated[
        bool, typer.Option("--allow-code", help="Load the Python files of the run's grid.device_models.")
    ] = False,
) -> None:
    """Reproduce a run bit for bit, or check a controller against what a bus once answered."""
    from idroop_rt.replay.controller import replay_controller
    from idroop_rt.results.result import open_run

    if bus is None and not (controller or param or tolerance_mw or from_s or to_s is not None):
        _replay_grid(open_run(folder), out, overwrite, allow_code)
        return
    if bus is None or controller is None or out:
        raise InputError("to test a controller, give both --bus and --controller, and no --out")
    params = parse_assignments(param or [], "--param")
    limits = {"tolerance_mw": tolerance_mw, "from_s": from_s, "to_s": inf if to_s is None else to_s}
    if any(map(isnan, limits.values())):
        raise InputError("--tolerance-mw, --from-s and --to-s must be numbers, not nan")
    with prints_to_stderr():
        found = replay_controller(open_run(folder), bus_label(bus), controller, params, allow_code=allow_code, **limits)
    _report_regression(found)


def _replay_grid(original: "Result", out: Path | None, overwrite: bool, allow_code: bool) -> None:
    from idroop_rt.replay.grid import Replay, backend_change, first_difference
    from idroop_rt.runtime.session import Options

    with output_folder(out, f"{original.path.resolve().name}-replay") as folder, prints_to_stderr():
        session = Replay(original, Options(out=folder, overwrite=overwrite), allow_code=allow_code)
        replayed = session.run()
    if session.stop_reason:
        raise typer.Exit(EXIT_INTERRUPTED)
    if replayed.status == "failed" and replayed.summary["reason"] != original.summary["reason"]:
        raise RunError(replayed.summary["reason"])
    difference = first_difference(original, replayed)
    verdict = "identical to the original, bit for bit"
    if difference:
        values = f"{difference.replayed!r}, and was {difference.original!r}"
        verdict = f"DIFFERS from step {difference.step}: {difference.column} is {values}"
        if change := backend_change(original.summary, replayed.summary):
            verdict += f"; {change}"
        elif original.summary["versions"] != replayed.summary["versions"]:
            verdict += "; the original was made with other package versions"
    print_rows([*summary_rows(replayed.summary), ("Results", str(folder)), ("Replay", verdict)])
    if difference:
        raise typer.Exit(EXIT_FAILED)


def _report_regression(found: "Regression") -> None:
    rows = [
        ("Answers compared", str(found.compared)),
        ("Beyond the tolerance", str(found.differing)),
        ("Largest difference", f"{found.largest_difference_mw:.3g} MW"),
    ]
    if first := found.first_difference:
        rows.append(("First", f"t = {first['t_s']:g} s: {first['p_mw']!r} MW, and was {first['recorded_mw']!r} MW"))
    print_rows(rows)
    if found.differing:
        raise typer.Exit(EXIT_FAILED)
