"""What one cell of a recording can hold: a number, a date, a time of day, or both of those."""

import re
from math import nan
from typing import Literal

Kind = Literal["stamp", "date", "clock", "number", "missing", "text"]

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d{1,2})?)(?:\s*hz)?", re.IGNORECASE)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

# These two are also given to Arrow, so they keep to the syntax that RE2 shares with Python.
STAMP = r"^(?P<date>[^:]*\d),?[\sT_]+(?P<clock>\d\d?:.*)$"
COMPACT_STAMP = r"^(?P<date>(?:19|20)\d{6})[T _]?(?P<clock>\d{6}(?:[.,]\d+)?Z?)$"

_DATE = re.compile(r"(\d{1,4}|[a-z]{3,9})([-/. ]) ?(\d\d?|[a-z]{3,9})[-/., ] ?(\d{1,4})", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)()([01]\d)([0-3]\d)")
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*(z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?", re.IGNORECASE
)
_COMPACT_CLOCK = re.compile(r"(\d\d)(\d\d)(\d\d(?:[.,]\d+)?)()(Z)?()()()")


def number(cell: str) -> float | None:
    """NaN for a cell that says it has no value, and None for one that is no number."""
    if len(cell) < 64 and (found := _NUMBER.fullmatch(cell.replace("\N{MINUS SIGN}", "-"))):
        return float(found[1].replace(",", "."))
    return nan if cell.lower() in _MISSING else None


def clock(cell: str) -> tuple[float, bool] | None:
    """Seconds from midnight, and whether a time zone made that midnight UTC's."""
    found = _CLOCK.fullmatch(cell) or _COMPACT_CLOCK.fullmatch(cell)
    if not found:
        return None
    hour, minute, second = int(found[1]), int(found[2]), float((found[3] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        return None
    if found[4]:
        hour = hour % 12 + (12 if found[4].lower() == "pm" else 0)
    zone_minutes = int(f"{found[6]}1") * (60 * int(found[7]) + int(found[8] or 0)) if found[6] else 0
    return 60 * (60 * hour + minute - zone_minutes) + second, bool(found[5] or found[6])


def date(cell: str, order: str | None) -> tuple[int, int, int] | None:
    """Year, month and day, unchecked. Without an ``order`` the day comes first."""
    found = _DATE.fullmatch(cell) or _COMPACT_DATE.fullmatch(cell)
    if not found:
        return None
    first, second, third = found[1], found[3], found[4]
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif first.isalpha() or (order == "mdy" and second.isdigit()):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    if not day.isdigit() or not (month.isdigit() or month[:3].lower() in _MONTHS):
        return None
    month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
    return int(year) + (2000 if len(year) <= 2 else 0), month_number, int(day)


def kind(cell: str) -> Kind:
    if len(cell) >= 64:
        return "text"
    if (found := re.match(STAMP, cell) or re.match(COMPACT_STAMP, cell)) and date(found["date"], None):
        return "stamp"
    if date(cell, None):
        return "date"
    if ":" in cell and clock(cell):
        return "clock"
    value = number(cell)
    return "text" if value is None else "number" if value == value else "missing"
