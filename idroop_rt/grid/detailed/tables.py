"""A program as tables of indices, in the form that compiled loops run fastest.

A sum that is a constant, or just one cell, is not worked out at each evaluation: the operation reads it where it is.
The other sums of a level are sorted by their length, so that the processor foresees where each one ends.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from idroop_rt.common.arrays import Floats
from idroop_rt.grid.detailed.program import ONE, Program
from idroop_rt.models.signals import Operation

Unsigned = np.ndarray  # numba need not check such an index for its sign


class Tables(NamedTuple):
    """An index is into the memory, followed by one place for each sum."""

    tasks: Unsigned
    """A row for each: an operation, a count, a start and one more number.

    ``GIVEN`` stands for sums. It starts in ``targets``, and its number is their length. Any other operation starts in
    ``operands``, and its number is its first cell.
    """
    first_task_count: int
    first_term_count: int
    targets: Unsigned
    cells: Unsigned
    weights: Floats
    operands: Unsigned


def unsigned(indices: Any) -> Unsigned:
    return np.ascontiguousarray(indices, dtype=np.uint32)


@lru_cache(maxsize=1)
def tables_of(program: Program) -> tuple[Tables, Unsigned, Floats]:
    """With the places of the constants, and their values."""
    matrix = program.weights
    lengths, first_cells, first_weights = (
        np.diff(matrix.indptr),
        matrix.indices[matrix.indptr[:-1]],
        matrix.data[matrix.indptr[:-1]],
    )
    is_constant, is_cell = (lengths == 1) & (first_cells == ONE), (lengths == 1) & (first_weights == 1)
    places = program.cell_count + np.arange(len(lengths))
    for run in program.runs:
        if run.operation == Operation.GIVEN:
            outputs = slice(run.first_sum, run.first_sum + run.count)
            places[outputs], is_cell[outputs] = np.r_[run.cells], False
    tasks, order, first_task_count, first_sum_count = [], list[int](), 0, 0
    for level in (*program.first_levels, *program.second_levels):
        rows = np.r_[level.sums][~(is_constant | is_cell)[level.sums]]
        for length in np.unique(lengths[rows]).tolist():
            alike = rows[lengths[rows] == length].tolist()
            tasks.append((Operation.GIVEN, len(alike), len(order), length))
            order += alike
        tasks += [(run.operation, run.count, run.first_sum, run.first_cell) for run in level.runs if run.operation]
        if level is program.first_levels[-1]:
            first_task_count, first_sum_count = len(tasks), len(order)
    sums, operands = matrix[order], np.where(is_cell, first_cells, places)
    tables = Tables(
        unsigned(tasks),
        first_task_count,
        int(sums.indptr[first_sum_count]),
        unsigned(places[order]),
        unsigned(sums.indices),
        sums.data,
        unsigned(operands),
    )
    return tables, unsigned(places[is_constant]), first_weights[is_constant]
