"""Whether the step loop and its agents share one core.

Waking an idle core costs more than a light controller does, so one core is often the quicker. It is
the slower if the controllers are heavy or the core is busy. The only way to know is to try both.
"""

import os
import threading
from collections.abc import Callable
from time import monotonic

from idroop_rt.runtime.cpu.cores import Core, threads_of

WINDOW_S = 0.1
_FIRST_PERIOD_WINDOWS, _MAX_PERIOD_WINDOWS = 3, 300
_MIN_GAIN_TO_SWITCH = 1.1
_SUDDEN_DROP = 0.5
_GOOD_ENOUGH_ON_TIME, _NEARLY_ALL_ON_TIME = 0.9, 0.99


class PlacementChooser:
    """Stays with the better placement for longer and longer periods, with a trial of the other between them.

    A score is anything for which more is better. One of ``good_enough`` or more ends the need for trials on
    one core. Away from it that takes more, so that one bad moment does not leave a run there, missing steps.
    """

    def __init__(self, good_enough: float | None) -> None:
        self.pinned = True
        self._good_enough = good_enough
        self._period_windows = _FIRST_PERIOD_WINDOWS
        self._scores: list[float] = []
        self._on_trial = False

    def observe(self, score: float) -> None:
        """Take the score of the window that has just ended, and choose for the next."""
        recent = self._scores[-_FIRST_PERIOD_WINDOWS:]
        if self._on_trial:
            self._on_trial, self._scores = False, []
            good_again = self.pinned and self._good_enough is not None and score >= max(self._good_enough, min(recent))
            if good_again or score > _MIN_GAIN_TO_SWITCH * max(recent):
                self._period_windows = _FIRST_PERIOD_WINDOWS
            else:
                self.pinned = not self.pinned
                self._period_windows = min(8 * self._period_windows, _MAX_PERIOD_WINDOWS)
            return
        self._scores = [*self._scores[-_MAX_PERIOD_WINDOWS:], score]
        recent_best = max(self._scores[-_FIRST_PERIOD_WINDOWS:])
        if self._good_enough is not None and (
            recent_best >= self._good_enough if self.pinned else score >= _NEARLY_ALL_ON_TIME
        ):
            return
        if len(self._scores) >= self._period_windows or recent_best < _SUDDEN_DROP * max(self._scores):
            self._on_trial, self.pinned = True, not self.pinned


class Placement:
    """Make it on the thread that runs the loop. It changes how fast a run goes, and never its result.

    ``progress`` gives the steps so far and how many of them were missed. ``pids`` gives the agents on this machine.
    """

    def __init__(
        self, mode: str, lockstep: bool, progress: Callable[[], tuple[int, int]], pids: Callable[[], set[int]]
    ) -> None:
        self._lockstep, self._progress, self._pids = lockstep, progress, pids
        self._core = Core.claim() if mode != "free" and pids() else None
        self._chooser = PlacementChooser(None if lockstep else _GOOD_ENOUGH_ON_TIME) if mode == "auto" else None
        self._placed: set[int] = set()
        self._pinned = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="placement", daemon=True)
        if self._core:
            self._own_threads = [threading.get_native_id(), *threads_of(os.getpid(), "ZMQbg/IO")]
            self._thread.start()  # first, so that it does not inherit the one core
            self._pin(self._core)

    def close(self) -> None:
        if self._core:
            self._closing.set()
            self._thread.join()
            self._unpin(self._core)
            self._core.release()

    def _pin(self, core: Core) -> None:
        pids = self._pids()
        threads = [thread for pid in pids - self._placed for thread in threads_of(pid)]
        core.pin(threads if self._pinned else self._own_threads + threads, batch_policy=True)
        self._placed, self._pinned = pids, True

    def _unpin(self, core: Core) -> None:
        core.unpin([*self._own_threads, *(thread for pid in self._pids() for thread in threads_of(pid))])
        self._placed, self._pinned = set(), False

    def _work(self) -> None:
        assert self._core is not None
        (steps, missed), since_s = self._progress(), monotonic()
        while not self._closing.wait(WINDOW_S):
            (new_steps, new_missed), now_s = self._progress(), monotonic()
            if new_steps == steps:
                continue
            if self._chooser:
                taken = new_steps - steps
                self._chooser.observe(
                    taken / (now_s - since_s) if self._lockstep else 1 - (new_missed - missed) / taken
                )
            if self._chooser is None or self._chooser.pinned:
                self._pin(self._core)
            elif self._pinned:
                self._unpin(self._core)
            (steps, missed), since_s = self._progress(), monotonic()
