"""Holding the traces of the user's methods to the methods themselves, at points of a run."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.compose.compiler.methods import UserTrace
from loopwright.compose.core.block import Block
from loopwright.compose.support.arrays import Array
from loopwright.compose.tracing.agreement import Evaluator, agrees
from loopwright.compose.tracing.graph.nodes import Graph

# Work is counted in rough microseconds, and not timed, so that a program checks the same points
# each time. A point costs this much to stop at,
POINT_COST = 10.0
# this much for each method that is called,
CALL_COST = 6.0
# and this much for each node that is evaluated.
NODE_COST = 0.4
# Newly compiled code may be checked for this long, which is a fraction of the time to compile it.
FIRST_ALLOWANCE = 20_000.0
# Each run adds the cost of a point, up to this.
RUN_ALLOWANCE = 40.0
# Each later `advance` of a stepped run adds this.
ADVANCE_ALLOWANCE = 2.0
# Each operation that the machine code does adds this, a few hundredths of its time. A point
# in a long run meets cold caches, and so costs several times what is counted.
OPERATION_ALLOWANCE = 5e-7
# The most points of one run.
MAX_POINTS = 64
# However large the model, the first run is checked at this many.
MIN_FIRST_POINTS = 8
# Multiples of this are spread evenly over 0..1, and fall in step with no period of a model.
GOLDEN = (math.sqrt(5) - 1) / 2
# Export and proofs have no run, and check this many scattered points.
SCATTERED_POINTS = 32


class Audit:
    """Compares some traces of one graph with their methods."""

    def __init__(self, graph: Graph, traces: Sequence[UserTrace]) -> None:
        self._graph, self._traces = graph, traces
        roots = [node for trace in traces for node in (*trace.inputs, *trace.results)]
        self._evaluate = Evaluator(graph, roots)
        self.cost = POINT_COST + CALL_COST * len(traces) + NODE_COST * self._evaluate.size

    def failures(
        self, loads: Array, blocks: Mapping[str, Block], made_up: bool = False
    ) -> list[UserTrace]:
        """The traces that differ from their methods, where the graph's leaves have these values.

        At a point that is `made_up`, only a finite result of the method counts.
        """
        failed, start = [], 0
        with np.errstate(all="ignore"):
            values = self._evaluate(loads)
            for trace in self._traces:
                middle = start + len(trace.inputs)
                inputs, start = values[start:middle], middle + len(trace.results)
                if not all(map(math.isfinite, inputs)):
                    continue
                real = _call(trace, blocks[trace.path], inputs)
                if made_up and (real is None or not all(map(math.isfinite, real))):
                    continue
                traced = values[middle:start]
                if not agrees(real, traced, self._graph, trace.results, loads):
                    failed.append(trace)
        return failed

    def first_failure(
        self, points: Iterable[tuple[Array, Mapping[str, Block]]]
    ) -> UserTrace | None:
        """A trace that differs from its method at one of some made-up points."""
        found = (trace for point in points for trace in self.failures(*point, made_up=True))
        return next(found, None) if self._traces else None


def _call(trace: UserTrace, block: Block, inputs: list[Any]) -> list[float] | None:
    """The real method's results, flat, or `None` if it raises."""
    arguments, start = list[Any](), 0
    for shape in trace.shapes:
        stop = start + math.prod(shape)
        flat = inputs[start:stop]
        arguments.append(np.array(flat, float).reshape(shape) if shape else np.float64(flat[0]))
        start = stop
    try:
        results = trace.bound.apply(block, arguments)
    except Exception:
        return [0.0] if trace.bound.call.method == "require" else None
    return [item for value in results for item in (value.flat if value.ndim else (value,))]


class Budget:
    """Chooses the steps to check, so that checks stay a small share of the work of all runs."""

    def __init__(self, point_cost: float) -> None:
        self.point_cost = point_cost
        self._credit = max(FIRST_ALLOWANCE, MIN_FIRST_POINTS * point_cost)
        self._drawn = 0

    def spend(self, cost: float) -> bool:
        """Take this from the credit, if there is enough."""
        if self._credit < cost:
            return False
        self._credit -= cost
        return True

    def stops(
        self, steps: range, operations: float, extra: float = 0.0, share: float = 1.0
    ) -> list[int]:
        """Where to check, among these steps of so many operations each. The last is their end.

        Checking at all costs `extra`, but for the first time. One of many runs takes a `share`.
        """
        self._credit += ADVANCE_ALLOWANCE if steps.start else min(RUN_ALLOWANCE, self.point_cost)
        self._credit += OPERATION_ALLOWANCE * operations * len(steps)
        extra = extra if self._drawn else 0.0
        most = min(len(steps), MAX_POINTS, max(2, int(share * MAX_POINTS)))
        # Half is saved, so that the next few runs, with other parameters, are checked well too.
        count = min(int((self._credit - extra) / self.point_cost + 1) // 2, most)
        if count < 1 or self._credit < extra + self.point_cost:
            return []
        self._credit -= extra + count * self.point_cost
        if count == 1:
            return [steps.stop]
        first, self._drawn = self._drawn, self._drawn + count
        parts = [index * GOLDEN % 1 for index in range(first + 1, first + count)]
        # Every fourth is drawn toward the start, where a transient may be brief.
        parts[3::4] = [part**4 for part in parts[3::4]]
        inside = (steps.start + max(1, int(part * len(steps))) for part in parts)
        return sorted({steps.stop, *inside})
