"""Choosing and claiming a core."""

import os
import sys

import pytest

from idroop_rt.runtime.cpu.cores import Core
from idroop_rt.runtime.cpu.placement import PlacementChooser

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux places threads")


def windows_together(scores, good_enough=None, windows=1000):
    chooser, chosen = PlacementChooser(good_enough), []
    for window in range(windows):
        chosen.append(chooser.pinned)
        chooser.observe(scores(window)[chooser.pinned])
    return chosen


def test_the_quicker_placement_gets_nearly_all_the_time():
    assert sum(windows_together(lambda window: {True: 3000, False: 1000})) > 990
    assert sum(windows_together(lambda window: {True: 1000, False: 1900})) < 10


def test_a_core_that_becomes_busy_is_left_within_half_a_second():
    chosen = windows_together(lambda window: {True: 3000 if window < 500 else 600, False: 1000})
    assert not any(chosen[505:507])
    assert sum(chosen[505:]) < 10


def test_real_time_makes_no_trial_while_it_keeps_its_deadlines():
    assert all(windows_together(lambda window: {True: 0.99, False: 1.0}, good_enough=0.9))
    assert sum(windows_together(lambda window: {True: 0.2, False: 0.99}, good_enough=0.9)) < 5


@linux_only
def test_two_runs_never_gather_on_the_same_core(monkeypatch):
    # Cores that no machine has, since other runs may hold the real ones.
    numbers = [10**6 + 2 * os.getpid() + offset for offset in (0, 1)]
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(numbers))
    first, second, third = Core.claim(), Core.claim(), Core.claim()
    assert first and second and third is None
    assert sorted([first._number, second._number]) == numbers
    first.release()
    successor = Core.claim()
    assert successor._number == first._number
    second.release()
    successor.release()


def test_one_bad_moment_does_not_leave_a_real_time_run_off_its_core():
    chooser = PlacementChooser(0.9)
    for window in range(40):
        chooser.observe(0.2 if window < 3 else 1.0 if chooser.pinned else 0.95)
    assert chooser.pinned
