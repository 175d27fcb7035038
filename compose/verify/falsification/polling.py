"""Whether the blocks that act once a step stand for something in continuous time.

A relay that looks at its input each step switches late, and a smaller `dt` mends that. A counter of
steps would become another block, so for it the step may only be cut inside.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from loopwright.compose.model.equations import BoundCall, Equations
from loopwright.compose.model.flat import Model

SIZES, REPEATS = (0.1, 1.0, 10.0, 1000.0), 6


def needs_smaller_dt(models: Sequence[Model]) -> bool:
    """Whether some block polls, so that cutting the step inside is not enough."""
    nodes = [node for model in models for node in model.nodes.values()]
    polls = any(node.period is None and "update" in node.calls for node in nodes)
    return polls and allows_smaller_dt(models)


def allows_smaller_dt(models: Sequence[Model]) -> bool:
    """Whether a smaller `dt` leaves the meaning of every block as it is."""
    for model in models:
        if any(node.period is None and node.randoms for node in model.nodes.values()):
            return False
        equations = Equations(model)
        for bound in equations.of("update"):
            timed = model.nodes[bound.call.path].period is not None or "dt" in bound.call.reads
            if not timed and not _comes_to_rest(equations, bound):
                return False
    return True


def _comes_to_rest(equations: Equations, update: BoundCall) -> bool:
    """Whether an update soon changes nothing more, while what it reads stays the same."""
    model, path, random = equations.model, update.call.path, np.random.default_rng(0)
    if model.nodes[path].opaque:
        return False
    block, starts = model.blocks[path], equations.initial()
    shapes = {
        name: model.types[name].shape if name in model.types else () for name in update.sources
    }
    for size in SIZES * 3:
        values = {name: size * random.normal(size=shape)[()] for name, shape in shapes.items()}
        history = [[starts[name] for name in update.targets]]
        try:
            with np.errstate(all="ignore"):
                for _ in range(REPEATS):
                    values |= zip(update.targets, history[-1], strict=True)
                    history.append(update.apply(block, [values[name] for name in update.sources]))
        except (ArithmeticError, LookupError, ValueError):
            return False
        if not all(map(np.array_equal, *history[-2:])):
            return False
    return True
