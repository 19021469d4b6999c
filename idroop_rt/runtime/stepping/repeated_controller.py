"""Taking a user's controller back to an earlier moment, by starting it again and repeating its measurements.

A copy would miss what it keeps in its module, in a file, in compiled code or in a process of its own.
"""

from array import array
from collections.abc import Callable
from functools import partial

from idroop_rt.common.saved_state import Restore
from idroop_rt.controller import Controller
from idroop_rt.errors import RunError
from idroop_rt.plugins.host import as_setpoint, describe_failure

_TAKE_OVER = -1.0  # in place of a time


class RepeatedController(Controller):
    def __init__(self, create: Callable[[], Controller]) -> None:
        self._create = create
        self._inner: Controller | None = None
        self._calls = array("d")
        """t_s, f_hz and p_mw of each call. It only grows, so a snapshot needs no copy."""

    def start(self) -> None:
        inner = self._create()
        inner.site = self.site
        inner.start()
        self._inner, self._calls = inner, array("d")

    def update(self, t_s: float, f_hz: float) -> float:
        assert self._inner
        p_mw = as_setpoint(self._inner.update(t_s, f_hz))
        self._calls.extend((t_s, f_hz, p_mw))
        return p_mw

    def take_over(self, f_hz: float, p_mw: float) -> None:
        assert self._inner
        self._inner.take_over(f_hz, p_mw)
        self._calls.extend((_TAKE_OVER, f_hz, p_mw))

    def stop(self) -> None:
        inner, self._inner = self._inner, None
        if inner:
            inner.stop()

    def save_state(self) -> Restore:
        """It must be stopped before it is restored."""
        return partial(self._repeat, self._calls, len(self._calls)) if self._inner else lambda: None

    def _repeat(self, calls: "array[float]", count: int) -> None:
        try:
            self.start()
            for t_s, f_hz, p_mw in zip(calls[0:count:3], calls[1:count:3], calls[2:count:3], strict=True):
                if t_s == _TAKE_OVER:
                    self.take_over(f_hz, p_mw)
                elif (again_mw := self.update(t_s, f_hz)) != p_mw:
                    break
            else:
                return
        except (Exception, SystemExit) as error:
            reason = describe_failure(error)[0]
            raise RunError(f"the controller at bus {self.site.bus} failed on starting again: {reason}") from error
        raise RunError(
            f"the controller at bus {self.site.bus} cannot be restored: given the same measurements again, it answered "
            f"{again_mw!r} MW at t = {t_s:g} s, and not {p_mw!r}; seed its random numbers in start(), and read no clock"
        )
