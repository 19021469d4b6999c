"""The trace and the event log of a run that can go back."""

from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from idroop_rt.common.saved_state import Restore
from idroop_rt.errors import RunError
from idroop_rt.results.folder import RunFolder
from idroop_rt.results.recorder import Recorder
from idroop_rt.results.records import LoggedEvent
from idroop_rt.results.trace import Trace, segment_blocks


@dataclass(eq=False)
class _Part:
    """What was recorded between two restores. It only grows."""

    start: "_Mark | None"
    values: "array[float]" = field(default_factory=lambda: array("d"))
    segments: list[tuple[int, Sequence[str]]] = field(default_factory=list)
    """Where in ``values`` each set of columns begins."""
    events: list[LoggedEvent] = field(default_factory=list)


@dataclass(frozen=True)
class _Mark:
    part: _Part
    value_count: int
    segment_count: int
    event_count: int


class History:
    """Implements ``Records``. It streams to the folder until the first restore, and is in memory from then on."""

    def __init__(self, folder: RunFolder, rows_per_s: float | None) -> None:
        self.failure: str | None = None
        self._folder = folder
        self._recorder: Recorder | None = Recorder(folder, rows_per_s)
        self._part, self._value_count = _Part(None), 0
        self._is_on_disk = True

    def begin_segment(self, columns: Sequence[str]) -> None:
        self._part.segments.append((self._value_count, columns))
        if self._recorder:
            self._recorder.begin_segment(columns)

    def log(self, event: LoggedEvent) -> None:
        self._part.events.append(event)
        if self._recorder:
            self._recorder.log(event)

    def write_row(self, values: Sequence[float]) -> None:
        if self._recorder:
            self._recorder.write_row(values)
        else:
            self._part.values.extend(values)
        self._value_count += len(values)

    def save_state(self) -> Restore:
        return partial(self._go_on_from, self._now())

    def _now(self) -> _Mark:
        return _Mark(self._part, self._value_count, len(self._part.segments), len(self._part.events))

    def _go_on_from(self, mark: _Mark) -> None:
        self._part, self._value_count = _Part(mark), 0

    def move_to_memory(self) -> None:
        """Before a restore, since other snapshots may need the rows that it takes back."""
        if self._recorder:
            self.close()
            self._recorder = None
            for file, columns in Trace(self._folder).segments:
                for block in segment_blocks(file, columns):
                    self._part.values.frombytes(block.tobytes())
        if self._is_on_disk:
            self._folder.clear_records()
            self._is_on_disk = False

    def close(self) -> None:
        recorder = self._recorder or self._written_again()
        recorder.close()
        self.failure, self._is_on_disk = self.failure or recorder.failure, True

    def _written_again(self) -> Recorder:
        recorder = Recorder(self._folder, None)
        with suppress(RunError):  # it is in the recorder's ``failure``
            self._write(recorder)
        return recorder

    def _write(self, recorder: Recorder) -> None:
        width = 1
        for mark in self._marks():
            part, place = mark.part, 0
            for event in part.events[: mark.event_count]:
                recorder.log(event)
            for end, columns in [*part.segments[: mark.segment_count], (mark.value_count, ())]:
                for start in range(place, end, width):
                    recorder.write_row(part.values[start : start + width])
                if columns:
                    recorder.begin_segment(columns)
                    place, width = end, len(columns)

    def _marks(self) -> Iterator[_Mark]:
        """From t = 0 to now."""
        marks = [self._now()]
        while earlier := marks[-1].part.start:
            marks.append(earlier)
        return reversed(marks)


class NoHistory:
    """Implements ``Records``, and keeps nothing."""

    failure: str | None = None

    def begin_segment(self, columns: Sequence[str]) -> None: ...

    def log(self, event: LoggedEvent) -> None: ...

    def write_row(self, values: Sequence[float]) -> None: ...

    def close(self) -> None: ...
