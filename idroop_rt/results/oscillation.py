"""Finding a sustained or growing oscillation in a trace."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from idroop_rt.common.arrays import Floats
from idroop_rt.results.flags import NO_LOOP
from idroop_rt.results.records import LoggedEvent, RunSummary
from idroop_rt.results.trace import FREQUENCY, INPUT, POWER, Trace
from idroop_rt.scenario.schema import Scenario

MIN_STRETCH_S = 4.0
"""A shorter stretch can show fast growth, but cannot tell a slow decay from none."""
_MIN_STRETCH_STEPS = 40
_MAX_STRETCHES = 200
_MIN_TURNS, _MIN_TURNS_IN_NOISE = 3, 8  # in each window; a cycle has two
_FLOORS = {FREQUENCY: 1e-5, POWER: 1e-3}  # Hz and MW
# The swing in the last window over that in an earlier one.
_GROWING, _RISING_IN_NOISE, _SUSTAINED, _DECAYING = 3.0, 1.3, 0.95, 0.8
_SINE_SWING_OVER_DEVIATION = 3.2  # 2.83 for a sine, and over 4 for noise
_AT_THE_LIMIT, _LARGE_BESIDE_THE_RESPONSE = 0.9, 1.0
_BINS, _MIN_SLOW_SWING, _MAX_SLOW_SWINGS, _REGULAR = 256, 0.03, 20, 1.25
_DISTURBANCES = ("power_step", "load_ramp", "impedance_step", "bus_fault")
_CHANGES_OF_AGENT = ("agent_started", "agent_failed", "agent_recovered")


class _Window:
    """Each column's largest swing against its trend, its turning points and its deviation, in fixed memory."""

    def __init__(self, start: int, end: int) -> None:
        self.start, self.end = start, end
        self._first: Floats | None = None

    def add(self, rows: Floats) -> None:
        if self._first is None:
            self._first, self._recent = rows[0].copy(), rows[:0]
            self._high, self._low = rows[0].copy(), rows[0].copy()
            self._fall, self._rise, self.turns, self._sum, self._squares = np.zeros((5, rows.shape[1]))
        high = np.maximum(np.maximum.accumulate(rows), self._high)
        low = np.minimum(np.minimum.accumulate(rows), self._low)
        self._high, self._low = high[-1].copy(), low[-1].copy()
        self._fall = np.maximum(self._fall, (high - rows).max(axis=0))
        self._rise = np.maximum(self._rise, (rows - low).max(axis=0))
        joined = np.concatenate([self._recent, rows])
        rising = np.diff(joined, axis=0) > 0
        self.turns += (rising[1:] != rising[:-1]).sum(axis=0)
        self._recent = joined[-2:].copy()
        self._sum += (rows - self._first).sum(axis=0)
        self._squares += np.square(rows - self._first).sum(axis=0)

    @property
    def swing(self) -> Floats:
        """From peak to peak. A column that only falls, or only rises, has none."""
        return np.asarray(np.minimum(self._fall, self._rise))

    @property
    def peak(self) -> Floats:
        return np.asarray(np.maximum(self._high, -self._low))

    @property
    def deviation(self) -> Floats:
        count = self.end - self.start
        return np.asarray(np.sqrt(np.maximum(self._squares / count - (self._sum / count) ** 2, 0.0)))


