"""Watching a running server, without any effect on it."""

import time
from collections.abc import Generator, Sequence

from idroop_rt.client.commands import receive_message
from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError, RunError
from idroop_rt.protocol import messages
from idroop_rt.protocol.message_types import FromServer
from idroop_rt.protocol.messages import PROTOCOL, WATCH_LEASE_S
from idroop_rt.transport import connect
from idroop_rt.transport.interface import Target

RENEW_EVERY_S = WATCH_LEASE_S / 5


def watch(
    target: Target,
    buses: str | Sequence[Bus],
    every_s: float,
    *,
    angles: bool = False,
    voltages: bool = False,
    network: bool = False,
    wait_s: float = 60.0,
) -> Generator[FromServer | None, None, None]:
    """Follow a running server. Yields ``watching``, then each ``state`` and ``event``, and last the server's ``bye``.

    ``buses`` is a list, "generators" or "all". A state comes every ``every_s`` of simulated time, or every step for 0.
    ``voltages`` asks for their magnitudes, which only the detailed model has.
    None is yielded whenever nothing has come for a moment, so that the caller can do other work.
    A lost server raises ConnectionLost. ``wait_s`` of 0 waits for ever for it to start.
    """
    encode = messages.encoder()
    selection = buses if isinstance(buses, str) else list(buses)
    request = encode(
        {
            "type": "watch",
            "protocol": PROTOCOL,
            "buses": selection,
            "every_s": every_s,
            "angles": angles,
            "voltages": voltages,
            "network": network,
        }
    )
    renewal = encode({"type": "renew", "protocol": PROTOCOL})
    with connect(target) as connection:
        connection.send(request)
        began_s = sent_s = time.monotonic()
        begun = False
        next_frame: bytes | None = None  # what is sent next; nothing while a request awaits its answer
        while True:
            message = receive_message(connection, target)
            now_s = time.monotonic()
            if message is None:
                if not begun and wait_s and now_s - began_s > wait_s:
                    raise RunError(f"no server answered at {target.url} in {wait_s:g} s")
                yield None
            elif message["type"] == "error":
                code = message.get("code")
                if code == "too_fast":
                    next_frame, sent_s = request, now_s
                elif code != "not_watching":
                    bad_input = code in ("unknown_bus", "bad_command", "malformed", "too_large")
                    raise (InputError if bad_input else RunError)(messages.read_text(message, "message"))
                elif next_frame is renewal:  # we were held up for so long that the server forgot us
                    connection.send(request)
                    next_frame = None
            elif message["type"] == "watching":
                next_frame, sent_s = renewal, now_s
                if not begun:
                    begun = True
                    yield message
            else:
                yield message
                if message["type"] == "bye":
                    return
            if next_frame and now_s - sent_s > RENEW_EVERY_S:
                connection.send(next_frame)
                next_frame, sent_s = (renewal if next_frame is renewal else None), now_s
