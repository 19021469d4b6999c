"""The text of a .dyr file to records, of any model."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from idroop_adapters.psse.fields import as_id, as_number, as_text, data_lines, shown, split_fields
from idroop_rt import InputError
from idroop_rt.extension import Bus, DeviceRecord, read_text

MAX_FILE_BYTES = 64 * 2**20
_USER_MODEL_COUNTS = 6  # IC, IT, NI, NC, NS and NV


@dataclass(frozen=True)
class DyrRecord:
    line: int
    bus: Bus | None
    """None where the record starts with a name that is no bus's, as that of a DC line does."""
    model: str
    """In capitals. For a user-written model, its own name."""
    id: str
    values: list[float | str]
    """The model's parameters in the file's order. One that is left out is an empty string."""

    def device(self, file_name: str) -> DeviceRecord:
        return DeviceRecord(self.bus, self.id, self.model, self.values, f"{file_name}, line {self.line}")


def read_dyr(path: Path, buses: Collection[Bus] = ()) -> list[DyrRecord]:
    """A record may start with the name of one of ``buses``, in place of a number."""
    return parse_dyr(read_text(path, MAX_FILE_BYTES), set(buses))


def parse_dyr(text: str, buses: Collection[Bus] = ()) -> list[DyrRecord]:
    records, start = [], 0
    fields: list[str] = []
    for number, line in data_lines(text):
        start = start if fields else number
        more, ended = split_fields(line, number)
        fields += more[1:] if more[:1] == [""] else more  # a comma beside a line break separates only once
        if ended and fields:
            records.append(_record(fields, start, buses))
            fields = []
    if fields:
        raise InputError(f"line {start}: the record has no closing '/'")
    if not records:
        raise InputError("the file has no records; a .dyr record looks like: 1 'GENCLS' 1 5.0 0.0 /")
    return records


def _record(fields: list[str], line: int, buses: Collection[Bus]) -> DyrRecord:
    model = as_text(fields[1]).upper() if len(fields) > 1 else ""
    if not re.fullmatch(r"[0-9_]*[A-Z][\w-]*", model):
        raise InputError(
            f"line {line}: a record should start with a bus and a model, as in 1 'GENCLS', "
            f"not with {shown(' '.join(fields[:2]))}"
        )
    number, name, rest = as_number(fields[0]), as_text(fields[0]), fields[3:]
    bus = int(number) if number is not None and number.is_integer() else name if name in buses else None
    if model.startswith("USR") and rest:
        model, rest = as_text(rest[0]).upper(), rest[1 + _USER_MODEL_COUNTS :]
    values = [as_text(field) if (value := as_number(field)) is None else value for field in rest]
    unit_id = (as_id(fields[2]) or "1") if len(fields) > 2 else ""
    return DyrRecord(line, bus, model, unit_id, values)
