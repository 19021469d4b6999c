"""The frames of IEEE C37.118.2, as bytes. Each bus is one PMU with one phasor."""

import re
import struct
from binascii import crc_hqx
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import repeat
from math import isfinite, nan, remainder, tau

from idroop_rt import InputError
from idroop_rt.extension import Bus

TIME_BASE = 1_000_000
STANDARD_FRAMES_PER_S = {50: (10, 25, 50), 60: (10, 12, 15, 20, 30, 60)}
"""For each nominal frequency, the rates that the standard requires. It permits others."""
MAX_FRAME_BYTES = 65_535
MAX_BUSES = (MAX_FRAME_BYTES - 24) // 50  # configuration is the longest frame: 24 bytes, and 50 for each PMU

_SYNC = 0xAA
_VERSION = 1  # the 2011 edition keeps it for the frames that the 2005 edition had
_PREFIX = struct.Struct(">BBHHII")
_COMMAND_BYTES = _PREFIX.size + 4
_COMMAND_START = re.compile(rb"\xaa(?:[\x40-\x4f]|\Z)")
_POLAR, _FLOAT_PHASORS, _FLOAT_FREQUENCY = 0b0001, 0b0010, 0b1000
_MAGNITUDE_COUNTS, _PHUNIT = 10_000, 10  # in steps of 10 × 10⁻⁵ V, which makes 1 V
_MAX_COUNTS, _ABSENT_COUNTS = 32_767, -32_768
_MAX_FLOAT = 3.4e38
_MAX_IDCODE = 65_534
# Stamps are in simulated time, which no UTC source has ever disciplined.
_TIME_NOT_RELIABLE = 0xF << 24  # MSG_TQ, in FRACSEC's top byte
_STAT_UNSYNCHRONISED = 0x2000  # bits 8 to 4 could say more, but pyPMU refuses a frame in which any of them is set
_STAT_ABSENT = 0x8000 | _STAT_UNSYNCHRONISED


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CONFIGURATION_1 = 2
    CONFIGURATION_2 = 3
    COMMAND = 4


class Command(IntEnum):
    STOP = 1
    START = 2
    SEND_HEADER = 3
    SEND_CONFIGURATION_1 = 4
    SEND_CONFIGURATION_2 = 5


class BadFrame(Exception):
    """Bytes that do not begin as a command frame does."""


class DamagedFrame(BadFrame):
    """A command frame with a wrong CRC or size."""


def take_command(received: bytearray) -> tuple[int, int] | None:
    """Remove the first command frame, and return its IDCODE and CMD. None if it has not all come.

    Before raising, it removes everything up to where the next frame may begin.
    """
    if received and not _COMMAND_START.match(received):
        _skip_to_next_frame(received)
        raise BadFrame("it sent something other than a C37.118 command frame")
    size = int.from_bytes(received[2:4])
    if len(received) >= 4 and size < _COMMAND_BYTES:
        _skip_to_next_frame(received)
        raise BadFrame(f"it sent a command frame of {size} bytes, and the least is {_COMMAND_BYTES}")
    if len(received) < _COMMAND_BYTES:
        return None
    # No command that is served is longer. To wait for more would let a damaged size swallow the next commands.
    frame = received[:size]
    if len(frame) < size or _checksum(frame[:-2]) != frame[-2:]:
        _skip_to_next_frame(received)
        raise DamagedFrame("it sent a command frame with a wrong CRC or size")
    del received[:size]
    return int.from_bytes(frame[4:6]), int.from_bytes(frame[14:16])


def _skip_to_next_frame(received: bytearray) -> None:
    start = _COMMAND_START.search(received, 1)
    del received[: start.start() if start else len(received)]


def _checksum(data: bytes | bytearray) -> bytes:
    return crc_hqx(data, 0xFFFF).to_bytes(2)


def _name(text: str) -> bytes:
    return "".join(letter if " " <= letter <= "~" else "?" for letter in text[:16]).ljust(16).encode()


@dataclass
class Stream:
    idcode: int
    buses: Sequence[Bus]
    f_nominal_hz: float
    frames_per_s: int
    floats: bool
    saturated: bool = False
    """Whether any value has been too large for its integer field."""
    first_pmu_idcode: int | None = None
    """None means the stream's own."""

    def __post_init__(self) -> None:
        if self.f_nominal_hz not in (50, 60):
            raise InputError(f"C37.118 describes only 50 and 60 Hz grids, and this one is {self.f_nominal_hz:g} Hz")
        if len(self.buses) > MAX_BUSES:
            raise InputError(
                f"--bus: a C37.118 frame holds {MAX_FRAME_BYTES:,} bytes, which is {MAX_BUSES:,} buses and not "
                f"{len(self.buses):,}; choose fewer, or share them among several bridges"
            )

    def frame(self, kind: Kind, time_us: int, body: bytes) -> bytes:
        size = _PREFIX.size + len(body) + 2
        soc, fraction = divmod(time_us, TIME_BASE)
        frame = _PREFIX.pack(_SYNC, kind << 4 | _VERSION, size, self.idcode, soc, _TIME_NOT_RELIABLE | fraction) + body
        return frame + _checksum(frame)

    def configuration(self) -> bytes:
        """The body of CFG-1 and of CFG-2."""
        form = _POLAR | (_FLOAT_PHASORS | _FLOAT_FREQUENCY if self.floats else 0)
        channels = struct.pack(">4H16sIHH", form, 1, 0, 0, _name("V"), _PHUNIT, self.f_nominal_hz == 50, 0)
        pmus = (
            _name(str(bus)) + ((number - 1) % _MAX_IDCODE + 1).to_bytes(2) + channels
            for number, bus in enumerate(self.buses, self.first_pmu_idcode or self.idcode)
        )
        return struct.pack(">IH", TIME_BASE, len(self.buses)) + b"".join(pmus) + self.frames_per_s.to_bytes(2)

    def data(
        self,
        f_hz: Sequence[float],
        rocof_hz_per_s: Sequence[float],
        angle_rad: Sequence[float],
        v_pu: Sequence[float] | None = None,
    ) -> bytes:
        """The body of a data frame. Without ``v_pu``, every magnitude is 1."""
        return b"".join(map(self._measurement, f_hz, rocof_hz_per_s, angle_rad, v_pu or repeat(1.0)))

    def _measurement(self, f_hz: float, rocof_hz_per_s: float, angle_rad: float, v_pu: float) -> bytes:
        if not (all(abs(value) < _MAX_FLOAT for value in (f_hz, rocof_hz_per_s, v_pu)) and isfinite(angle_rad)):
            if self.floats:
                return struct.pack(">H4f", _STAT_ABSENT, nan, nan, nan, nan)
            return struct.pack(">H4h", _STAT_ABSENT, *[_ABSENT_COUNTS] * 4)
        angle_rad = remainder(angle_rad, tau)
        if self.floats:
            return struct.pack(">H4f", _STAT_UNSYNCHRONISED, v_pu, angle_rad, f_hz, rocof_hz_per_s)
        values = (v_pu * _MAGNITUDE_COUNTS, angle_rad * 1e4, (f_hz - self.f_nominal_hz) * 1e3, rocof_hz_per_s * 100)
        return struct.pack(">HH3h", _STAT_UNSYNCHRONISED, *map(self._counts, values))

    def _counts(self, value: float) -> int:
        counts = round(value)
        self.saturated |= abs(counts) > _MAX_COUNTS
        return max(-_MAX_COUNTS, min(counts, _MAX_COUNTS))
