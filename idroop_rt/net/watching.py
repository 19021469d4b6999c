"""Watching a running server, without any effect on it."""

import time
from collections.abc import Iterator, Sequence

from idroop_rt.buses import Bus
from idroop_rt.errors import InputError, RunError
from idroop_rt.net.dealer import MOST_FRAME_BYTES, Dealer, Target
from idroop_rt.protocol import messages
from idroop_rt.protocol.messages import PROTOCOL, WATCH_LEASE_S, Message, ProtocolError


def watch(
    target: Target,
    buses: str | Sequence[Bus],
    every_s: float,
    *,
    angles: bool = False,
    network: bool = False,
    wait_s: float = 60.0,
) -> Iterator[Message | None]:
    """Yield ``watching``, then each ``state`` and ``event``, and last the server's ``bye``.

    None is yielded whenever nothing has come for a moment, so that the caller can attend to other things.
    A lost server raises ConnectionLost. ``wait_s`` of 0 waits for ever for it to start.
    """
    encode = messages.encoder()
    request = {"type": "watch", "protocol": PROTOCOL, "buses": buses, "every_s": every_s}
    request |= {"angles": angles, "network": network}
    with Dealer(target) as dealer:
        dealer.send(encode(request))
        began_s, renewed_s = time.monotonic(), None
        while True:
            frame = dealer.receive()
            now_s = time.monotonic()
            if renewed_s is None and wait_s and now_s - began_s > wait_s and frame is None:
                raise RunError(f"no server answered at {target.url} in {wait_s:g} s")
            if renewed_s is not None and now_s - renewed_s > WATCH_LEASE_S / 5:
                dealer.send(encode({"type": "renew", "protocol": PROTOCOL}))
                renewed_s = now_s
            try:
                message = None if frame is None else messages.decode(frame, MOST_FRAME_BYTES)
            except ProtocolError as error:
                raise RunError(f"the server at {target.url} broke the protocol: {error}") from None
            kind = message and message["type"]
            if message and kind == "error":
                if message.get("code") != "not_watching":
                    mistaken = message.get("code") in ("unknown_bus", "bad_command")
                    raise (InputError if mistaken else RunError)(messages.read_text(message, "message"))
                dealer.send(encode(request))  # we were held up for so long that the server forgot us
            elif kind != "watching" or renewed_s is None:
                renewed_s = now_s if kind == "watching" else renewed_s
                yield message
                if kind == "bye":
                    return
