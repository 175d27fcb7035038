"""What happens to the crossings inside a step, by the rules in `runtime/events.py`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from loopwright.compose.runtime.events import (
    APPROACH,
    FOURTH_DIFFERENCE,
    MAX_SPANS,
    MIN_CUT,
    NUDGE,
    RATE_ROUNDING,
    REARM,
    SMOOTH,
    is_in_doubt,
)
from loopwright.compose.runtime.faults import BlockFault
from loopwright.compose.runtime.tableaux import TABLEAUX
from loopwright.compose.support.arrays import Array, Mask

# Gives the state at the stop, from the start, the stop, the middle of the sub-step and the state.
Flow = Callable[[float, float, float, Array], Array]


@dataclass(slots=True)
class Piece:
    """One step of the solver's `flow`, or a straight one if that is `None`.

    At `start` it has the state `first`, its `rates` and the crossings `before`. Their `sides` are 1
    if they are armed, -1 if they are watched from below, and else 0. At `stop` it has the state
    `end` and the crossings `after`.
    """

    flow: Flow | None
    middle: float
    start: float
    first: Array
    rates: Array
    before: Array
    sides: Array
    stop: float
    end: Array
    after: Array

    @property
    def straight(self) -> bool:
        return self.flow is None

    @property
    def armed(self) -> Mask:
        return self.sides > 0

    def any_watched(self, test: Callable[..., Mask], *values: Array) -> bool:
        """Whether a test holds for some watched crossing, with its values as seen from its side."""
        return bool(np.count_nonzero(self.sides * test(*[self.sides * each for each in values])))

    def state_at(self, t: float) -> Array:
        if self.flow is None:
            return self.first + (t - self.start) * self.rates
        return self.flow(self.start, t, self.middle, self.first)


class Lookout:
    """`rates` and `guards` take the time and the state. `guards` also takes `strict`."""

    def __init__(
        self,
        solver: str,
        rates: Callable[[float, Array], Array],
        guards: Callable[[float, Array, bool], Array],
        dt: float,
    ) -> None:
        self._tableau, self._rates, self._guards, self._dt = TABLEAUX[solver], rates, guards, dt

    def tangent(self, piece: Piece) -> Array:
        """Where the crossings' tangents end."""
        length = piece.stop - piece.start
        return self._tangent(piece.start, piece.first, piece.rates, piece.before, length)

    def straddles(self, piece: Piece) -> bool:
        """Whether the rates jump on the way to the first stage that is past an armed crossing."""
        try:
            for t, x in self._stages(piece) if piece.first.size else ():
                if (piece.armed & (self._guards(t, x, False) <= 0)).any():
                    return self._is_rough(piece, t, x)
        except BlockFault:  # only a trial point is outside the block's domain
            pass
        return False

    def cut(self, piece: Piece, tangent: Array) -> float:
        """The share of a piece that straddles which is tried next."""
        falls = piece.armed & (tangent <= 0)
        if not falls.any():
            return 0.5
        first = float((piece.before[falls] / (piece.before - tangent)[falls]).min())
        return max(APPROACH * first, MIN_CUT)

    def search(self, piece: Piece, tangent: Array) -> float:
        """The end of the first span that holds a crossing, or else that of the piece."""
        if not piece.any_watched(is_in_doubt, piece.before, tangent, piece.after):
            return piece.stop
        clear, x, rates, values = piece.start, piece.first, piece.rates, piece.before
        far, doubted = (clear + piece.stop) / 2, piece.stop
        try:
            for _ in range(MAX_SPANS):
                tangent = self._tangent(clear, x, rates, values, far - clear)
                ends = self._guards(far, there := piece.state_at(far), False)
                in_doubt = piece.any_watched(is_in_doubt, values, tangent, ends)
                if in_doubt and far - clear > REARM * self._dt:
                    far, doubted = (clear + far) / 2, far
                elif far >= piece.stop or piece.any_watched(lambda end: end <= 0, ends):
                    return far
                else:
                    clear, x, rates, values = far, there, self._rates(far, there), ends
                    far = doubted if doubted > clear else piece.stop
        except BlockFault:  # as above
            pass
        return piece.stop

    def _tangent(self, t: float, x: Array, rates: Array, values: Array, length: float) -> Array:
        h = NUDGE * length
        return values + (self._guards(t + h, x + h * rates, False) - values) / NUDGE

    def _stages(self, piece: Piece) -> Iterator[tuple[float, Array]]:
        """The times and the points of the stages after the first."""
        tableau, h, rates = self._tableau, piece.stop - piece.start, [piece.rates]
        if tableau.implicit:
            # Its last stage is the end, which may stick on a jump of the rates, just short of it.
            yield piece.stop, piece.end
            reach = REARM * self._dt
            yield piece.stop + reach, piece.end + reach * self._rates(piece.stop, piece.end)
            return
        for share, row in zip(tableau.c[1:], tableau.a[1:], strict=True):
            point = piece.first + h * np.dot(row, rates)
            yield piece.start + share * h, point
            rates.append(self._rates(piece.start + share * h, point))

    def _is_rough(self, piece: Piece, t: float, x: Array) -> bool:
        """Whether the rates fail to be smooth on the line from the piece's start to a point."""
        back_t, back_x = piece.start - t, piece.first - x
        line = (
            self._rates(t + share * back_t, x + share * back_x) for share in (0.75, 0.5, 0.25, 0)
        )
        rates = np.array([piece.rates, *line])
        rounding = RATE_ROUNDING * (abs(rates[0]) + abs(x) / self._dt)
        allowed = SMOOTH * abs(np.diff(rates, axis=0)).sum(axis=0) + rounding
        return bool((abs(np.dot(FOURTH_DIFFERENCE, rates)) > allowed).any())
