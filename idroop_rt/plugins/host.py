"""The only place that starts, updates and stops a controller: in an agent, a server, a replay or a check."""

import traceback
from collections.abc import Callable, Iterable, Sequence
from math import nan, prod
from typing import Any

from idroop_rt.common.quantities import Answers, Command, Measurement
from idroop_rt.common.text import plain
from idroop_rt.common.units import MAX_SETPOINT_MW
from idroop_rt.controller import Controller, Site

_MAX_TRACEBACK_CHARACTERS = 6000
_MIN_SETPOINT_MW = -MAX_SETPOINT_MW


class DescribedFailure(Exception):
    """A failure in another process, with the reason and the traceback that ``describe_failure`` gave there."""


class ControllerHost:
    """Runs one controller. What it raises is kept in ``error``, and after that it is only stopped."""

    def __init__(self, create: Callable[[], Controller]) -> None:
        self.error: BaseException | None = None
        self._create = create
        self._started: Controller | None = None  # until it is stopped
        self._running: Controller | None = None  # until it fails or is stopped
        self._steady: Controller | None = None  # the same, but not while it has yet to take over
        self._take_over_mw: float | None = None

    @classmethod
    def of(cls, controller: Controller) -> "ControllerHost":
        return cls(lambda: controller)

    def start(self, site: Site) -> bool:
        try:
            controller = self._create()
            controller.site = site
            controller.start()
            self._started = self._running = controller
            self.take_over(self._take_over_mw)
        except (Exception, SystemExit) as error:
            self.error = error
        return self.error is None

    def take_over(self, applied_p_mw: float | None) -> None:
        """Start from this power at the next measurement. None means that the run is only beginning."""
        self._take_over_mw, self._steady = applied_p_mw, self._running if applied_p_mw is None else None

    def update(self, measurement: Measurement) -> Answers:
        """Answer the rows in order."""
        count = len(measurement.t_s)
        answers: Answers = Command([None] * count)
        self.update_all([self] * count, range(count), measurement, answers)
        return answers

    def answer(self, t_s: float, f_hz: float) -> float:
        """The setpoint for one measurement. NaN stands for no answer."""
        if (controller := self._running) is None:
            return nan
        try:
            if self._take_over_mw is not None:
                controller.take_over(f_hz, self._take_over_mw)
                self._take_over_mw, self._steady = None, controller
            p_mw = controller.update(t_s, f_hz)
            return p_mw if type(p_mw) is float and _MIN_SETPOINT_MW < p_mw < MAX_SETPOINT_MW else as_setpoint(p_mw)
        except (Exception, SystemExit) as error:
            self._fail(error)
            return nan

    @staticmethod
    def update_all(
        hosts: "Sequence[ControllerHost | None]", rows: Iterable[int], measurement: Measurement, answers: Answers
    ) -> list[int]:
        """Give each of ``rows`` to ``hosts[row]``, and fill ``answers`` in that order. Return the unanswered rows.

        The loop is here because one more call for each controller would slow the step.
        """
        t_s, f_hz, answers_mw = measurement.t_s, measurement.f_hz, answers.p_mw
        unanswered, position = [], 0
        for row in rows:
            host = hosts[row]
            if host is not None and (controller := host._steady) is not None:
                try:
                    p_mw = controller.update(t_s[row], f_hz[row])
                    if type(p_mw) is float and p_mw > _MIN_SETPOINT_MW and p_mw < MAX_SETPOINT_MW:
                        answers_mw[position] = p_mw
                    else:
                        answers_mw[position] = as_setpoint(p_mw)
                except (Exception, SystemExit) as error:
                    host._fail(error)
                    unanswered.append(row)
            elif host is not None and (p_mw := host.answer(t_s[row], f_hz[row])) == p_mw:
                answers_mw[position] = p_mw
            else:
                unanswered.append(row)
            position += 1  # noqa: SIM113 (enumerate is slower)
        return unanswered

    def _fail(self, error: BaseException) -> None:
        self.error, self._running, self._steady = error, None, None

    def stop(self) -> BaseException | None:
        """Stop the controller if it is started, and return what that raised."""
        controller, self._started, self._running, self._steady = self._started, None, None, None
        try:
            if controller is not None:
                controller.stop()
        except (Exception, SystemExit) as error:
            return error
        return None


def as_setpoint(answer: Any) -> float:
    """A controller's answer as a plain float, since msgpack refuses most numpy scalars."""
    p_mw = float(answer) if isinstance(answer, float) else _as_number(answer)
    if not -MAX_SETPOINT_MW < p_mw < MAX_SETPOINT_MW:
        raise ValueError(f"update() returned {p_mw}, which is not a usable number of MW")
    return p_mw


def _as_number(answer: Any) -> float:
    """An array with one element counts, as a model's output often is one."""
    number = answer
    if shape := getattr(answer, "shape", ()):
        if prod(shape) != 1:
            raise TypeError(f"update() must return a number of MW, not an array of shape {tuple(shape)}")
        number = answer.flat[0] if hasattr(answer, "flat") else answer.squeeze()
    if isinstance(number, str | bytes | complex) or not hasattr(number, "__float__"):
        raise TypeError(f"update() must return a number of MW, not {answer!r}")
    return float(number)


def describe_failure(error: BaseException) -> tuple[str, str]:
    """A one-line reason and the traceback."""
    if isinstance(error, DescribedFailure):
        return error.args[0], error.args[1]
    lines = "".join(traceback.format_exception(error))
    reason = f"the controller raised {type(error).__name__}: {error}"
    return plain(reason[:400]), plain(lines[-_MAX_TRACEBACK_CHARACTERS:], keep_lines=True)
