"""From the grid's states, which come at steps, to measurements at a PMU's reporting times."""

from collections.abc import Iterator
from math import ceil, floor, nan
from typing import Literal, NamedTuple

from idroop_rt.extension import StateMessage

_SAME_TIME_FRAMES = 1e-6


class Report(NamedTuple):
    number: int
    """Its time is number / rate."""
    f_hz: list[float]
    rocof_hz_per_s: list[float]
    angle_rad: list[float]
    v_pu: list[float] | None
    """None if the model has no magnitudes."""


class Sampler:
    def __init__(self, frames_per_s: int, states_every_s: float) -> None:
        self.gaps = 0
        self._frames_per_s, self._every_s = frames_per_s, states_every_s
        self._last_state: StateMessage | None = None
        self._last_hz: list[float] | None = None
        self._number = 0

    def reports(self, state: StateMessage) -> Iterator[Report]:
        """Those that are due by this state. The first after a start or a gap is withheld, since it has no RoCoF."""
        rate, before = self._frames_per_s, self._last_state
        self._last_state = state
        if before is None or state["t_s"] - before["t_s"] > 1.5 * self._every_s:
            self.gaps += before is not None
            before, self._last_hz = state, None
            self._number = ceil(state["t_s"] * rate - _SAME_TIME_FRAMES)
        for number in range(self._number, floor(state["t_s"] * rate + _SAME_TIME_FRAMES) + 1):
            frames_ago = state["t_s"] * rate - number
            share = frames_ago / (self._every_s * rate) if frames_ago > _SAME_TIME_FRAMES else 0.0
            f_hz, angle_rad = _between(state, before, "f_hz", share), _between(state, before, "angle_rad", share)
            last_hz, self._last_hz, self._number = self._last_hz, f_hz, number + 1
            if last_hz is not None:
                rocof_hz_per_s = [(b - a) * rate for a, b in zip(last_hz, f_hz, strict=True)]
                v_pu = _between(state, before, "v_pu", share) if "v_pu" in state else None
                yield Report(number, f_hz, rocof_hz_per_s, angle_rad, v_pu)


def _between(
    state: StateMessage, before: StateMessage, key: Literal["f_hz", "angle_rad", "v_pu"], share_of_before: float
) -> list[float]:
    absent = [nan] * len(state["f_hz"])
    values: list[float] = state.get(key, absent)
    if not share_of_before:
        return values
    return [now + (then - now) * share_of_before for now, then in zip(values, before.get(key, absent), strict=True)]
