"""Running a controller the same way in an agent process and inside the server."""

import traceback
from typing import Any

from idroop_rt.controller import Controller
from idroop_rt.protocol.messages import MOST_SETPOINT_MW
from idroop_rt.text import plain

_MOST_TRACEBACK_CHARACTERS = 6000


def stop_controller(controller: Controller) -> tuple[str, str] | None:
    """Call ``stop``, and describe its failure if it fails."""
    try:
        controller.stop()
    except Exception as error:
        return describe_failure(error)
    return None


def as_setpoint(answer: Any) -> float:
    """A controller's answer as a plain float, since msgpack refuses most numpy scalars."""
    if type(answer) is not float and not hasattr(answer, "__float__"):
        raise TypeError(f"update() must return a number of MW, not {answer!r}")
    p_mw = float(answer)
    if not -MOST_SETPOINT_MW < p_mw < MOST_SETPOINT_MW:
        raise ValueError(f"update() returned {p_mw}, which is not a usable number of MW")
    return p_mw


def describe_failure(error: BaseException) -> tuple[str, str]:
    """A one-line reason and the traceback."""
    lines = "".join(traceback.format_exception(error))
    reason = f"the controller raised {type(error).__name__}: {error}"
    return plain(reason[:400]), plain(lines[-_MOST_TRACEBACK_CHARACTERS:], keep_lines=True)
