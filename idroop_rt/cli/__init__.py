"""The command line. Commands import what they need when they run, so that ``agent`` stays small."""

import logging
import sys
from collections.abc import Callable

import typer

from idroop_rt.cli import agent, results, running, scenarios
from idroop_rt.cli.terminal import EXIT_BAD_INPUT, EXIT_FAILED, EXIT_INTERRUPTED, TerminalHandler, say
from idroop_rt.errors import IdroopError, InputError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode="markdown"
)


def _add_panel(title: str, *commands: Callable[..., None]) -> None:
    for command in commands:
        app.command(rich_help_panel=title)(command)


_add_panel("Run", running.run, scenarios.scenarios)
_add_panel("Results", results.export)
_add_panel("Agents by hand", running.serve, agent.agent)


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

    Start with: idroop-rt run ieee39-idroop
    """


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the terminal cannot show is no reason to crash
            stream.reconfigure(errors="backslashreplace")
    logger = logging.getLogger("idroop_rt")
    logger.addHandler(TerminalHandler())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        app(prog_name="idroop-rt")
    except IdroopError as error:
        say(f"error: {error}")
        sys.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED)
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)
