"""Random streams, keyed by the seed and the block's path and by nothing else."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.layout import Layout
from loopwright.compose.support.arrays import Array

# The state of each generator, the last values, and the step that they are for.
Mark: TypeAlias = tuple[list[Mapping[str, Any]], Array, int]


def stream_key(seed: int, name: str) -> np.random.SeedSequence:
    digest = hashlib.blake2b(name.encode(errors="replace"), digest_size=16).digest()
    return np.random.SeedSequence([int.from_bytes(digest, "little"), seed])


class NoiseStreams:
    """The random values of a run, drawn a stretch of steps at a time."""

    def __init__(self, layout: Layout, clock: Clock, seed: int) -> None:
        self.width = layout.noise.stop - layout.noise.start
        self._streams = []
        self._generators = []
        for name in layout.randoms:
            path, _, local = name.rpartition(".")
            generator = np.random.default_rng(stream_key(seed, name))
            uniform = layout.model.nodes[path].randoms[local].uniform
            draw = generator.random if uniform else generator.standard_normal
            where = layout.where(name)
            columns = slice(where.start - layout.noise.start, where.stop - layout.noise.start)
            self._generators.append(generator.bit_generator)
            self._streams.append((draw, clock.period(path), columns))
        self._last = np.zeros(self.width)
        self._drawn_to = -1

    def mark(self) -> Mark:
        """The streams' place, for `go_back`."""
        return (
            [generator.state for generator in self._generators],
            self._last.copy(),
            self._drawn_to,
        )

    def go_back(self, mark: Mark) -> None:
        states, self._last, self._drawn_to = mark
        for generator, state in zip(self._generators, states, strict=True):
            generator.state = state

    def rows(self, first: int, last: int) -> Array:
        """The values at each step from `first` to `last`, which the next stretch may start at."""
        table = np.empty((last - first + 1 if self.width else 0, self.width))
        for draw, period, columns in self._streams:
            drawn = self._drawn_to // period
            fresh = draw((last // period - drawn, columns.stop - columns.start))
            ticks = np.arange(first, last + 1) // period - drawn
            table[:, columns] = np.vstack([self._last[columns], fresh])[ticks]
        if self.width:
            self._last, self._drawn_to = table[-1], last
        return table