@dataclass
class _Stretch:
    """The steps between two events. Its first quarter is left to transients, and each other quarter is a window."""

    start: int
    end: int
    setup: int
    """Stretches with the same grid and fleet share this number."""
    excited: bool

    def __post_init__(self) -> None:
        edges = [self.start + (self.end - self.start) * quarter // 4 for quarter in range(1, 5)]
        self.windows = [_Window(start, end) for start, end in pairwise(edges)]
        self._sums_hz, self._counts = np.zeros((2, _BINS))

    def add(self, block: Floats, offset: int, machine_count: int) -> None:
        """``offset`` is the step of the block's first row."""
        for window in self.windows:
            if len(rows := block[max(0, window.start - offset) : max(0, window.end - offset)]):
                window.add(rows)
        steps = np.arange(max(self.start, offset), min(self.end, offset + len(block)))
        bins = (steps - self.start) * _BINS // (self.end - self.start)
        self._sums_hz += np.bincount(bins, block[steps - offset, :machine_count].mean(axis=1), _BINS)
        self._counts += np.bincount(bins, minlength=_BINS)

    @property
    def mean_hz(self) -> Floats:
        """Of the machines, thinned."""
        return np.asarray(self._sums_hz[self._counts > 0] / self._counts[self._counts > 0])


def find_oscillation(
    trace: Trace, events: Iterable[LoggedEvent], scenario: Scenario, summary: RunSummary
) -> tuple[bool | None, str]:
    """Whether the trace oscillates, and in words. None if it cannot tell for some grid or fleet."""
    if scenario.playback:
        return None, NO_LOOP
    step_s, columns = scenario.run.step_s, trace.named(FREQUENCY, POWER)
    noisy = bool(scenario.noise.power or scenario.noise.frequency or trace.named(INPUT))
    stretches = _stretches(events, step_s, summary["steps"], noisy)
    # Each missing answer is a small disturbance of its own, at a random time.
    gaps = any(entry.loss or entry.jitter_s for entry in scenario.inverter) or scenario.run.clock == "realtime"
    by_length = sorted(stretches, key=lambda stretch: stretch.start - stretch.end)[:_MAX_STRETCHES]
    examined = [stretch for stretch in by_length if stretch.end - stretch.start >= _MIN_STRETCH_STEPS]
    peaks = _fill(examined, trace, columns)
    # Noise on the measurement, or a lost answer, moves an inverter's power whatever the loop does.
    prefixes = (
        (FREQUENCY,)
        if scenario.noise.frequency or any(entry.loss for entry in scenario.inverter)
        else (FREQUENCY, POWER)
    )
    groups = {prefix: np.flatnonzero([name.startswith(prefix) for name in columns]) for prefix in prefixes}
    limited = {f"{POWER}{agent['bus']}" for agent in summary["agents"] if agent.get("saturated_steps")}
    limits = np.where([name in limited for name in columns], peaks, np.inf)
    quiet, unclear = set(), set()
    for stretch in examined:
        long = (stretch.end - stretch.start) * step_s >= MIN_STRETCH_S
        trends = {_trend(stretch, it, _FLOORS[prefix], noisy, gaps, long) for prefix, it in groups.items()}
        if long and (slow := _slow_trend(stretch.mean_hz, noisy or gaps)):
            span = f"from t = {stretch.start * step_s:g} to {stretch.end * step_s:g} s"
            return True, f"a {slow[0]} oscillation {span} reaches ±{slow[1] / 2:.3g} Hz in the mean frequency"
        for trend in ("growing", "sustained"):
            if trend in trends:
                return True, _describe(trend, stretch, columns, step_s)
        # Strong noise alone can drive an inverter into its limits, so under noise a prediction counts for more.
        if long and not (noisy and summary.get("stable")) and _keeps_hitting_a_limit(stretch.windows, limits):
            return True, _describe("sustained", stretch, columns, step_s) + "; the noise may be its cause" * noisy
        if trends == {"quiet"} and long and stretch.excited and (noisy or gaps or not _still_moves(stretch.mean_hz)):
            quiet.add(stretch.setup)
        elif long and stretch.excited:
            unclear.add(stretch.setup)
    # A fleet or a grid that lasts only a moment, as before a reclosing, can never be judged.
    for setup in dict.fromkeys(stretch.setup for stretch in stretches):
        own = [stretch for stretch in stretches if stretch.setup == setup]
        start_s, end_s = own[0].start * step_s, own[-1].end * step_s
        if setup not in quiet and (setup in (0, stretches[-1].setup) or end_s - start_s >= MIN_STRETCH_S):
            needs = f"noise or a power_step, and then {MIN_STRETCH_S:g} s or more with no other event"
            return None, (
                f"from t = {start_s:g} to {end_s:g} s the trace does not show that swings die away; "
                f"that takes {'a longer run' if setup in unclear else needs}"
                + ("; nor do the later swings die away within the run" if unclear - quiet - {setup} else "")
            )
    return False, "the trace shows no sustained or growing oscillation"


def _stretches(events: Iterable[LoggedEvent], step_s: float, steps: int, noisy: bool) -> list[_Stretch]:
    changes: dict[int, bool] = {0: False}  # whether the grid or the fleet changes at that step
    first_disturbance, faults = 0 if noisy else steps, []
    for event in events:
        if "origin" in event or (event["kind"] in _CHANGES_OF_AGENT and event["step"]):
            span = range(event["step"], event["step"] + round(event.get("duration_s", 0.0) / step_s))
            faults += [span] * (event["kind"] == "bus_fault")
            for step in {span.start, span.stop}:
                changes[step] = changes.get(step, False) or event["kind"] not in _DISTURBANCES
            if event["kind"] in _DISTURBANCES or event["kind"].startswith(("line_", "generator_")):
                first_disturbance = min(first_disturbance, event["step"])
    stretches, setup = [_Stretch(0, 0, 0, False)], 0
    for start, end in pairwise([*sorted(step for step in changes if step < steps), steps]):
        setup += changes[start]
        # The swings during a fault say nothing of the grid that is left after it.
        end = start if any(start in span for span in faults) else end
        stretches.append(_Stretch(start, end, setup, start >= first_disturbance))
    return stretches


def _fill(stretches: list[_Stretch], trace: Trace, columns: list[str]) -> Floats:
    """Return each column's peak over the whole trace."""
    offset, peaks = 0, np.zeros(len(columns))
    for block in trace.blocks(columns) if stretches else ():
        for stretch in stretches:
            stretch.add(block, offset, len(trace.named(FREQUENCY)))
        offset, peaks = offset + len(block), np.maximum(peaks, np.abs(block).max(axis=0, initial=0.0))
    return peaks


def _still_moves(f_hz: Floats) -> bool:
    """A swing that is longer than a window looks like a trend there. But no trend covers half its range so late."""
    return bool(np.ptp(f_hz[-len(f_hz) // 4 :]) > max(np.ptp(f_hz) / 2, _FLOORS[FREQUENCY]))


def _keeps_hitting_a_limit(windows: list[_Window], limits: Floats) -> bool:
    """A limit cycle need not be regular, least of all under noise."""
    each = [(w.peak >= _AT_THE_LIMIT * limits) & (w.swing >= limits / 2) & (w.turns >= _MIN_TURNS) for w in windows[1:]]
    return bool(np.any(np.all(each, axis=0) & (windows[2].swing >= _AT_THE_LIMIT * windows[1].swing)))


def _trend(stretch: _Stretch, group: Any, floor: float, noisy: bool, gaps: bool, long: bool) -> str:
    """The swings are summed over the columns, since one column alone rises and falls as modes beat."""
    windows = stretch.windows
    first, middle, last = (float(np.linalg.norm(window.swing[group])) for window in windows)
    if last < floor:
        return "quiet"
    column = group[windows[-1].swing[group].argmax()]
    turns = min(window.turns[column] for window in windows)
    # The ringing after a gap stays small beside the response to the event.
    steadily = last >= _LARGE_BESIDE_THE_RESPONSE * float(np.ptp(stretch.mean_hz)) or not gaps
    if turns >= _MIN_TURNS and last >= _GROWING * first and last >= _SUSTAINED * middle and steadily:
        return "growing"
    swings = [window.swing[column] for window in windows]
    if noisy or (gaps and last > _DECAYING * first):
        like_a_sine = all(w.swing[column] < _SINE_SWING_OVER_DEVIATION * w.deviation[column] for w in windows[1:])
        steady = _SUSTAINED * max(first, middle) <= last <= middle / _SUSTAINED
        if long and turns >= _MIN_TURNS_IN_NOISE and like_a_sine and steady:
            return "sustained"
        rising = swings[0] < swings[1] < swings[2] and swings[2] > _RISING_IN_NOISE * swings[0]
        return "unclear" if rising or not noisy else "quiet"
    if long and turns >= _MIN_TURNS and last >= _SUSTAINED * max(first, middle):
        return "growing" if last > middle / _DECAYING else "sustained"
    return "quiet" if last <= _DECAYING * first and last < middle and swings[2] < _SUSTAINED * swings[1] else "unclear"


def _slow_trend(f_hz: Floats, random: bool) -> tuple[str, float] | None:
    """For swings too slow to repeat within a window: the trend and the last swing, from one turn to the next."""
    min_swing_hz, turns, extreme = max(_MIN_SLOW_SWING * float(np.ptp(f_hz)), _FLOORS[FREQUENCY]), [0], 0
    for index, value_hz in enumerate(f_hz):
        went_hz, back_hz = f_hz[extreme] - f_hz[turns[-1]], f_hz[extreme] - value_hz
        if abs(went_hz) >= min_swing_hz and abs(back_hz) >= min_swing_hz and went_hz * back_hz > 0:
            turns.append(extreme)
            extreme = index
        elif abs(value_hz - f_hz[turns[-1]]) > abs(went_hz):
            extreme = index
    turns = turns[1:]
    swings_hz, lengths = np.abs(np.diff(f_hz[turns]))[-4:], np.diff(turns)[-4:]
    if not (4 if random else 2) <= len(turns) - 1 <= _MAX_SLOW_SWINGS or len(f_hz) - turns[-1] > 1.5 * lengths.max():
        return None
    cycles = lengths[1:] + lengths[:-1]  # a limit on one side makes the two halves differ
    if cycles.max() > _REGULAR * cycles.min():
        return None
    if (np.diff(swings_hz) > 0).all() and swings_hz[-1] >= (_GROWING if random else 2.0) * swings_hz[0]:
        return "growing", float(swings_hz[-1])
    ratios = swings_hz[2:] / swings_hz[:-2]
    steady = len(ratios) and ratios.min() >= _SUSTAINED and (ratios.max() <= 1 / _SUSTAINED or not random)
    return ("sustained", float(swings_hz[-1])) if steady else None


def _describe(trend: str, stretch: _Stretch, columns: list[str], step_s: float) -> str:
    swings, sizes = dict(zip(columns, stretch.windows[-1].swing.tolist(), strict=True)), []
    for prefix, unit in ((FREQUENCY, "Hz"), (POWER, "MW")):
        if own := [name for name in columns if name.startswith(prefix)]:
            widest = max(own, key=swings.__getitem__)
            sizes.append(f"±{swings[widest] / 2:.3g} {unit} at bus {widest.removeprefix(prefix)}")
    span = f"from t = {stretch.start * step_s:g} to {stretch.end * step_s:g} s"
    return f"a {trend} oscillation {span} reaches {' and '.join(sizes)}"
