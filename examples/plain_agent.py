"""A complete droop agent that needs only pyzmq and msgpack. Port it to any language.

Usage: python plain_agent.py URL BUS
"""

import math
import sys

import msgpack
import zmq

R = 15.0  # rad/s per unit of power
PATIENCE_S = 60


def main(url: str, bus: str) -> None:
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger = 0
        socket.connect(url)  # the server may start later
        socket.send(msgpack.packb({"type": "hello", "protocol": 1, "bus": int(bus) if bus.isdecimal() else bus}))
        site = None
        while socket.poll(PATIENCE_S * 1000):
            message = msgpack.unpackb(socket.recv())
            if message["type"] == "welcome":
                site = message
            elif message["type"] == "measurement" and site:
                omega = math.tau * (message["f_hz"] - site["f_nominal_hz"])
                p_mw = -omega / R * site["base_mva"]
                socket.send(msgpack.packb({"type": "setpoint", "step": message["step"], "p_mw": p_mw}))
            elif message["type"] == "bye":
                print(message["reason"], file=sys.stderr)
                return
            elif message["type"] == "error":
                print(message["message"], file=sys.stderr)
                if site is None:  # the hello was refused
                    sys.exit(1)
        sys.exit(f"no word from {url} for {PATIENCE_S} s")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(sys.argv[1], sys.argv[2])
