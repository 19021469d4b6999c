"""Finding the best set of buses: among all sets, or greedily with swaps. It knows nothing of grids."""

from collections.abc import Callable, Iterable, Sequence
from itertools import combinations
from math import comb

from idroop_rt.common.buses import Bus
from idroop_rt.errors import InputError, suggest

SEARCHES = ("auto", "exhaustive", "greedy")
MAX_QUICK_SETS = 500
MAX_SETS = 10_000

BusSet = tuple[Bus, ...]
"""In the order of the candidates, so that each set has one form."""
Rank = tuple[float, ...]
"""Lower is better."""


def choose_search(search: str, candidate_count: int, count: int) -> str:
    if search not in SEARCHES:
        raise InputError(f"`search`: unknown search {search!r}; {suggest(search, SEARCHES)}")
    sets = comb(candidate_count, count)
    if search == "auto":
        search = "exhaustive" if sets <= MAX_QUICK_SETS or count == 1 else "greedy"
    if (planned := planned_sets(search, candidate_count, count)) > MAX_SETS:
        advice = "take fewer `candidates`" + ", or set `search` to greedy" * (search == "exhaustive" and count > 1)
        size = f"{planned:,}" if planned < 10**15 else "very many"
        raise InputError(f"this {search} search has {size} sets, and the limit is {MAX_SETS:,}; {advice}")
    return search


def planned_sets(search: str, candidate_count: int, count: int) -> int:
    """For a greedy search, with one round of swaps."""
    if search == "exhaustive":
        return comb(candidate_count, count)
    return sum(range(candidate_count - count + 1, candidate_count + 1)) + (count - 1) * (candidate_count - count)


class SetSearch:
    """``judge`` ranks a batch of sets. No set is given to it twice."""

    def __init__(self, candidates: Sequence[Bus], count: int, judge: Callable[[list[BusSet]], list[Rank]]) -> None:
        self._candidates, self._count, self._judge = candidates, count, judge
        self._places = {bus: place for place, bus in enumerate(candidates)}
        self._ranks: dict[BusSet, Rank] = {}

    def exhaustive(self) -> None:
        self.best_of(combinations(self._candidates, self._count))

    def greedy(self) -> None:
        chosen: BusSet = ()
        for _ in range(self._count):
            chosen = self.best_of((*chosen, bus) for bus in self._candidates if bus not in chosen)
        self.swap(chosen)

    def swap(self, best: BusSet) -> None:
        """Exchange one bus at a time, until no exchange is better."""
        while True:
            others = [bus for bus in self._candidates if bus not in best]
            swapped = [(*kept, bus) for kept in combinations(best, self._count - 1) for bus in others]
            if (better := self.best_of([best, *swapped])) == best:
                return
            best = better

    def best_of(self, sets: Iterable[Iterable[Bus]]) -> BusSet:
        """Of equal sets, the first in the order of the candidates."""
        wanted = list(dict.fromkeys(tuple(sorted(buses, key=self._places.__getitem__)) for buses in sets))
        if new := [buses for buses in wanted if buses not in self._ranks]:
            self._ranks |= zip(new, self._judge(new), strict=True)
        return min(wanted, key=lambda buses: (self._ranks[buses], [self._places[bus] for bus in buses]))
