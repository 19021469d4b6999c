"""Reading ``key=value`` arguments."""

from collections.abc import Iterable
from typing import Any

from idroop_rt.common.nesting import TooDeep, parse_toml, short_key
from idroop_rt.errors import InputError, error_context


def parse_value(text: str) -> Any:
    """A TOML value, or a number as a shell user types it (.5), or else plain text."""
    try:
        return parse_toml(f"value = {text}")["value"]
    except TooDeep:
        raise TooDeep from None  # without the line, since the user wrote no file
    except ValueError:
        pass
    try:
        return float(text)
    except ValueError:
        return text.strip()


def parse_assignments(assignments: Iterable[str], flag: str) -> dict[str, Any]:
    values = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{flag} takes KEY=VALUE, not '{assignment}'")
        with error_context(f"{flag} {short_key(key.strip())}"):
            values[key.strip()] = parse_value(text)
    return values


def split_list(text: str) -> list[str]:
    """The words of a list with commas."""
    return [word.strip() for word in text.split(",") if word.strip()]
