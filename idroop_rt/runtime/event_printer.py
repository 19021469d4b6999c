"""Telling the user what happens, from a thread of its own: the loop never prints."""

import logging
import threading
from collections import deque
from collections.abc import Callable

from idroop_rt.common.text import plain
from idroop_rt.results.records import LoggedEvent

LOGGER = logging.getLogger("idroop_rt")

_EVERY_S = 0.25
_MAX_WAITING = 1000
_TEMPLATES = {
    "agent_failed": (logging.WARNING, "the agent at bus {bus} failed: {reason}"),
    "agent_recovered": (logging.INFO, "the agent at bus {bus} answers again"),
    "agent_restarted": (logging.INFO, "restarting the agent at bus {bus}"),
    "agent_started": (logging.INFO, "{controller} now controls bus {bus}"),
    "clock_slip": (logging.WARNING, "the server stalled, and the clock slipped by {slip_s:.2f} s"),
}


def warn_of(warning: str | None) -> None:
    """For a warning that a command prints beside its result. A program may print nothing, so it is logged."""
    if warning:
        LOGGER.warning("warning: %s", plain(warning), extra={"beside_result": True})


class EventPrinter:
    def __init__(self, show_progress: Callable[[], None]) -> None:
        self._events: deque[LoggedEvent] = deque(maxlen=_MAX_WAITING)
        self._show_progress = show_progress
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="event-printer", daemon=True)
        self._thread.start()

    def announce(self, event: LoggedEvent) -> None:
        if event["kind"] in _TEMPLATES and (event["step"] or event["kind"] != "agent_started"):
            self._events.append(event)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(2.0)  # it may be stuck on a terminal that is not being read

    def _work(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_EVERY_S)
            while self._events:
                event = self._events.popleft()
                level, template = _TEMPLATES[event["kind"]]
                traceback = f"\n{plain(event['traceback'], keep_lines=True).rstrip()}" if "traceback" in event else ""
                LOGGER.log(level, "t = %g s: %s%s", event["t_s"], plain(template.format(**event)), traceback)
            self._show_progress()
