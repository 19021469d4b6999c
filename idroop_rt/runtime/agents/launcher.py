"""Starting and ending agent processes, on a thread of its own so that the clock never waits for it."""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Protocol

from idroop_rt.common.buses import Bus
from idroop_rt.protocol.agent import ControllerSpec
from idroop_rt.runtime.agents.forking import CAN_FORK, STATUS_UNKNOWN, ForkedChild, Forker
from idroop_rt.transport.interface import Target

GRACE_S = 1.0
_TERM_TO_KILL_S = 0.5
_POLL_S = 0.1
_CLOSING_POLL_S = 0.005
_STANDARD_ERROR = 2


@dataclass(eq=False)
class AgentProcess:
    """Stands for one launched process. A launcher creates it from the controllers that the process runs."""

    specs: Sequence[ControllerSpec]
    popen: "subprocess.Popen[bytes] | ForkedChild | None" = None
    terminate_at_s: float | None = None
    kill_at_s: float | None = None


class Launcher(Protocol):
    """Where launched agents run. No method but ``close`` may wait: they are called from the step loop."""

    exits: deque[tuple[AgentProcess, str]]
    """Each process that has ended, and how."""

    def launch(self, specs: Sequence[ControllerSpec]) -> AgentProcess:
        """Start one process that runs all these controllers."""

    def stop(self, process: AgentProcess, grace_s: float) -> None:
        """End the process, if it has not ended by itself after ``grace_s``."""

    def kill(self, process: AgentProcess) -> None: ...

    def set_frozen(self, process: AgentProcess, frozen: bool) -> bool:
        """Suspend or resume the process. False if this system cannot."""

    def close(self) -> None: ...


class LocalLauncher:
    """Starts and ends agent processes on this machine. ``target_for`` returns the ``Target`` for an agent's buses.

    It signals only its own children's groups, and never after it has reported their end, so no reused id is hit.
    """

    def __init__(self, target_for: Callable[[list[Bus]], Target]) -> None:
        self.exits: deque[tuple[AgentProcess, str]] = deque()
        self._target_for = target_for
        self._running: list[AgentProcess] = []
        self._tasks: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._closing = False
        self._forker = Forker() if CAN_FORK else None
        self._thread = threading.Thread(target=self._work, name="launcher", daemon=True)
        self._thread.start()

    def launch(self, specs: Sequence[ControllerSpec], memory: int | None = None) -> AgentProcess:
        """``memory`` is the file descriptor of the process's shared memory, which this then closes."""
        process = AgentProcess(specs)
        self._tasks.put(lambda: self._spawn(process, memory))
        return process

    def stop(self, process: AgentProcess, grace_s: float) -> None:
        """Let it leave by itself for ``grace_s``; then SIGTERM; then SIGKILL."""
        if process.terminate_at_s is None:
            process.terminate_at_s = time.monotonic() + grace_s
            self.set_frozen(process, False)  # a stopped process can read no goodbye

    def kill(self, process: AgentProcess) -> None:
        self._tasks.put(lambda: signal_group(process, "SIGKILL"))

    def set_frozen(self, process: AgentProcess, frozen: bool) -> bool:
        if os.name != "posix":
            return False
        self._tasks.put(lambda: signal_group(process, "SIGSTOP" if frozen else "SIGCONT"))
        return True

    def close(self) -> None:
        self._closing = True
        self._tasks.put(lambda: None)
        self._thread.join(GRACE_S + _TERM_TO_KILL_S + 5.0)

    def _work(self) -> None:
        while not self._closing or self._running or not self._tasks.empty():
            with suppress(queue.Empty):
                self._tasks.get(timeout=_CLOSING_POLL_S if self._closing else _POLL_S)()
            if self._tasks.empty():
                if self._forker:
                    self._forker.check_children()
                for process in list(self._running):
                    self._check_process(process)
        if self._forker:
            self._forker.close()

    def _spawn(self, process: AgentProcess, memory: int | None) -> None:
        sys_path = [str(Path(folder).absolute()) for folder in sys.path]
        try:
            if self._closing:
                return
            config = {
                "target": asdict(self._target_for([spec.bus for spec in process.specs])),
                "specs": [asdict(spec) for spec in process.specs],
                "sys_path": sys_path,
            }
            line, forker = json.dumps(config).encode() + b"\n", self._forker
            process.popen = forker.fork(process.specs, sys_path, line, memory) if forker else _start(process, line)
        except (OSError, ValueError) as error:
            self.exits.append((process, f"its process could not be started: {error}"))
            return
        finally:
            if memory is not None:
                os.close(memory)
        self._running.append(process)

    def _check_process(self, process: AgentProcess) -> None:
        assert process.popen is not None and process.popen.stdin is not None
        status, now_s = reap(process), time.monotonic()
        if status is not None:
            self._running.remove(process)
            with suppress(OSError):
                process.popen.stdin.close()
            self.exits.append((process, describe_exit(status)))
        elif process.kill_at_s is not None:
            if now_s >= process.kill_at_s:
                signal_group(process, "SIGKILL")
        elif process.terminate_at_s is not None and now_s >= process.terminate_at_s:
            signal_group(process, "SIGTERM")
            process.kill_at_s = now_s + _TERM_TO_KILL_S
        elif self._closing:
            self.stop(process, GRACE_S)


def _start(process: AgentProcess, config: bytes) -> "subprocess.Popen[bytes]":
    # The bus on the command line is only for whoever reads the process list.
    command = [sys.executable, "-P", "-u", "-m", "idroop_rt.agent", f"bus={process.specs[0].bus}"]
    # Its own process group keeps Ctrl-C away, so that the server can end it in order.
    popen = subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=_STANDARD_ERROR,
        process_group=0 if os.name == "posix" else None,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    assert popen.stdin is not None
    with suppress(OSError):  # it died at once, which _check_process reports
        popen.stdin.write(config)
        popen.stdin.flush()
    return popen


def reap(process: AgentProcess) -> int | None:
    """Its exit status, if it has ended. Whatever its controller started is ended with it."""
    assert process.popen is not None
    if isinstance(process.popen, ForkedChild):
        return process.popen.returncode
    if hasattr(os, "waitid"):
        with suppress(ChildProcessError):
            # Not reaped yet, so that the id of its group cannot have gone to another process.
            if os.waitid(os.P_PID, process.popen.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is None:
                return None
            signal_group(process, "SIGKILL")
        return process.popen.poll()
    if process.popen.returncode is None and process.popen.poll() is not None:
        _kill_leaderless_group(process.popen.pid)
    return process.popen.returncode


def _kill_leaderless_group(group_id: int) -> None:
    """Straight after its leader is reaped: macOS before Python 3.13 cannot see an exit without reaping.

    No new process gets the id while the group has members. So if one has it, the group is no longer ours.
    """
    if sys.platform != "win32":
        with suppress(OSError):
            try:
                os.getpgid(group_id)
            except ProcessLookupError:
                os.killpg(group_id, signal.SIGKILL)


def signal_group(process: AgentProcess, name: str) -> None:
    if process.popen is None or process.popen.returncode is not None:
        return
    with suppress(OSError):
        if sys.platform == "win32":
            process.popen.kill()
        else:
            os.killpg(process.popen.pid, getattr(signal, name))


def describe_exit(status: int) -> str:
    if status == STATUS_UNKNOWN:
        return "its process ended"
    if status < 0:
        return f"its process was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"its process exited with status {status}"
