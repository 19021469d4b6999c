"""Searching for the gains that best meet a goal."""

from collections.abc import Callable, Sequence
from itertools import product
from math import dist, inf, log

import numpy as np
from scipy.optimize import minimize

from idroop_rt.common.arrays import Floats
from idroop_rt.errors import RunError
from idroop_rt.studies.tune.goal import TuningGoal
from idroop_rt.studies.tune.parameters import Gains
from idroop_rt.studies.tune.trials import Trial, Trials

NADIR_TIE = 1e-3
"""Deviations within this fraction of the least count as equal."""

_SIMPLEX_DECADES = (0.25, -0.1, 0.04)
_TRIALS_FOR_EACH_PARAMETER = 50
# Scores are logarithms, so these rank any gains that break a condition below all that meet them.
_LACKS_MARGIN, _BREAKS_A_LIMIT, _UNSTABLE = 1e3, 2e3, 1e6

Objective = Callable[[Gains, Trial], float]


def _log(value: float) -> float:
    return log(max(value, 1e-300))


def best_gains(trials: Trials, goal: TuningGoal) -> Gains:
    """Raises RunError if none were found that meet the goal's limits."""
    if goal.objective == "variance":
        return _Search(trials, goal, lambda gains, trial: _log(trial.variance_hz2)).thorough()
    best = _Search(trials, goal, _deviation).thorough()
    tie_hz, space = trials[best].deviation_hz * (1 + NADIR_TIE), trials.space

    def peak_among_ties(gains: Gains, trial: Trial) -> float:
        if trial.deviation_hz > tie_hz:
            return _BREAKS_A_LIMIT + trial.deviation_hz - tie_hz
        # Where the peak is flat as well, a slight pull keeps the gains away from the bounds.
        return _log(trial.peak_p_mw) + 1e-4 * dist(space.coordinates(gains), space.usual)

    return _Search(trials, goal, peak_among_ties).thorough()


def good_gains(trials: Trials, goal: TuningGoal) -> Gains | None:
    """For the least deviation, by a short search from the best that were tried."""
    return _Search(trials, goal, _deviation).quick()


def _deviation(gains: Gains, trial: Trial) -> float:
    return _log(trial.deviation_hz)


