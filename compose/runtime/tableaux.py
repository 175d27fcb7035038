"""The solvers, as Butcher tableaux."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from loopwright.compose.core.ports import Signal


@dataclass(frozen=True)
class Tableau:
    """Stage i has the rate k_i = f(t + c_i h, x + h Σ_j a_ij k_j), and the step adds h Σ b_j k_j.

    A row of `a` ends before the diagonal if the method is explicit, and on it if it is implicit.
    """

    a: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]
    order: int

    @property
    def c(self) -> tuple[float, ...]:
        return tuple(map(math.fsum, self.a))

    @property
    def implicit(self) -> bool:
        return bool(self.a[0])


GAMMA = 1 - math.sqrt(0.5)
TABLEAUX = {
    "euler": Tableau(((),), (1.0,), 1),
    "heun": Tableau(((), (1.0,)), (0.5, 0.5), 2),
    "rk4": Tableau(((), (0.5,), (0.0, 0.5), (0.0, 0.0, 1.0)), (1 / 6, 1 / 3, 1 / 3, 1 / 6), 4),
    # Alexander's method, which is L-stable. Both engines take an implicit step's last stage as
    # its result, so `b` must be the last row.
    "implicit": Tableau(((GAMMA,), (1 - GAMMA, GAMMA)), (1 - GAMMA, GAMMA), 2),
}


def explicit_step(
    tableau: Tableau, rate: Callable[[Signal, Signal], Signal], t: Signal, x: Signal, h: Signal
) -> Signal:
    """x after one step of length `h` from `t`, where `rate(t, x)` gives dx/dt.

    It only adds and multiplies, so it works on arrays and on traced symbols alike.
    """
    if tableau.implicit:
        raise ValueError("an implicit tableau needs Newton's method, not an explicit step.")
    stages: list[Signal] = []

    def advanced(weights: tuple[float, ...]) -> Signal:
        terms = [(h * weight) * k for weight, k in zip(weights, stages, strict=True) if weight]
        return x + sum(terms[1:], terms[0]) if terms else x

    for row, c in zip(tableau.a, tableau.c, strict=True):
        stages.append(rate(t + c * h if c else t, advanced(row)))
    return advanced(tableau.b)
