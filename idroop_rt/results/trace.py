"""The trace's columns, and reading them a block at a time."""

from collections.abc import Iterator, Sequence
from math import nan
from pathlib import Path

import numpy as np
import pyarrow as pa

from idroop_rt.common.arrays import Floats
from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError
from idroop_rt.results.folder import RunFolder

FREQUENCY, POWER, INPUT = "f_hz_", "p_mw_", "input_mw_"
SETPOINT, MEASURED, ANSWERED = "setpoint_mw_", "measured_hz_", "answered_step_"
VOLTAGE, VOLTAGE_ANGLE = "v_pu_", "angle_rad_"
MAIN_PREFIXES = ("t_s", FREQUENCY, POWER, INPUT, VOLTAGE, VOLTAGE_ANGLE)

_BLOCK_VALUES = 2**18


def trace_columns(
    machines: Sequence[Bus], inverters: Sequence[Bus], inputs: Sequence[Bus], voltages: Sequence[Bus] = ()
) -> list[str]:
    return [
        "t_s",
        *(f"{FREQUENCY}{bus}" for bus in machines),
        *(f"{prefix}{bus}" for prefix in (POWER, SETPOINT, MEASURED, ANSWERED) for bus in inverters),
        *(f"{INPUT}{bus}" for bus in inputs),
        *(f"{prefix}{bus}" for prefix in (VOLTAGE, VOLTAGE_ANGLE) for bus in voltages),
    ]


class Trace:
    """With ``expected_rows``, a file that is cut short is an error. Without, it is simply the end."""

    def __init__(self, folder: RunFolder, expected_rows: int | None = None) -> None:
        self._folder, self._expected_rows = folder, expected_rows
        self.segments = [(file, names) for file in folder.segment_files() if (names := _column_names(file))]
        # A segment has all the columns of the one before it.
        self.columns: list[str] = self.segments[-1][1] if self.segments else ["t_s"]

    def named(self, *prefixes: str) -> list[str]:
        return [name for name in self.columns if name.startswith(prefixes)]

    def blocks(self, columns: Sequence[str]) -> Iterator[Floats]:
        """Rows × columns, a few megabytes at a time."""
        rows = 0
        for file, _ in self.segments:
            for block in segment_blocks(file, columns):
                rows += len(block)
                yield block
        if self._expected_rows is not None and rows != self._expected_rows:
            raise InputError(f"{self._folder.path}: the trace is damaged: it has {rows} of {self._expected_rows} rows")

    def read(self, columns: Sequence[str]) -> Floats:
        return np.concatenate([np.empty((0, len(columns))), *self.blocks(columns)])


def segment_blocks(file: Path, columns: Sequence[str]) -> Iterator[Floats]:
    parts: list[Floats] = []
    values = 0
    with pa.OSFile(str(file)) as source:
        reader = pa.ipc.open_stream(source)
        places = {name: place for place, name in enumerate(reader.schema.names)}
        while True:
            try:
                batch = reader.read_next_batch()
                batch.validate()
            except (StopIteration, OSError, pa.ArrowException):
                break
            part = np.empty((batch.num_rows, len(columns)), order="F")
            for index, name in enumerate(columns):
                if name in places:
                    # Not to_numpy, which takes half a second to import pandas.
                    part[:, index] = np.frombuffer(batch.column(places[name]).buffers()[1], count=batch.num_rows)
                else:
                    part[:, index] = _value_before_it_joined(name)
            parts.append(part)
            values += part.size
            if values >= _BLOCK_VALUES:
                yield np.concatenate(parts)
                parts, values = [], 0
    if parts:
        yield np.concatenate(parts)


def arrow_batch(block: Floats, schema: pa.Schema) -> pa.RecordBatch:
    rows = len(block)
    values = pa.py_buffer(np.ascontiguousarray(block.T))
    whole = pa.Array.from_buffers(pa.float64(), block.size, [None, values])
    return pa.RecordBatch.from_arrays([whole.slice(index * rows, rows) for index in range(len(schema))], schema=schema)


def arrow_schema(columns: Sequence[str]) -> pa.Schema:
    return pa.schema([(name, pa.float64()) for name in columns])


def _column_names(file: Path) -> list[str]:
    try:
        with pa.OSFile(str(file)) as source:
            return list(pa.ipc.open_stream(source).schema.names)
    except (OSError, pa.ArrowException):
        return []


def _value_before_it_joined(column: str) -> float:
    return nan if column.startswith(MEASURED) else -1.0 if column.startswith(ANSWERED) else 0.0
