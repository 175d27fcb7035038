"""The next jump of a model's sources, for a run that has no end."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from loopwright.compose.compiler.builder import IRBuilder, Terms
from loopwright.compose.compiler.c.parameters import ParameterRoles
from loopwright.compose.core.block import Block
from loopwright.compose.errors import DiagramError
from loopwright.compose.runtime.clock import MAX_STEPS, SAME_INSTANT
from loopwright.compose.tracing.graph.terms import Term

# If longer runs add more jumps than this, the jumps are taken to go on for ever.
MAX_LISTED = 20_000
# The most jumps in one period of a cycle that is looked for.
MAX_IN_A_CYCLE = 256
# From this many jumps, a binary search is shorter than a test of each.
MIN_SEARCHED = 8


@dataclass(frozen=True)
class Jumps:
    """Times that come `once`, and those of a `cycle` that comes again after each `period`."""

    once: Terms
    in_order: bool
    cycle: tuple[float, ...] = ()
    period: float = math.inf

    def first_after(self, b: IRBuilder, time: Term) -> Term:
        f = b.f
        later = [_first(b, self.once, self.in_order, time)]
        for start in self.cycle:
            turns = f.maximum(f.floor((time - start) / self.period) + 1, 0.0)
            later.append(start + turns * self.period)
        return b.fold("minimum", later)


def _first(b: IRBuilder, times: Terms, in_order: bool, time: Term) -> Term:
    f = b.f
    if not in_order or len(times) < MIN_SEARCHED:
        return b.fold("minimum", [math.inf, *(f.where(t > time, t, math.inf) for t in times)])
    array = Term(b.graph, b.graph.array([t.node for t in times]))
    found = f.gather(array, f.search(array, time))
    return f.where(found > time, found, math.inf)


def jumps_of(b: IRBuilder, roles: ParameterRoles, path: str, block: Block, dt: float) -> Jumps:
    """Ask a block for ever longer runs, until its list stops growing or shows a cycle."""
    horizon, first = dt, len(_listed(block, dt))
    while (times := _listed(block, horizon)).size <= first + MAX_LISTED:
        if horizon >= MAX_STEPS * dt:
            terms = roles.follow(path, "when it jumps", functools.partial(_listed, t_end=horizon))
            return Jumps(terms, bool(np.all(np.diff(times) >= 0)))
        horizon *= 4
    tolerance = SAME_INSTANT * dt + 1e-14 * horizon
    times = np.sort(times[times <= horizon])
    times = times[np.diff(times, prepend=-math.inf) > tolerance]
    # Find the shortest cycle: `count` jumps whose gaps repeat through the later half of the list.
    for count in range(1, min(MAX_IN_A_CYCLE, len(times) // 4) + 1):
        gaps = times[count:] - times[:-count]
        start = 1 + np.flatnonzero(abs(gaps - gaps[-1]) > tolerance).max(initial=-1)
        if start < len(times) // 2:
            turns = (len(times) - 1 - start) // count
            period = float(times[start + turns * count] - times[start]) / turns
            roles.hold(path, "jumps that repeat", functools.partial(_listed, t_end=horizon))
            once = [*map(b.f.term, times[:start])]
            return Jumps(once, True, tuple(times[start : start + count].tolist()), period)
    raise DiagramError(
        f"{path} cannot be exported: its `jumps` go on without end, and do not repeat. Let them "
        "stop at some time, or make its signal an input."
    )


def _listed(block: Block, t_end: float) -> np.ndarray:
    times = block.jumps(t_end)
    return np.ravel(times if isinstance(times, np.ndarray) else np.array(list(times)))
