"""``agent``."""

from typing import Annotated

import typer

from idroop_rt.assignments import parse_assignments
from idroop_rt.buses import bus_label
from idroop_rt.cli.options import Param
from idroop_rt.cli.terminal import say


def agent(
    connect: Annotated[str, typer.Option(metavar="URL", help="The server's address.")],
    bus: Annotated[str, typer.Option(help="The bus to control.")],
    controller: Annotated[str, typer.Option(help="A name such as idroop, or file.py:Class, or module:Class.")],
    param: Param = None,
    wait_s: Annotated[float, typer.Option(min=0, max=1e6, help="How long to wait for a server; 0 for ever.")] = 60.0,
    timeout_s: Annotated[
        float,
        typer.Option(min=0, max=1e6, help="A server that is silent this long counts as dead; 0 for never."),
    ] = 5.0,
    reconnect: Annotated[bool, typer.Option("--reconnect", help="If the server is lost, connect again.")] = False,
) -> None:
    """Run one controller against a server, which may start before or after it."""
    import signal

    from idroop_rt.agent.session import run_agent
    from idroop_rt.net.dealer import Target
    from idroop_rt.protocol.agent import Assignment

    assignment = Assignment(bus_label(bus), controller, parse_assignments(param or [], "--param"))
    for number in (signal.SIGINT, signal.SIGTERM):  # either way the server gets a goodbye
        signal.signal(number, signal.default_int_handler)
    run_agent(Target(connect, timeout_s), assignment, wait_s=wait_s, reconnect=reconnect, say=say)
