"""The devices' equations as a short list of array operations.

Every value has a cell in one vector, the memory. A level takes weighted sums of the cells before it, applies one
operation to each run of those sums, and stores the results. There are two parts, with the network solved between.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from idroop_rt.common.arrays import Floats, Indices
from idroop_rt.models.signals import Node, Operation, Signal

ONE = 0
"""The cell that holds 1, for the constant of a sum."""


@dataclass(frozen=True)
class Run:
    """``count`` results of one operation. Its sums hold all their first arguments, then all the second, and so on."""

    operation: Operation
    """``GIVEN`` stores a sum as it is."""
    first_sum: int
    first_cell: int
    count: int
    arity: int

    @property
    def cells(self) -> slice:
        return slice(self.first_cell, self.first_cell + self.count)

    def arguments(self, sums: np.ndarray) -> np.ndarray:
        return sums[self.first_sum : self.first_sum + self.arity * self.count].reshape(self.arity, self.count)


@dataclass(frozen=True)
class Level:
    sums: slice
    runs: list[Run]


class Program:
    """The memory holds 1, then ``early``, then ``late``, then the results.

    The first part finds ``first_outputs`` from ``early`` alone. The second finds ``second_outputs``.
    """

    def __init__(
        self,
        early: Sequence[Signal],
        late: Sequence[Signal],
        first_outputs: Sequence[Signal],
        second_outputs: Sequence[Signal],
    ) -> None:
        self._cells = {next(iter(signal.terms)): cell for cell, signal in enumerate([*early, *late], ONE + 1)}
        self.given_count = self.cell_count = len(self._cells) + 1
        self._sums: list[Signal] = []
        known = dict.fromkeys(list(self._cells)[: len(early)], 0)
        try:
            first_depths = _depths(first_outputs, dict(known))
        except KeyError:
            raise ValueError("the voltage that a machine joins to the network may depend on its states only") from None
        # What else fits into the first part's levels goes there, since fewer levels are quicker.
        first_depth, unreachable = max(first_depths.values(), default=0), len(self._cells) + 10**6
        depths = _depths([*first_outputs, *second_outputs], dict.fromkeys(self._cells, unreachable) | known)
        first = {node: depth for node, depth in depths.items() if 0 < depth <= first_depth}
        self.first_levels, self.first_outputs = self._schedule(first, first_outputs)
        second = _depths(second_outputs, dict.fromkeys(self._cells, 0))
        self.second_levels, self.second_outputs = self._schedule(second, second_outputs)
        self.weights = self._weights()
        """Sums × cells."""
        self.rest = np.zeros(self.cell_count)
        self.rest[: self.given_count] = [1.0, *(signal.rest for signal in (*early, *late))]
        del self._cells, self._sums

    @property
    def runs(self) -> list[Run]:
        return [run for level in (*self.first_levels, *self.second_levels) for run in level.runs]

    def _schedule(self, depths: dict[Node, int], outputs: Sequence[Signal]) -> tuple[list[Level], slice]:
        grouped: dict[int, dict[Operation, list[Node]]] = defaultdict(lambda: defaultdict(list))
        for node, depth in depths.items():
            if depth:
                grouped[depth][node.operation].append(node)
        levels = []
        for depth in sorted(grouped):
            start, runs = len(self._sums), []
            for operation, nodes in grouped[depth].items():
                self._cells |= {node: cell for cell, node in enumerate(nodes, self.cell_count)}
                runs.append(self._add_run(operation, list(zip(*(node.arguments for node in nodes), strict=True))))
            levels.append(Level(slice(start, len(self._sums)), runs))
        last = self._add_run(Operation.GIVEN, [outputs])
        return [*levels, Level(slice(last.first_sum, len(self._sums)), [last])], last.cells

    def _add_run(self, operation: Operation, arguments: Sequence[Sequence[Signal]]) -> Run:
        run = Run(operation, len(self._sums), self.cell_count, len(arguments[0]), len(arguments))
        self._sums += [signal for place in arguments for signal in place]
        self.cell_count += run.count
        return run

    def _weights(self) -> sparse.csr_array:
        cells, weights, starts = list[int](), list[float](), [0]
        for signal in self._sums:
            cells += [self._cells[node] for node in signal.terms]
            weights += signal.terms.values()
            if signal.offset or not signal.terms:
                cells.append(ONE)
                weights.append(signal.offset)
            starts.append(len(cells))
        return sparse.csr_array((weights, cells, starts), shape=(len(self._sums), self.cell_count))

    def margins(self, memory: Floats) -> sparse.csr_array:
        """Corners × cells: sums that pass through 0 where a limit, a deadband or a choice begins to act."""
        parts = [self.weights[:0]]
        for run in self.runs:
            rows = run.arguments(np.arange(self.weights.shape[0]))
            if run.operation == Operation.CLIP:
                rows = rows[:, self.weights[rows[1]] @ memory < self.weights[rows[2]] @ memory]  # else it is a constant
                parts += [self.weights[rows[0]] - self.weights[rows[side]] for side in (1, 2)]
            elif run.operation == Operation.SELECT:
                parts.append(self.weights[rows[0]])
        return sparse.csr_array(sparse.vstack(parts))

    def slopes(self, memory: Floats) -> sparse.csr_array:
        """Cells × cells: how each result changes with the cells that it is made from, at this memory."""
        sums, rows, columns, values = self.weights @ memory, list[Indices](), list[Indices](), list[Floats]()
        for run in self.runs:
            partial = np.broadcast_arrays(*_partial_derivatives(run.operation, memory[run.cells], *run.arguments(sums)))
            rows.append(np.tile(np.arange(run.count) + run.first_cell, run.arity))
            columns.append(np.arange(run.arity * run.count) + run.first_sum)
            values.append(np.concatenate(partial, dtype=float))
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        by_sum = sparse.csr_array(entries, shape=self.weights.shape[::-1])
        by_sum.eliminate_zeros()
        varying = self.weights.copy()
        varying.data[varying.indices == ONE] = 0.0
        return sparse.csr_array(by_sum @ varying)


def _depths(outputs: Iterable[Signal], depths: dict[Node, int]) -> dict[Node, int]:
    """Adds every node that the outputs need. Raises KeyError at a state or an input that is not yet in ``depths``."""

    def depth_of(node: Node) -> int:
        if node not in depths:
            if node.operation == Operation.GIVEN:
                raise KeyError(node)
            depths[node] = 1 + max(depth_of(inner) for argument in node.arguments for inner in argument.terms)
        return depths[node]

    for signal in outputs:
        for node in signal.terms:
            depth_of(node)
    return depths


def _partial_derivatives(operation: Operation, result: Floats, a: Floats, *others: Floats) -> Sequence[np.ndarray]:
    """A value that just touches a limit counts as free."""
    match operation, others:
        case Operation.MULTIPLY, (b,):
            return b, a
        case Operation.DIVIDE, (b,):
            return 1 / b, -result / b
        case Operation.CLIP, (low, high):
            return result == a, (a < low) & (low <= high), np.maximum(a, low) > high
        case Operation.SELECT, _:
            return np.zeros(len(a)), a > 0, a <= 0
        case Operation.HYPOT, (b,):
            return a / np.where(result, result, 1.0), b / np.where(result, result, 1.0)
        case Operation.SQRT, _:
            return [0.5 / np.where(result, result, np.inf)]
        case Operation.SIN, _:
            return [np.cos(a)]
        case Operation.EXP, _:
            return [result]
    return [np.ones(len(a))]
