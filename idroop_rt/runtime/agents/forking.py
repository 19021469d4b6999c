"""The launcher's side of ``agent/forker.py``. Only the launcher's thread uses it."""

import json
import os
import select
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import IO, Any

from idroop_rt.protocol.agent import ControllerSpec

CAN_FORK = sys.platform == "linux"
"""On macOS, system libraries are not safe in a fork."""
STATUS_UNKNOWN = 1000
_REPLY_S = 60.0
_MAX_REPLY_BYTES = 2**17
_STANDARD_ERROR = 2


class ForkedChild:
    """What the launcher uses of a ``Popen``."""

    def __init__(self, pid: int, stdin: IO[bytes]) -> None:
        self.pid, self.stdin = pid, stdin
        """Never write to ``stdin``: the kernel kills the agent at any event on it, and signals a write only after
        it has woken the reader. A fork is quick enough to read and ask for that signal in between."""
        self.returncode: int | None = None


def _pipe(closes_reading: ExitStack, closes_writing: ExitStack) -> tuple[int, IO[bytes]]:
    reading, writing = os.pipe()
    closes_reading.callback(os.close, reading)
    return reading, closes_writing.enter_context(os.fdopen(writing, "wb"))


class Forker:
    """If its process dies, the agents go on, and the next launch starts another."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._children: dict[int, ForkedChild] = {}
        self._orphans: list[ForkedChild] = []

    def fork(
        self, specs: Sequence[ControllerSpec], sys_path: list[str], config: bytes, memory: int | None
    ) -> ForkedChild:
        """May raise OSError."""
        if self._process is not None and self._process.poll() is not None:
            self.close()
        if self._process is None:
            self._start()
        controllers = list({spec.controller for spec in specs})[:100]
        request = {"do": "fork", "name": f"agent {specs[0].bus}", "controllers": controllers, "sys_path": sys_path}
        with ExitStack() as on_error, ExitStack() as far_ends:
            far_stdin, stdin = _pipe(far_ends, on_error)
            far_config, config_pipe = _pipe(far_ends, on_error)
            reply = self._ask(request, [far_stdin, far_config, *([] if memory is None else [memory])])
            if "error" in reply:
                raise OSError(reply["error"])
            on_error.pop_all()
        child = self._children[reply["pid"]] = ForkedChild(reply["pid"], stdin)
        with suppress(OSError), config_pipe:  # it died at once, which check_children finds
            config_pipe.write(config)
        return child

    def check_children(self) -> None:
        """Give each that has ended its ``returncode``."""
        if self._process is not None:
            with suppress(OSError):
                for pid, status in self._ask({"do": "reap"})["exits"]:
                    self._children.pop(pid).returncode = status
        for child in self._orphans:
            watch = select.poll()
            watch.register(child.stdin, select.POLLERR)  # it comes once nobody holds the pipe's other end
            child.returncode = STATUS_UNKNOWN if watch.poll(0) else None
        self._orphans = [child for child in self._orphans if child.returncode is None]

    def close(self) -> None:
        if process := self._process:
            self._process, self._orphans, self._children = None, [*self._orphans, *self._children.values()], {}
            self._socket.close()
            process.kill()
            process.communicate()

    def _start(self) -> None:
        near, far = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with far:
            command = [sys.executable, "-P", "-u", "-m", "idroop_rt.agent.forker", str(far.fileno())]
            try:
                # Its own process group keeps Ctrl-C away, so that the server can end the agents in order.
                self._process = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=_STANDARD_ERROR, pass_fds=[far.fileno()], process_group=0
                )
            except OSError:
                near.close()
                raise
        self._socket = near
        near.settimeout(_REPLY_S)

    def _ask(self, request: dict[str, Any], descriptors: Sequence[int] = ()) -> dict[str, Any]:
        try:
            socket.send_fds(self._socket, [json.dumps(request).encode()], descriptors)
            reply: dict[str, Any] = json.loads(self._socket.recv(_MAX_REPLY_BYTES))
        except (OSError, ValueError):
            self.close()
            raise OSError("the process that it was to be forked from has ended or stopped") from None
        return reply
