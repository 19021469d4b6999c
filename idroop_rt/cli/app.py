"""The commands, grouped as ``--help`` shows them. Each imports what it needs only when it runs."""

from collections.abc import Callable

import typer

from idroop_rt.cli import (
    analyze,
    bridge,
    compare,
    conformance,
    contingencies,
    ctl,
    dashboard,
    doctor,
    export,
    inspect,
    keys,
    paper,
    replay,
    report,
    rollout,
    running,
    scenarios,
    siting,
    sweep,
    tune,
)

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode="markdown"
)


def agent() -> None:
    """Run one controller against a server, which may start before or after it."""
    # Here only to be listed: ``main`` handles this command before Typer is imported.


def _add_panel(title: str, *commands: Callable[..., None]) -> None:
    for command in commands:
        app.command(rich_help_panel=title)(command)


_add_panel("Start here", running.run, scenarios.scenarios, analyze.analyze, rollout.rollout, report.report)
_add_panel(
    "More studies", siting.siting, contingencies.contingencies, tune.tune, sweep.sweep, compare.compare, paper.paper
)
_add_panel("Before and after a run", inspect.inspect, doctor.doctor, export.export, replay.replay)
_add_panel("Live runs and other hosts", running.serve, agent, dashboard.dashboard, keys.keys)
app.add_typer(ctl.ctl, name="ctl", rich_help_panel="Live runs and other hosts")
_add_panel("Test bench", conformance.conformance)
app.add_typer(bridge.bridge, name="bridge", rich_help_panel="Test bench")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"idroop-rt {version('idroop-rt')}")
        raise typer.Exit


@app.callback()
def _overview(
    version: bool = typer.Option(False, "--version", callback=_show_version, is_eager=True, help="Show the version."),
) -> None:
    """Test inverter frequency control against a simulated grid, one process for each controller.

    Start with `idroop-rt run ieee39-idroop`. For a command's options, use `idroop-rt COMMAND --help`.
    """
