"""Derivatives of a diagram's signals: each block's Jacobian, chained along the wires."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from loopwright.compose.analysis.probe import Probe, own_names
from loopwright.compose.model.equations import BoundCall, Values
from loopwright.compose.tracing.symbols import Untraceable
from loopwright.compose.tracing.traced import Traced, trace

# The step that balances truncation against rounding in a central difference.
RELATIVE_STEP = np.finfo(float).eps ** (1 / 3)


class Jacobians:
    """The Jacobians of a diagram's methods: exact from a trace, or else by differences."""

    def __init__(self, probe: Probe) -> None:
        self.probe = probe
        self._traces: dict[BoundCall, Traced | None] = {}

    def of(self, bound: BoundCall, arguments: list[Any], columns: np.ndarray) -> np.ndarray:
        """The derivatives of a call's results by these elements of its arguments."""
        block = self.probe.model.blocks[bound.call.path]
        shapes = [np.shape(argument) for argument in arguments]
        if bound not in self._traces:
            self._traces[bound] = None
            if block.traceable:
                with contextlib.suppress(Untraceable):
                    self._traces[bound] = trace(lambda *a: (*bound.apply(block, [*a]),), *shapes)
        if traced := self._traces[bound]:
            return np.asarray(traced.jacobian(*arguments))[:, columns]

        point = np.concatenate([np.ravel(argument) for argument in arguments])
        ends = np.cumsum([np.size(argument) for argument in arguments])[:-1]

        def results(vector: np.ndarray) -> np.ndarray:
            parts = zip(np.split(vector, ends), shapes, strict=True)
            values = bound.apply(block, [part.reshape(shape)[()] for part, shape in parts])
            return np.concatenate([np.ravel(value) for value in values])

        slopes = []
        for column in columns:
            step = np.zeros_like(point)
            step[column] = RELATIVE_STEP * max(1.0, abs(point[column]))
            slopes.append((results(point + step) - results(point - step)) / (2 * step[column]))
        return np.column_stack(slopes)


class Tangents:
    """The derivative of each signal at `values` by one vector of `width` variables.

    `added` holds the derivatives put in at states and ports. At a port that is `opened`,
    what arrives along the wire goes no further, and is kept in `arriving`.
    """

    def __init__(
        self,
        jacobians: Jacobians,
        paths: Iterable[str],
        values: Values,
        width: int,
        added: Mapping[str, np.ndarray],
        opened: Collection[str],
    ) -> None:
        self._jacobians, self._probe = jacobians, jacobians.probe
        self._paths, self._values, self._width = list(paths), values, width
        self._added, self._opened = added, opened
        self._computed: dict[str, np.ndarray] = {}
        for bound in self._probe.calls("output", self._paths):
            self._computed |= self._chain(bound)

    def arriving(self, port: str) -> np.ndarray:
        drivers = self._probe.model.drivers
        if port in drivers:
            return self.at(drivers[port])
        if port in self._computed:
            return self._computed[port]
        kind = self._probe.model.types.get(port)
        return np.zeros((math.prod(kind.shape) if kind else 1, self._width))

    def at(self, port: str) -> np.ndarray:
        arriving = self.arriving(port)
        kept = np.zeros_like(arriving) if port in self._opened else arriving
        return kept + self._added.get(port, 0.0)

    def of(self, method: str) -> dict[str, np.ndarray]:
        """The derivatives of what `derivative` or `update` gives, by state."""
        results: dict[str, np.ndarray] = {}
        for bound in self._probe.calls(method, self._paths):
            results |= self._chain(bound)
        return results

    def stack(self, rows: Iterable[np.ndarray]) -> np.ndarray:
        return np.vstack([np.zeros((0, self._width)), *rows])

    def _chain(self, bound: BoundCall) -> dict[str, np.ndarray]:
        inner = self.stack(map(self.at, own_names(bound)))
        sizes = [math.prod(shape) for shape in bound.shapes]
        moving = np.flatnonzero(inner.any(axis=1))
        outer = np.zeros((sum(sizes), 0))
        if moving.size:
            arguments = self._probe.arguments(bound, self._values)
            outer = self._jacobians.of(bound, arguments, moving)
        if not np.isfinite(outer).all():
            raise self._probe.refuse(
                f"`{bound.call.method}` of {bound.call.path} has no finite slope at this point. "
                "Choose other values for the states or inputs."
            )
        parts = np.split(outer @ inner[moving], np.cumsum(sizes)[:-1])
        return dict(zip(bound.targets, parts, strict=True))
