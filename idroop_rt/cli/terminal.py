"""Standard error: messages, and one line of progress under them."""

import logging
import shutil
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, redirect_stdout

from idroop_rt.common.text import plain, plain_message
from idroop_rt.errors import with_flag_names

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130
MAX_BUSES_NAMED = 10

_ERASE_LINE = "\r\x1b[K"
_LOG_PROGRESS_EVERY_S = 2.0
_BAR_WIDTH = 24
_lock = threading.Lock()


def _write(text: str) -> None:
    try:
        with _lock:
            sys.stderr.write((_ERASE_LINE if sys.stderr.isatty() else "") + text)
            sys.stderr.flush()
    except OSError:  # a closed terminal is no reason to lose a run
        pass


def say(message: str) -> None:
    """Print a message on standard error, with its control characters escaped. Any thread may call it."""
    _write(plain_message(with_flag_names(message)) + "\n")


def waiting_text(buses: Sequence[object]) -> str:
    more = f" and {len(buses) - MAX_BUSES_NAMED:,} more" if len(buses) > MAX_BUSES_NAMED else ""
    return f"waiting for {'bus' if len(buses) == 1 else 'buses'} {', '.join(map(str, buses[:MAX_BUSES_NAMED]))}{more}"


def prints_to_stderr() -> AbstractContextManager[object]:
    """Wrap whatever runs a user's code, so that standard output holds only results."""
    return redirect_stdout(sys.stderr)


class TerminalHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not hasattr(record, "beside_result"):
            say(record.getMessage())


class ProgressLine:
    """Plain text, because redrawing with Rich holds the interpreter for longer than a short step lasts.

    Off a terminal it writes a line now and then instead.
    """

    def __init__(self) -> None:
        self.started = False
        self._logged_s = time.monotonic()

    def show(self, fraction: float, text: str) -> None:
        self.started = True
        filled = round(fraction * _BAR_WIDTH)
        line = f"[{'#' * filled}{'.' * (_BAR_WIDTH - filled)}] {plain(text)}"
        if sys.stderr.isatty():
            _write(line[: shutil.get_terminal_size().columns - 1])
        elif time.monotonic() - self._logged_s >= _LOG_PROGRESS_EVERY_S:
            self._logged_s = time.monotonic()
            _write(line + "\n")

    def clear(self) -> None:
        _write("")
