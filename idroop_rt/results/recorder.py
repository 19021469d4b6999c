"""Streaming the trace and the event log to disk, on a thread of its own and in fixed memory."""

import json
import struct
import threading
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
import pyarrow as pa

from idroop_rt.errors import RunError
from idroop_rt.results.folder import RunFolder
from idroop_rt.results.records import LoggedEvent
from idroop_rt.results.trace import arrow_batch, arrow_schema

FLUSH_EVERY_S = 0.25
DISK_TIMEOUT_S = 10.0
_MIN_RING_BYTES = 2**22
_MAX_RING_BYTES = 2**28
_WAKE_FRACTION = 8


class Records(Protocol):
    """Where a run's rows and events go."""

    failure: str | None

    def begin_segment(self, columns: Sequence[str]) -> None: ...

    def log(self, event: LoggedEvent) -> None: ...

    def write_row(self, values: Sequence[float]) -> None: ...

    def close(self) -> None: ...


class _Segment:
    """A ring of rows with one set of columns. The loop moves ``head``; the writer moves ``tail``."""

    def __init__(self, file: Path, columns: Sequence[str], rows_per_s: float | None) -> None:
        self.row_bytes = 8 * len(columns)
        wanted_bytes = int(self.row_bytes * (rows_per_s or 0) * DISK_TIMEOUT_S)
        self.capacity = min(max(wanted_bytes, _MIN_RING_BYTES), _MAX_RING_BYTES) // self.row_bytes
        self.ring = bytearray(self.capacity * self.row_bytes)
        self.bytes, self.pack = memoryview(self.ring), struct.Struct(f"{len(columns)}d").pack
        self.head = self.tail = 0
        self._file, self._schema = file, arrow_schema(columns)
        self._rows = np.frombuffer(self.ring).reshape(self.capacity, len(columns))
        self._rows.fill(0.0)  # takes the page faults now, not in the loop
        self._sink: pa.OSFile | None = None

    def write_out(self, head: int) -> None:
        if self._sink is None:
            self._sink = pa.OSFile(str(self._file), "wb")
            self._writer = pa.ipc.new_stream(self._sink, self._schema)
            self._writer.write_batch(arrow_batch(self._rows[:0], self._schema))  # the names reach the disk now
        while self.tail < head:
            start = self.tail % self.capacity
            count = min(head - self.tail, self.capacity - start, max(1, self.capacity // _WAKE_FRACTION))
            self._writer.write_batch(arrow_batch(self._rows[start : start + count], self._schema))
            self.tail += count

    def close(self) -> None:
        if self._sink is not None:
            self._sink.close()


class Recorder:
    """``rows_per_s`` is the pace of a real-time run, which fails rather than wait for a stalled disk."""

    def __init__(self, folder: RunFolder, rows_per_s: float | None) -> None:
        self.failure: str | None = None
        self._folder, self._rows_per_s = folder, rows_per_s
        self._segments: deque[_Segment] = deque()
        self._segment_count = 0
        self._check_at_row = 0
        self._events: deque[LoggedEvent] = deque()
        self._wake = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def begin_segment(self, columns: Sequence[str]) -> None:
        self._segment = _Segment(self._folder.segment_file(self._segment_count), columns, self._rows_per_s)
        self._segments.append(self._segment)
        self._segment_count += 1
        self._check_at_row = 0

    def log(self, event: LoggedEvent) -> None:
        self._events.append(event)

    def write_row(self, values: Sequence[float]) -> None:
        segment = self._segment
        head = segment.head
        if head >= self._check_at_row:
            self._make_room(segment)
        start = head % segment.capacity * segment.row_bytes
        segment.bytes[start : start + segment.row_bytes] = segment.pack(*values)
        segment.head = head + 1

    def _make_room(self, segment: _Segment) -> None:
        self._wake.set()
        give_up_s = time.monotonic() + (0.0 if self._rows_per_s else DISK_TIMEOUT_S)
        while segment.head - segment.tail >= segment.capacity and not self.failure:
            if time.monotonic() >= give_up_s:
                self.failure = f"the disk under {self._folder.path} has stopped taking the trace"
            else:
                time.sleep(0.001)
        next_wake = segment.head + max(1, segment.capacity // _WAKE_FRACTION)
        self._check_at_row = min(next_wake, segment.tail + segment.capacity)
        if self.failure:
            raise RunError(self.failure)

    def close(self) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join(DISK_TIMEOUT_S)
        if self._thread.is_alive():
            self.failure = f"the disk under {self._folder.path} has stopped taking the trace"

    def _work(self) -> None:
        try:
            closing = False
            while not closing:
                self._wake.wait(FLUSH_EVERY_S)
                self._wake.clear()
                closing = self._closing
                self._flush()
        except Exception as error:  # whatever ends this thread must fail the run, or rows are lost unseen
            self.failure = f"cannot write to {self._folder.path}: {getattr(error, 'strerror', None) or error}"
            self._check_at_row = 0
        finally:
            for segment in self._segments:
                segment.close()

    def _flush(self) -> None:
        # Rows are counted first and written last, so that no row on disk lacks the events that shaped it.
        heads = [(segment, segment.head) for segment in list(self._segments)]
        if self._events:
            lines = [json.dumps(self._events.popleft()) + "\n" for _ in range(len(self._events))]
            with self._folder.events_file.open("a", encoding="utf-8") as file:
                file.writelines(lines)
        for segment, head in heads:
            segment.write_out(head)
        for _ in heads[:-1]:
            self._segments.popleft().close()
