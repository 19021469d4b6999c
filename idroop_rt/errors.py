"""The errors that users see, and the hints that go with them."""

import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

_MAX_CHOICES_LISTED = 12
_MAX_NAMED = 8
# A message names a Python argument in backticks, such as `jobs` or `overwrite=True`. These are their flags.
_FLAGS = {
    "goal": "--for",
    "from_controller": "--from",
    "from_params": "--param",
    "controllers": "--controller",
    "parameters": "--parameter",
    "labels": "--label",
    "overrides": "--set",
} | {
    name: "--" + name.replace("_", "-")
    for name in (
        *("out", "overwrite", "jobs", "scheduler", "vary", "seeds", "order", "random", "greedy", "screen", "baseline"),
        *("count", "candidates", "search", "models", "inverter", "against", "contingencies"),
        *("min_delay_margin_s", "max_peak_p_mw", "allow_saturation", "controller", "trade_off"),
    )
}


class IdroopError(Exception):
    """The base class of our errors. The message is written for the user."""


class InputError(IdroopError):
    """A scenario, file or argument is wrong. The command line exits with status 2."""


class RunError(IdroopError):
    """The input was valid, but the work failed. The command line exits with status 1."""


def with_flag_names(message: str) -> str:
    """The message as the command line shows it. Other text in backticks, such as a user's, stays as it is."""
    return re.sub(r"`(\w+)(?:=True)?`", lambda match: _FLAGS.get(match[1], match[0]), message)


def suggest(wrong: object, choices: Iterable[object]) -> str:
    """A hint for the end of an error message: the closest choice, or else the first few."""
    from difflib import get_close_matches

    names = [str(choice) for choice in choices]
    folded, typed = {name.lower(): name for name in names}, str(wrong).lower()
    close = [name for name in folded if name.startswith(f"{typed}_")] or get_close_matches(typed, folded, n=1)
    return f"did you mean '{folded[close[0]]}'?" if close else list_choices(names)


def list_choices(choices: Iterable[object]) -> str:
    names = [str(choice) for choice in choices]
    if not names:
        return "there are none to choose from"
    more = f", ... ({len(names)} in all)" if len(names) > _MAX_CHOICES_LISTED else ""
    return f"choose from {', '.join(names[:_MAX_CHOICES_LISTED])}{more}"


def some(things: Iterable[object]) -> str:
    """The first few, for a message."""
    names = list(dict.fromkeys(map(str, things)))
    return ", ".join(names[:_MAX_NAMED]) + (f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else "")


def word_warnings_plainly(say: Callable[[str], None]) -> None:
    """For a process of our own. A Python warning's place is of use only if it is in the user's code."""

    def show(
        message: object, category: object, filename: str, lineno: int, file: object = None, line: object = None
    ) -> None:
        path = Path(filename)
        in_library = path.is_relative_to(Path(__file__).parent) or "site-packages" in path.parts
        say(f"warning: {message}" if in_library else f"warning: {path.name}, line {lineno}: {message}")

    if not sys.warnoptions:  # whoever passes -W wants Python's own form
        warnings.showwarning = show


@contextmanager
def error_context(place: object) -> Iterator[None]:
    """Put a file name or a key in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


@contextmanager
def requires_extra(extra: str, purpose: str) -> Iterator[None]:
    """Turn an ImportError into an InputError that says which extra of idroop-rt to install, and for what purpose."""
    try:
        yield
    except ImportError as error:
        raise InputError(f"{purpose} needs the '{extra}' extra: in the checkout, pip install '.[{extra}]'") from error
