"""Seeded randomness, with a stream of its own for each bus and purpose."""

from collections.abc import Sequence
from hashlib import sha256

import numpy as np

from idroop_rt.common.arrays import Floats
from idroop_rt.common.buses import Bus

_BLOCK_STEPS = 256


def random_stream(seed: int, purpose: str, bus: Bus) -> np.random.Generator:
    """Keyed by the bus's label, not its position, so that adding a bus changes no other stream."""
    label = int.from_bytes(sha256(f"{purpose}/{bus}".encode()).digest()[:16])
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence([seed, label])))


class WhiteNoise:
    """One normal draw for each bus at each step."""

    def __init__(self, seed: int, purpose: str) -> None:
        self._seed, self._purpose = seed, purpose
        self._buses: list[Bus] = []
        self._streams: list[tuple[np.random.Generator, float]] = []
        self._block = np.zeros((_BLOCK_STEPS, 0))
        self._row = 0

    def reseed(self, seed: int) -> None:
        """Begin again, as if it had been made with this seed."""
        pairs = zip(self._buses, self._streams, strict=True)
        self._streams = [(random_stream(seed, self._purpose, bus), deviation) for bus, (_, deviation) in pairs]
        self._seed, self._block, self._row = seed, _draw_block(self._streams), 0

    def add(self, buses: Sequence[Bus], deviations: Sequence[float]) -> None:
        added = [
            (random_stream(self._seed, self._purpose, bus), deviation)
            for bus, deviation in zip(buses, deviations, strict=True)
        ]
        self._buses += buses
        self._streams += added
        self._block = np.hstack([self._block, _draw_block(added)])

    def draw(self) -> Floats:
        if self._row == _BLOCK_STEPS:
            self._block, self._row = _draw_block(self._streams), 0
        self._row += 1
        row: Floats = self._block[self._row - 1]
        return row


def _draw_block(streams: Sequence[tuple[np.random.Generator, float]]) -> Floats:
    block = np.empty((_BLOCK_STEPS, len(streams)))
    for column, (stream, deviation) in enumerate(streams):
        block[:, column] = stream.normal(0.0, deviation, _BLOCK_STEPS)
    return block
