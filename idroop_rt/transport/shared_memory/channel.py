"""One agent process's memory: two semaphores, and a ring of records.

The server fills a record and posts ``asked``. The agent adds its answer and posts ``answered``. Each side reads a
record only after it has taken the other's post, so it never sees half of one.
"""

import mmap
import os
import struct
import sys

from idroop_rt.transport.shared_memory.semaphore import SEMAPHORE_BYTES, Semaphore

QUESTION = struct.Struct("iiddd")
"""The bus's place among the process's controllers, the kind, then t_s, f_hz and the power to take over from."""
ANSWER = struct.Struct("dd")
"""It follows the question: p_mw, or NaN for none, and when it was written by ``time.perf_counter``."""
MEASUREMENT, MEASUREMENT_THEN_POLL, GOODBYE = range(3)
"""A goodbye says that the bus's ``bye`` is on the socket. Polling is for a next question that is about to come."""
RECORD_BYTES = 64
FIRST_RECORD = 2 * SEMAPHORE_BYTES


def create_memory(record_count: int) -> int:
    """A file descriptor. The memory has no name, and is freed when its last user ends, however that happens."""
    assert sys.platform == "linux"
    import fcntl

    descriptor = os.memfd_create("idroop-rt", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
    try:
        os.ftruncate(descriptor, FIRST_RECORD + record_count * RECORD_BYTES)
        # Reading memory that an agent had cut short would kill the server.
        fcntl.fcntl(descriptor, fcntl.F_ADD_SEALS, fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW | fcntl.F_SEAL_SEAL)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


class Channel:
    """The caller may close ``descriptor`` afterwards."""

    def __init__(self, descriptor: int) -> None:
        self.memory = mmap.mmap(descriptor, 0, mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0))
        self.end = len(self.memory)
        self.asked, self.answered = Semaphore(self.memory, 0), Semaphore(self.memory, SEMAPHORE_BYTES)
