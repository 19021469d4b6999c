"""The nadir, zenith, RoCoF and peak power of a response, for a run and for its prediction alike."""

from math import inf

import numpy as np

from idroop_rt.common.arrays import Floats
from idroop_rt.scenario.schema import Scenario

RESPONSE_KEYS = ("nadir_hz", "zenith_hz", "rocof_hz_per_s", "peak_p_mw")
_SWING_S = 1.0


def is_late_nadir(scenario: Scenario, nadir_t_s: float) -> bool:
    """Within the last swing of the machines, so that the next one may go deeper."""
    return nadir_t_s > max(scenario.run.duration_s - scenario.run.step_s - _SWING_S, 0.0)


class ResponseMeter:
    """Takes a block of steps at a time. RoCoF is over a window, or over all the steps if they are fewer."""

    def __init__(self, scenario: Scenario, machine_count: int) -> None:
        self.steps = self.nadir_step = self.nadir_machine = 0
        self.peak_inverter: int | None = None
        self.nadir_hz, self.zenith_hz, self.peak_p_mw, self._change_hz = inf, -inf, 0.0, 0.0
        self._step_s = scenario.run.step_s
        self._window_steps = max(1, round(scenario.metrics.rocof_window_s / self._step_s))
        self._recent_hz = np.empty((0, machine_count))

    def add(self, f_hz: Floats, p_mw: Floats) -> None:
        """Steps × machines, and steps × inverters."""
        row, column = map(int, np.unravel_index(np.argmin(f_hz), f_hz.shape))
        if f_hz[row, column] < self.nadir_hz:
            self.nadir_hz, self.nadir_step, self.nadir_machine = float(f_hz[row, column]), self.steps + row, column
        self.zenith_hz = float(f_hz.max(initial=self.zenith_hz))
        peaks_mw = np.abs(p_mw).max(axis=0)
        if peaks_mw.max(initial=0.0) > self.peak_p_mw:
            self.peak_p_mw, self.peak_inverter = float(peaks_mw.max()), int(peaks_mw.argmax())
        joined_hz, window = np.concatenate([self._recent_hz, f_hz]), self._window_steps
        self._change_hz = float(np.abs(joined_hz[window:] - joined_hz[:-window]).max(initial=self._change_hz))
        self._recent_hz = joined_hz[-window:]
        self.steps += len(f_hz)

    @property
    def rocof_window_s(self) -> float | None:
        return round(min(self._window_steps, self.steps - 1) * self._step_s, 9) if self.steps > 1 else None

    @property
    def rocof_hz_per_s(self) -> float | None:
        if self.rocof_window_s is None:
            return None
        if self.steps <= self._window_steps:
            return float(np.abs(self._recent_hz[-1] - self._recent_hz[0]).max()) / self.rocof_window_s
        return self._change_hz / self.rocof_window_s
