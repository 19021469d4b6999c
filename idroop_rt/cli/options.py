"""Arguments that several commands share."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from idroop_rt.common.key_values import parse_assignments
from idroop_rt.errors import InputError

if TYPE_CHECKING:
    from idroop_rt.scenario.schema import Scenario
    from idroop_rt.transport.interface import Target

ScenarioArgument = Annotated[str, typer.Argument(help="A TOML file, or the name of a bundled scenario.")]
RunFolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Replace a scenario key, such as run.step_s=0.001. Repeatable."),
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Where the results go. Default: a new folder in runs/.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the results that are already in DIR.")]
InProcess = Annotated[
    bool, typer.Option("--in-process", help="Call the controllers directly, with no agent processes.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
Param = Annotated[
    list[str] | None, typer.Option("--param", metavar="KEY=VALUE", help="A controller parameter. Repeatable.")
]
KeyOption = Annotated[Path | None, typer.Option(metavar="FILE", help="An operator's key, if the server uses keys.")]
"""The type of a command's ``key`` parameter, which gives it ``--key FILE``."""
InsecureOption = Annotated[bool, typer.Option("--insecure", help="Allow an address beyond this machine without keys.")]
"""The type of a command's ``insecure`` parameter, which gives it ``--insecure``."""
ConnectOption = Annotated[str, typer.Option(metavar="URL|DIR", help="The server's address, or its run folder.")]
"""The type of a command's ``connect`` parameter, which gives it ``--connect URL|DIR``."""


def server_target(connect: str, key: Path | None, insecure: bool) -> "Target":
    """The server that ``--connect``, ``--key`` and ``--insecure`` name. Raises InputError if they are not valid."""
    from idroop_rt.client.commands import server_url
    from idroop_rt.transport.addresses import require_protection
    from idroop_rt.transport.interface import Target
    from idroop_rt.transport.keys import read_client_key

    target = Target(server_url(connect), key=read_client_key(key) if key else None, insecure=insecure)
    require_protection(target.url, protected=key is not None or insecure)
    return target


def read_scenario(source: str, assignments: list[str] | None) -> "Scenario":
    from idroop_rt.scenario.load import load_scenario

    return load_scenario(source, parse_assignments(assignments or [], "--set"))


@contextmanager
def output_folder(out: Path | None, name: str) -> Iterator[Path]:
    """The folder ``out``, or else a new one in runs/ that starts with ``name``, which is removed if it stays empty."""
    had_runs = os.path.lexists("runs")
    folder = out or _fresh_folder(name)
    try:
        yield folder
    finally:
        if out is None:
            with suppress(OSError):
                folder.rmdir()
                if not had_runs:
                    folder.parent.rmdir()


def _fresh_folder(name: str) -> Path:
    """Make a folder in runs/ that no other run has, even one started in the same second."""
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    try:
        Path("runs").mkdir(exist_ok=True)
        for number in count(1):
            folder = Path("runs", stem if number == 1 else f"{stem}-{number}")
            try:
                folder.mkdir(parents=True)
                break
            except FileExistsError:
                continue
    except OSError as error:
        raise InputError(f"cannot create a folder in runs/: {error.strerror}; choose one with --out") from error
    return folder
