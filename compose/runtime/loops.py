"""Working out the signals of an algebraic loop, on numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.model.equations import BoundCall, BoundLoop, Values
from loopwright.compose.runtime.faults import BlockFault, guarded
from loopwright.compose.runtime.newton import NotConvergedError, fixed_point
from loopwright.compose.support.arrays import Array

# Where Newton's method starts if the last solution leads nowhere.
OTHER_STARTS = (1.0, -1.0)


def run_loop(
    loop: BoundLoop,
    blocks: Mapping[str, Block],
    arguments: list[Any],
    guess: Array,
    due: Callable[[str], bool],
) -> list[Any]:
    """`solve_loop` in a run, where a sampled block that is not `due` holds its outputs."""
    given = dict(zip(loop.sources, arguments, strict=True))
    holding = {member for member in loop.sampled if not due(member.call.path)}

    def invoke(bound: BoundCall, values: list[Any]) -> list[Any]:
        if bound in holding:
            return [given[target] for target in bound.targets]
        return guarded(bound, blocks, values)

    return solve_loop(loop, given, invoke, guess)


def solve_loop(
    loop: BoundLoop,
    given: Values,
    invoke: Callable[[BoundCall, list[Any]], list[Any]],
    guess: Array,
) -> list[Any]:
    """The value of each of a loop's targets, from its sources and a guess at its tears."""
    if not loop.tears:
        values = loop.sweep(given, invoke)
        return [values[target] for target in loop.targets]

    def swept(tears: Array) -> Array:
        values = loop.sweep(given | loop.unpack(tears), invoke)
        return np.concatenate([np.ravel(values[tear]) for tear in loop.tears])

    sizes = [np.max(np.abs(given[source]), initial=0.0) for source in loop.signals]
    raised = None
    for start in (guess, *(np.full(guess.size, start) for start in OTHER_STARTS)):
        try:
            tears = fixed_point(swept, start, max(sizes, default=0.0))
        except NotConvergedError:
            continue
        except BlockFault as fault:
            raised = raised or fault
            continue
        values = loop.sweep(given | loop.unpack(tears), invoke)
        return [values[target] for target in loop.targets]
    also = f" ({raised.args[0]}: {raised.args[1]})" if raised else ""
    raise BlockFault(
        loop.call.path,
        f"Newton's method finds no single solution of the algebraic loop {loop.ports}{also}. "
        "Check its signs and gains, or break it with a UnitDelay or a fast lag",
    )
