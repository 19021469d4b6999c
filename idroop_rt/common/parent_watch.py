"""Ending a child process when the pipe on its standard input closes, which means that its parent is dead."""

import os
import signal
import sys
import threading


def kill_group_when_closed(pipe: int) -> None:
    """On Linux the kernel itself then kills the group that we lead, even if we are stopped or stuck in C code."""
    if sys.platform == "linux":
        import fcntl

        fcntl.fcntl(pipe, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)


def exit_with_parent() -> None:
    parent_pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    leads_group = sys.platform != "win32" and os.getpgrp() == os.getpid()
    if leads_group:
        kill_group_when_closed(parent_pipe)

    def watch() -> None:
        while os.read(parent_pipe, 1):
            pass
        if leads_group:
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
