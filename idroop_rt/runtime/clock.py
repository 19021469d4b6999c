"""When each step happens. Lockstep and real time differ only in their clock."""

import os
import time
from collections.abc import Callable
from typing import Protocol

from idroop_rt.common.histogram import Histogram

AWAKE_BEFORE_TICK_S = 0.003
"""A core that has gone idle can take milliseconds to wake, above all in a virtual machine."""


def yield_core() -> None:
    """Keep the core awake, but let anything else that wants it go first."""
    if hasattr(os, "sched_yield"):
        os.sched_yield()
    else:
        time.sleep(0)


class Clock(Protocol):
    def tick(self, step: int) -> float | None:
        """Wait until the step is due. Return the deadline for its answers, or None for no deadline."""


class LockstepClock:
    def tick(self, step: int) -> None:
        return None


class RealTimeClock:
    """Step k is due at start + k·period, so lateness never adds up.

    After a stall the overdue steps run back to back. A stall longer than ``catch_up_s`` is given up:
    the start moves by the time lost, and ``on_slip`` is told how much. The last ``awake_s`` before
    a tick are spent spinning.
    """

    def __init__(
        self,
        period_s: float,
        catch_up_s: float,
        *,
        idle_until: Callable[[float], None],
        on_slip: Callable[[float], None],
        awake_s: float = 0.0,
        now: Callable[[], float] = time.perf_counter,
        spin: Callable[[], None] = yield_core,
    ) -> None:
        self.lateness = Histogram()
        self._period_s, self._catch_up_s = period_s, catch_up_s
        self._idle_until, self._on_slip, self._now = idle_until, on_slip, now
        self._awake_s, self._spin = awake_s, spin
        self._start_s: float | None = None

    def restart(self) -> None:
        """The next step is due at once, whatever its number."""
        self._start_s = None

    def tick(self, step: int) -> float:
        now_s = self._now()
        if self._start_s is None:
            self._start_s = now_s - step * self._period_s
        due_s = self._start_s + step * self._period_s
        while now_s < due_s:
            if now_s < due_s - self._awake_s:
                self._idle_until(due_s - self._awake_s)
            else:
                self._spin()
            now_s = self._now()
        late_s = now_s - due_s
        self.lateness.add(late_s)
        if late_s > self._catch_up_s:
            self._start_s += late_s
            self._on_slip(late_s)
        return self._start_s + (step + 1) * self._period_s
