"""POSIX semaphores that lie in shared memory, so that they have no name and leave nothing behind."""

import ctypes
import mmap
import os
import sys
import time
from collections.abc import Callable
from functools import cache, partial

SEMAPHORE_BYTES = 64


class _Time(ctypes.Structure):
    _fields_ = (("seconds", ctypes.c_long), ("nanoseconds", ctypes.c_long))


@cache
def _libraries() -> tuple[ctypes.CDLL, ctypes.CDLL]:
    """The first keeps Python's lock during a call, which is quicker where the call cannot block."""
    return ctypes.PyDLL(None), ctypes.CDLL(None)


@cache
def why_unavailable() -> str | None:
    if sys.platform != "linux" or not hasattr(os, "memfd_create"):
        return "it needs Linux"
    try:
        os.close(os.memfd_create("idroop-rt", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING))
        if Semaphore(mmap.mmap(-1, SEMAPHORE_BYTES), 0).initialise():
            return None
    except (OSError, AttributeError) as error:
        return f"this system refuses anonymous shared memory or lacks semaphores ({error})"
    return "this system has no semaphores that processes can share"


class Semaphore:
    """Whatever was written before ``post`` is complete for the process that takes it, on any processor.

    A post is one atomic instruction and takes no lock, so a process that dies or stops cannot block the other.
    ``take`` and ``wait`` return 0 if they took one, as in C.
    """

    def __init__(self, memory: mmap.mmap, offset: int) -> None:
        quick, blocking = _libraries()
        self._address = ctypes.byref(ctypes.c_char.from_buffer(memory, offset))  # this also keeps the memory mapped
        self.post: Callable[[], int] = partial(quick.sem_post, self._address)
        self.take: Callable[[], int] = partial(quick.sem_trywait, self._address)
        self.wait: Callable[[], int] = partial(blocking.sem_wait, self._address)
        self._until = _Time()
        if hasattr(blocking, "sem_clockwait"):
            self._now, wait = time.monotonic, partial(blocking.sem_clockwait, self._address, time.CLOCK_MONOTONIC)
        else:  # an older C library, whose wait is lengthened if the calendar's clock is set back
            self._now, wait = time.time, partial(blocking.sem_timedwait, self._address)
        self._timed_wait: Callable[[], int] = partial(wait, ctypes.byref(self._until))

    def initialise(self) -> bool:
        return not _libraries()[0].sem_init(self._address, 1, 0)

    def wait_for(self, timeout_s: float) -> int:
        """A signal ends the wait early."""
        until_s = self._now() + timeout_s
        self._until.seconds, self._until.nanoseconds = int(until_s), int(until_s % 1 * 1e9)
        return self._timed_wait()
