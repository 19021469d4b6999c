"""What a better nadir costs in peak power and in delay margin."""

from dataclasses import replace
from itertools import product

from idroop_rt.studies.tune.goal import TuningGoal
from idroop_rt.studies.tune.parameters import Gains
from idroop_rt.studies.tune.search import NADIR_TIE, good_gains
from idroop_rt.studies.tune.trials import Trials

PEAK_FRACTIONS = (0.8, 0.6, 0.4)
MARGINS_S = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)
MARGIN_LEVELS = 3


def trade_off_gains(trials: Trials, goal: TuningGoal, chosen: Gains) -> list[Gains]:
    """The best nadir under several limits, tighter and looser than the goal's. None is beaten on all three counts."""
    free = replace(goal, objective="nadir", min_delay_margin_s=0.0, max_peak_p_mw=None)
    boldest = good_gains(trials, free) or chosen
    margins_s = [margin_s for margin_s in MARGINS_S if margin_s > trials.delay_margin_s(boldest)][:MARGIN_LEVELS]
    peak_mw = min(trials[boldest].peak_p_mw, trials[chosen].peak_p_mw / PEAK_FRACTIONS[0])
    peaks_mw = [peak_mw * fraction for fraction in PEAK_FRACTIONS if peak_mw]
    found = [chosen, boldest]
    for margin_s, max_mw in product([0.0, *margins_s], [None, *peaks_mw]):
        if gains := good_gains(trials, replace(free, min_delay_margin_s=margin_s, max_peak_p_mw=max_mw)):
            found.append(gains)

    def costs(gains: Gains) -> tuple[float, float, float]:
        return trials[gains].deviation_hz, trials[gains].peak_p_mw, -trials.delay_margin_s(gains)

    def covers(first: Gains, second: Gains) -> bool:
        """As good, or all but as good, on every count."""
        return all(a <= b + NADIR_TIE * abs(b) or a == b for a, b in zip(costs(first), costs(second), strict=True))

    kept: list[Gains] = []
    for gains in found:
        if not any(covers(other, gains) for other in kept):
            kept = [other for other in kept if not covers(gains, other)] + [gains]
    return sorted(kept, key=costs)