class _Search:
    """A coarse grid, then Nelder-Mead. It uses no gradients, because the delay margin changes in whole steps."""

    def __init__(self, trials: Trials, goal: TuningGoal, objective: Objective) -> None:
        self._trials, self._goal, self._objective, self._space = trials, goal, objective, trials.space
        self._axes = self._space.axes()
        grid = list(map(self._space.gains_at, product(*self._axes)))
        self._best, self._best_score = grid[0], inf
        for gains in sorted({*grid, *trials.tried}, key=lambda gains: (self._score_without_margin(gains), gains)):
            self._score(gains)

    def thorough(self) -> Gains:
        if self._goal.min_delay_margin_s and self._best_score < _LACKS_MARGIN:
            self._follow_margin()
        # A simplex collapses against a limit, so restart with one of another size and direction.
        for size in _SIMPLEX_DECADES:
            self._refine(size, _TRIALS_FOR_EACH_PARAMETER, 1e-3)
        if self._best_score >= _LACKS_MARGIN:
            raise RunError(f"{self._trials.source}: {self._shortfall(self._best)}")
        return self._best

    def quick(self) -> Gains | None:
        for size in _SIMPLEX_DECADES[:2]:
            self._refine(size, _TRIALS_FOR_EACH_PARAMETER // 4, 4e-3)
        return self._best if self._best_score < _LACKS_MARGIN else None

    def _score_without_margin(self, gains: Gains) -> float:
        """The score, if the delay margin turns out to be enough."""
        trial, max_mw = self._trials[gains], self._goal.max_peak_p_mw
        if not trial.stable:
            return _UNSTABLE
        ratio = max(trial.peak_p_mw / max_mw if max_mw else 0.0, trial.excess.ratio if trial.excess else 0.0)
        return _BREAKS_A_LIMIT + log(ratio) if ratio > 1 else self._objective(gains, trial)

    def _score(self, gains: Gains) -> float:
        value, wanted_s = self._score_without_margin(gains), self._goal.min_delay_margin_s
        # The margin costs ten times the rest, so it is found only for gains that would be the best so far.
        if wanted_s and value < min(self._best_score, _LACKS_MARGIN):
            margin_s = self._trials.delay_margin_s(gains)
            value = _LACKS_MARGIN + 1 - margin_s / wanted_s if margin_s < wanted_s else value
        if value < self._best_score:
            self._best, self._best_score = gains, value
        return value

    def _follow_margin(self) -> None:
        """Bisect in the first parameter, for the values of the second on the grid and near the best."""
        if len(self._axes) == 1:
            self._bisect([])
            return
        for second in self._axes[1]:
            self._bisect([second, *self._space.coordinates(self._best)[2:]])
        for decades in (0.25, -0.25, 0.12, -0.12):
            _, second, *rest = self._space.coordinates(self._best)
            self._bisect([float(np.clip(second + decades, *self._space.bounds[1])), *rest])

    def _bisect(self, others: Sequence[float]) -> None:
        """Find where the margin ends. A gain loses it by rising, and a droop by falling."""

        def score(first: float) -> float:
            return self._score(self._space.gains_at([first, *others]))

        def lacks_margin(first: float) -> bool:
            return _LACKS_MARGIN <= score(first) < _BREAKS_A_LIMIT

        axis: Floats = self._axes[0]
        if score(axis[0]) > score(axis[-1]):
            axis = axis[::-1]
        if (edge := next(filter(lacks_margin, axis[1:]), None)) is not None:
            for halvings in range(1, 9):
                nearer = edge - (axis[1] - axis[0]) / 2**halvings
                edge = nearer if lacks_margin(nearer) else edge

    def _refine(self, size: float, trials_each: int, decades: float) -> None:
        start, bounds = np.array(self._space.coordinates(self._best)), self._space.bounds
        sizes = size * np.minimum(1.0, (bounds[:, 1] - bounds[:, 0]) / 2)  # a narrow range needs a small simplex
        inside = (bounds[:, 0] <= start + sizes) & (start + sizes <= bounds[:, 1])
        simplex = np.vstack([start, start + np.diag(np.where(inside, sizes, -sizes))])
        options = {"initial_simplex": simplex, "xatol": decades, "fatol": inf, "maxfev": trials_each * len(start)}
        minimize(
            lambda at: self._score(self._space.gains_at(at)),
            start,
            method="Nelder-Mead",
            bounds=bounds,
            options=options,
        )

    def _shortfall(self, nearest: Gains) -> str:
        trial, max_mw, names = self._trials[nearest], self._goal.max_peak_p_mw, self._space.names
        where = "at " + " and ".join(f"{name} = {value:g}" for name, value in self._space.named(nearest).items())
        none = f"no {' and '.join(names)} {'were' if len(names) > 1 else 'values were'} found that"
        steady = "widen the ranges" if "r" in names else "raise r, which sets the steady power"
        if not trial.stable:
            return (
                f"{none} make the loop stable ({where}, {trial.reason}); "
                f"check {'the ranges' if 'r' in names else 'r'}, the links and the other inverters"
            )
        if trial.excess:
            return (
                f"{none} keep the inverters within their limits; at best, {where}, {trial.excess}. "
                f"Raise that limit, {steady}, or pass `allow_saturation=True`"
            )
        if max_mw and trial.peak_p_mw > max_mw:
            return (
                f"{none} keep the peak power within {max_mw:g} MW; the least is {trial.peak_p_mw:.4g} MW, {where}. "
                f"Raise `max_peak_p_mw`, or {steady}"
            )
        return (
            f"{none} give a delay margin of {self._goal.min_delay_margin_s:g} s"
            f"{f' within {max_mw:g} MW' if max_mw else ''}; the most is {trial.delay_margin_s:g} s, {where}. "
            "Lower `min_delay_margin_s`"
        )
