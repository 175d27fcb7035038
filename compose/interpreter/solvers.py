"""One step of a tableau, in NumPy."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from loopwright.compose.runtime.newton import fixed_point, repels
from loopwright.compose.runtime.tableaux import TABLEAUX
from loopwright.compose.support.arrays import Array

# Gives dx/dt from the time, the middle of the sub-step and the state.
Rates = Callable[[float, float, Array], Array]


def step(
    solver: str, rates: Rates, t: float, t_mid: float, x: Array, h: float, first_rate: Array | None
) -> Array:
    """The state one step of size `h` later. `first_rate` is the rate at `x`, if that is known."""
    method = _implicit_step if TABLEAUX[solver].implicit else _explicit_step
    return method(solver, rates, t, t_mid, x, h, first_rate)[0]


def pair_step(
    solver: str, rates: Rates, t: float, t_mid: float, x: Array, h: float, first_rate: Array
) -> tuple[Array, Array, Array]:
    """`step` for a pair, with the estimate of its error and the rate of its last stage."""
    tableau = TABLEAUX[solver]
    if not tableau.implicit:
        after, stage_rates = _explicit_step(solver, rates, t, t_mid, x, h, first_rate)
        return after, h * np.dot(tableau.error, stage_rates), stage_rates[-1]
    after, changes = _implicit_step(solver, rates, t, t_mid, x, h, first_rate)
    outgrown = repels(lambda trial: tableau.a[-1][-1] * h * rates(t, t_mid, trial), x)
    return after, np.where(outgrown, np.inf, np.dot(tableau.error, changes)), changes[-1] / h


def _explicit_step(
    solver: str, rates: Rates, t: float, t_mid: float, x: Array, h: float, first_rate: Array | None
) -> tuple[Array, list[Array]]:
    """The result, and each stage's rate."""
    stage_rates = [rates(t, t_mid, x) if first_rate is None else first_rate]
    stages, weights = _scaled(solver, h)
    for elapsed, factors in stages:
        point = x
        for earlier, factor in factors:
            point = point + factor * stage_rates[earlier]
        stage_rates.append(rates(t + elapsed, t_mid, point))
    return x + weights.dot(stage_rates), stage_rates


@functools.lru_cache(maxsize=64)
def _scaled(solver: str, h: float) -> tuple[list[tuple[float, list[tuple[int, Array]]]], Array]:
    """A method's coefficients times `h`. NumPy multiplies by an array faster than by a float."""
    tableau = TABLEAUX[solver]
    stages = [
        (share * h, [(j, np.array(a * h)) for j, a in enumerate(row) if a])
        for share, row in zip(tableau.c[1:], tableau.a[1:], strict=True)
    ]
    return stages, h * np.array(tableau.b)


def _implicit_step(
    solver: str, rates: Rates, t: float, t_mid: float, x: Array, h: float, first_rate: Array | None
) -> tuple[Array, list[Array]]:
    """The last stage, which is the result, and `h` times each stage's rate."""
    tableau, point = TABLEAUX[solver], x
    changes = []
    if tableau.starts_with_rates:
        changes.append(h * (rates(t, t_mid, x) if first_rate is None else first_rate))

    def solved(t: float, base: Array, weight: float) -> Array:
        return fixed_point(lambda trial: base + weight * rates(t, t_mid, trial), point, slides=True)

    for share, (*row, diagonal) in [*zip(tableau.c, tableau.a, strict=True)][len(changes) :]:
        base = x + sum(a * change for a, change in zip(row, changes, strict=True))
        point = solved(t + share * h, base, diagonal * h)
        # Recovering the rate from the solution is stable for stiff equations.
        changes.append((point - base) / diagonal)
    return point, changes
