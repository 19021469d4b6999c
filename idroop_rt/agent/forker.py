"""The process that launched agents are forked from, so that Python starts and imports only once for a run.

It runs no controller, opens no ZeroMQ socket and has no thread, so each fork starts as clean as a new process.
It answers one request at a time. It reaps a child only when asked, so the launcher never signals an id that was reused.
"""

import gc
import json
import os
import signal
import socket
import sys
from contextlib import suppress
from importlib import import_module

from idroop_rt.agent.launched import extend_search_path, run_launched_agent
from idroop_rt.common.parent_watch import kill_group_when_closed
from idroop_rt.plugins.entry_points import registered

MAX_MESSAGE_BYTES = 2**17
_MAX_EXITS_IN_A_REPLY = 1000


def main() -> int:
    launcher = socket.socket(fileno=int(sys.argv[1]))
    kill_group_when_closed(sys.stdin.fileno())
    for module in ("dealer", "support"):
        import_module(f"idroop_rt.transport.zeromq.{module}")
    children: set[int] = set()
    while True:
        message, descriptors, _, _ = socket.recv_fds(launcher, MAX_MESSAGE_BYTES, 3)
        if not message:
            return 0
        request, reply = json.loads(message), dict[str, object]()
        if request["do"] == "reap":
            reply["exits"] = _reap(children)
        else:
            _import_for(request["controllers"], request["sys_path"], shared_memory=len(descriptors) > 2)
            gc.freeze()  # a collection in the fork would copy every page that it walks
            try:
                pid = os.fork()
            except OSError as error:
                reply["error"] = str(error)
            else:
                if not pid:
                    launcher.close()
                    return _become_agent(request["name"], *descriptors)
                with suppress(OSError):  # it does this itself too, but may be signalled before that
                    os.setpgid(pid, pid)
                children.add(pid)
                reply["pid"] = pid
            for descriptor in descriptors:
                os.close(descriptor)
        launcher.send(json.dumps(reply).encode())


def _import_for(controllers: list[str], sys_path: list[str], *, shared_memory: bool) -> None:
    """What each fork would otherwise load for itself. None of it is a user's code."""
    extend_search_path(sys_path)
    if shared_memory:
        import_module("idroop_rt.agent.shared_memory")
    for place in (controller.rpartition(":")[0] for controller in controllers):
        with suppress(Exception):  # the fork meets the same error, and reports it
            if place.startswith("idroop_controllers.") and not place.endswith(".py"):
                import_module(place)
            else:
                registered("controllers")


def _become_agent(name: str, lifeline: int, config: int, memory: int | None = None) -> int:
    os.setpgid(0, 0)
    os.dup2(lifeline, sys.stdin.fileno())
    os.close(lifeline)
    with suppress(OSError), open("/proc/self/comm", "w", encoding="utf-8") as file:  # noqa: PTH123
        file.write(name)  # for whoever reads the process list
    with os.fdopen(config, "rb") as pipe:
        line = pipe.readline()
    return run_launched_agent(line, memory)


def _reap(children: set[int]) -> list[tuple[int, int]]:
    """Whatever a child's controller started is ended with it."""
    exits: list[tuple[int, int]] = []
    while children and len(exits) < _MAX_EXITS_IN_A_REPLY:
        if (ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)) is None:
            break
        with suppress(OSError):
            os.killpg(ended.si_pid, signal.SIGKILL)
        children.discard(ended.si_pid)
        exits.append((ended.si_pid, os.waitstatus_to_exitcode(os.waitpid(ended.si_pid, 0)[1])))
    return exits


if __name__ == "__main__":
    sys.exit(main())
