"""The process that the launcher starts. Its orders come as one JSON line on standard input.

The pipe then stays open, and its closing means that the launcher is dead.
"""

import gc
import json
import os
import signal
import sys
import threading

from idroop_rt.agent.session import run_session
from idroop_rt.errors import IdroopError
from idroop_rt.net.dealer import Target
from idroop_rt.protocol.agent import Assignment
from idroop_rt.text import plain


def die_with_parent() -> None:
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    leads_group = sys.platform != "win32" and os.getpgrp() == os.getpid()
    if sys.platform == "linux" and leads_group:
        import fcntl

        # The kernel itself kills our group when the pipe closes, even if we are stopped or stuck in C code.
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)

    def watch() -> None:
        while os.read(lifeline, 1):
            pass
        if leads_group:
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def main() -> int:
    line = sys.stdin.buffer.readline()
    if not line:
        return 1
    die_with_parent()
    orders = json.loads(line)
    sys.path += [folder for folder in orders["sys_path"] if folder not in sys.path]
    assignments = [Assignment(**fields) for fields in orders["assignments"]]
    target = Target.from_dict(orders["target"])
    try:
        endings = run_session(target, assignments, wait_s=0, on_welcome=gc.freeze)
    except IdroopError as error:
        print(plain(f"agent for bus {assignments[0].bus}: {error}"), file=sys.stderr)
        return 1
    for bus, ending in endings.items():
        if ending.code not in ("finished", "evicted", "crashed"):  # the server knows of those
            print(f"agent for bus {plain(bus)}: {ending.traceback or plain(ending.reason)}", file=sys.stderr)
    return int(any(ending.code != "finished" for ending in endings.values()))


if __name__ == "__main__":
    sys.exit(main())
