"""``bridge pmu``: a running grid as a C37.118 stream."""

from enum import StrEnum
from typing import Annotated

import typer

from idroop_rt.extension import (
    Bus,
    ConnectOption,
    InsecureOption,
    KeyOption,
    bus_label,
    interruptible,
    listen_address,
    say,
    server_target,
)


class Format(StrEnum):
    FLOAT = "float"
    INT = "int"


def pmu(
    connect: ConnectOption,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where readers connect. Port 0 takes a free one.")
    ] = "127.0.0.1:4712",
    bus: Annotated[
        list[str] | None, typer.Option(help="A bus to report, or all. Repeatable. Default: the generators.")
    ] = None,
    rate: Annotated[int, typer.Option(min=1, max=32_767, help="Frames in each simulated second.")] = 50,
    form: Annotated[Format, typer.Option("--format", help="How the values are encoded.")] = Format.FLOAT,
    idcode: Annotated[int, typer.Option("--id", min=1, max=65_534, help="The stream's IDCODE.")] = 1,
    key: KeyOption = None,
    insecure: InsecureOption = False,
    first_pmu_idcode: Annotated[
        int | None,
        typer.Option(
            "--first-pmu-id", min=1, max=65_534, help="The first bus's IDCODE; the others count on. Default: --id."
        ),
    ] = None,
) -> None:
    """Stream the buses' frequency, RoCoF and voltage as IEEE C37.118.2 over TCP. It has no effect on the run."""
    from idroop_adapters.pmu.bridge import run_bridge

    words = bus or ["generators"]
    buses: str | list[Bus] = words[0] if words in (["generators"], ["all"]) else [bus_label(word) for word in words]
    place = listen_address(listen, insecure=insecure, protocol="C37.118", risk="read this grid")
    with interruptible():
        run_bridge(
            server_target(connect, key, insecure),
            place,
            buses,
            frames_per_s=rate,
            floats=form is Format.FLOAT,
            idcode=idcode,
            on_ready=lambda address: print(f"listening on {address}", flush=True),
            say=say,
            first_pmu_idcode=first_pmu_idcode,
        )
