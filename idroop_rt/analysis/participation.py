"""The modes of a linear system, and how much each state takes part in each."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eig

from idroop_rt.analysis.types import Participant
from idroop_rt.common.arrays import Complexes, Floats

LEAST_SWING = 1e-6
"""A pole whose imaginary part is less than this share of it counts as real."""
MIN_PARTICIPATION = 0.01
MAX_PARTICIPANTS = 10


class StateLabel(NamedTuple):
    device: str
    state: str
    number: int | None = None
    """For one of several states with the same meaning, such as the answers that wait in a link."""

    def __str__(self) -> str:
        return f"{self.device} {self.state}" + ("" if self.number is None else f"_{self.number}")


def numbered(labels: Sequence[StateLabel]) -> list[StateLabel]:
    """Those that occur more than once get numbers, from 1."""
    totals, seen = Counter(labels), Counter[StateLabel]()
    result = []
    for label in labels:
        seen[label] += 1
        result.append(label._replace(number=seen[label]) if totals[label] > 1 else label)
    return result


@dataclass(frozen=True)
class Eigenstructure:
    poles: Complexes
    factors: Floats
    """Poles × states. A factor is |left·right| of the eigenvectors at one state, and a row sums to 1."""
    errors: Floats
    """How far rounding may have moved each pole."""

    @classmethod
    def of(cls, matrix: Floats) -> "Eigenstructure":
        poles, left, right = eig(matrix, left=True)
        products, tiny = (left.conj() * right).T, np.finfo(float).tiny
        factors = np.abs(products) / np.maximum(np.abs(products).sum(axis=1, keepdims=True), tiny)
        with np.errstate(divide="ignore", over="ignore"):
            return cls(poles, factors, np.finfo(float).eps / np.abs(products.sum(axis=1)))


def largest_participants(factors: Floats, labels: Sequence[StateLabel]) -> list[Participant]:
    totals = defaultdict[tuple[str, str], float](float)
    for index in np.flatnonzero(factors >= min(factors.max(), MIN_PARTICIPATION / 100)).tolist():
        totals[labels[index].device, labels[index].state] += float(factors[index])
    largest = sorted(totals.items(), key=lambda item: -item[1])[:MAX_PARTICIPANTS]
    return [
        Participant(device=device, state=state, factor=factor)
        for place, ((device, state), factor) in enumerate(largest)
        if factor >= MIN_PARTICIPATION or not place
    ]
