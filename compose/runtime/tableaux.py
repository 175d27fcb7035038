"""The solvers, as Butcher tableaux."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from loopwright.compose.core.ports import Signal


@dataclass(frozen=True)
class Tableau:
    """Stage i has the rate k_i = f(t + c_i h, x + h Σ_j a_ij k_j), and the step adds h Σ b_j k_j.

    A row of `a` ends before the diagonal if its stage is explicit, and on it if it is implicit.
    A pair also has the weights of an `embedded` solution, whose order is one less.
    """

    a: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]
    order: int
    embedded: tuple[float, ...] = ()

    @property
    def c(self) -> tuple[float, ...]:
        return tuple(map(math.fsum, self.a))

    @property
    def implicit(self) -> bool:
        return len(self.a[-1]) == len(self.a)

    @property
    def starts_with_rates(self) -> bool:
        """Whether the first stage is the rate at the start of the step."""
        return not self.a[0]

    @property
    def error(self) -> tuple[float, ...]:
        """For a pair, the weights that estimate the error of a step."""
        return tuple(b - other for b, other in zip(self.b, self.embedded, strict=False))


GAMMA = 1 - math.sqrt(0.5)
DOPRI_RESULT = (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)
ESDIRK_RESULT = (82889 / 524892, 0.0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4)
TABLEAUX = {
    "euler": Tableau(((),), (1.0,), 1),
    "heun": Tableau(((), (1.0,)), (0.5, 0.5), 2),
    "rk4": Tableau(((), (0.5,), (0.0, 0.5), (0.0, 0.0, 1.0)), (1 / 6, 1 / 3, 1 / 3, 1 / 6), 4),
    # Alexander's method, which is L-stable. Both engines take an implicit step's last stage as
    # its result, so `b` must be the last row.
    "implicit": Tableau(((GAMMA,), (1 - GAMMA, GAMMA)), (1 - GAMMA, GAMMA), 2),
    # Dormand and Prince's 5(4) pair.
    "dopri5": Tableau(
        (
            (),
            (1 / 5,),
            (3 / 40, 9 / 40),
            (44 / 45, -56 / 15, 32 / 9),
            (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
            (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
            DOPRI_RESULT,
        ),
        (*DOPRI_RESULT, 0.0),
        5,
        (5179 / 57600, 0.0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40),
    ),
    # Kennedy and Carpenter's ESDIRK4(3)6L[2]SA. It is L-stable, and its stages are of order 2.
    "esdirk4": Tableau(
        (
            (),
            (1 / 4, 1 / 4),
            (8611 / 62500, -1743 / 31250, 1 / 4),
            (5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4),
            (
                15267082809 / 155376265600,
                -71443401 / 120774400,
                730878875 / 902184768,
                2285395 / 8070912,
                1 / 4,
            ),
            ESDIRK_RESULT,
        ),
        ESDIRK_RESULT,
        4,
        (
            4586570599 / 29645900160,
            0.0,
            178811875 / 945068544,
            814220225 / 1159782912,
            -3700637 / 11593932,
            61727 / 225920,
        ),
    ),
}
# What `solver=` takes. The pairs stand in for them under `rtol`.
SOLVERS = [name for name, tableau in TABLEAUX.items() if not tableau.embedded]
EXPLICIT_PAIR, IMPLICIT_PAIR = "dopri5", "esdirk4"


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
