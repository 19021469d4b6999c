"""Actions that wait for a step."""

import heapq
from collections.abc import Callable
from math import inf


class Timers:
    """Actions that are due at the same step run in the order in which they were added."""

    def __init__(self) -> None:
        self.next_step: float = inf
        self._heap: list[tuple[int, int, Callable[[], object]]] = []
        self._added = 0

    def add(self, step: int, action: Callable[[], object]) -> None:
        self._added += 1
        heapq.heappush(self._heap, (step, self._added, action))
        self.next_step = self._heap[0][0]

    def run_due(self, step: int) -> None:
        while self._heap and self._heap[0][0] <= step:
            heapq.heappop(self._heap)[2]()
        self.next_step = self._heap[0][0] if self._heap else inf
