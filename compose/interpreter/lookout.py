"""What happens to the crossings inside a step, by the rules in `runtime/events.py`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from loopwright.compose.interpreter.crossings import Crossings
from loopwright.compose.runtime.events import (
    APPROACH,
    CUT_SPACING,
    FOURTH_DIFFERENCE,
    FREE,
    HEAD_START,
    MAX_CUTS,
    MAX_SPANS,
    MIN_CUT,
    NUDGE,
    RATE_ROUNDING,
    REARM,
    SLIDING,
    SLIVER,
    SMOOTH,
    SWITCH,
    is_bent,
    is_in_doubt,
)
from loopwright.compose.runtime.faults import BlockFault
from loopwright.compose.runtime.tableaux import TABLEAUX
from loopwright.compose.support.arrays import Array, Mask

# Gives the state at the stop, from the start, the stop, the middle of the sub-step and the state.
Flow = Callable[[float, float, float, Array], Array]
# A `Flow` with its error checked, which is also given the first rate. It may end before the stop,
# so it gives the time too.
CheckedFlow = Callable[[float, float, float, Array, Array], tuple[float, Array]]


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
    """Lets a piece stand, or takes it again, shorter."""

    def __init__(
        self, crossings: Crossings, solver: str, flow: Flow, checked: CheckedFlow, dt: float
    ) -> None:
        self._crossings, self._flow, self._checked, self._dt = crossings, flow, checked, dt
        self._tableau = tableau = TABLEAUX[solver]
        self._retries = tableau.implicit and not tableau.embedded
        self.restart()

    def restart(self) -> None:
        """At the start of a sub-step, and after an event: a piece may reach any distance again."""
        self._reach, self._cuts = math.inf, 0

    def next_piece(self, now: float, stop: float, x: Array, before: Array) -> tuple[Piece, float]:
        """A step that stands, and `stop`, which error control may move nearer."""
        crossings = self._crossings
        armed, rates = (before > 0) & (crossings.touching == FREE), crossings.state_rates(now, x)
        if self._tableau.embedded and rates[x == 0].any():
            # The first rates are those on the side to which the states at exactly 0 are going.
            x = np.where(x == 0, HEAD_START * rates, x)
            rates = crossings.state_rates(now, x)
        below = (before < 0) & ((crossings.touching == FREE) | (crossings.touching == SWITCH))
        sides, straight, searched = 1.0 * armed - below, False, False
        while True:
            goal = min(stop, now + self._reach)
            flow = None if straight else self._flow
            piece = Piece(flow, crossings.middle, now, x, rates, before, sides, goal, x, before)
            if straight:
                piece.end = piece.state_at(goal)
            solved = straight or self._take(piece)
            piece.after, length = crossings.values(piece.stop, piece.end), piece.stop - now
            if straight:
                break
            tangent = self._tangent(now, x, rates, before, length)
            if solved and not piece.any_watched(is_bent, before, tangent, piece.after):
                break
            if not solved or self._straddles(piece):
                self._cuts += 1
                straight = length <= SLIVER * self._dt or self._cuts > MAX_CUTS
                self._reach = length if straight else _rounded(length * self._cut(piece, tangent))
            elif not searched and (found := self._search(piece, tangent)) < piece.stop:
                self._reach, searched = found - now, True
            else:
                break
        self._reach *= 2
        return piece, piece.stop if piece.stop < goal else stop

    def find_sliding(self, now: float, x: Array, piece: Piece, fired: Mask) -> None:
        """After an event in a sliver, mark the crossings that both sides push back to zero."""
        crossings = self._crossings
        values, reach = crossings.values(now, x), REARM * self._dt
        # One that was already on its way down must still fire.
        slides = fired | fired[crossings.twins] & (crossings.twins >= 0)
        slides |= (values > 0) & (values < crossings.previous / 2)
        sides = []
        for h in (reach, -reach):
            sides.append(crossings.values(now + h, x + h * piece.rates, False))
            slides &= sides[-1] * crossings.rates(now + h, x + h * piece.rates)[0] < 0
        slides &= sides[0] * sides[1] < 0
        crossings.touching[slides], crossings.previous[slides] = SLIDING, values[slides]

    def end_sliding(self, now: float, x: Array, values: Array) -> None:
        """Free the sliding crossings that move away from zero, or have jumped away."""
        crossings = self._crossings
        if (sliding := crossings.touching == SLIDING).any():
            rates = crossings.rates(now, x)[0]
            jumped = abs(values) > abs(crossings.previous) + self._dt * abs(rates)
            left = sliding & ((values * rates > 0) | jumped)
            crossings.touching[left], crossings.previous[left] = FREE, crossings.stay_armed[left]

    def _take(self, piece: Piece) -> bool:
        """Take its step. False if the implicit solver fails, and a shorter one may be tried."""
        try:
            piece.stop, piece.end = self._checked(
                piece.start, piece.stop, piece.middle, piece.first, piece.rates
            )
        except BlockFault:
            if self._retries and self._cuts < MAX_CUTS and piece.armed.any():
                return False
            raise
        return True

    def _straddles(self, piece: Piece) -> bool:
        """Whether the rates jump on the way to the first stage that is past an armed crossing."""
        try:
            for t, x in self._stages(piece) if piece.first.size else ():
                if (piece.armed & (self._crossings.values(t, x, False) <= 0)).any():
                    return self._is_rough(piece, t, x)
        except BlockFault:  # only a trial point is outside the block's domain
            pass
        return False

    def _cut(self, piece: Piece, tangent: Array) -> float:
        """The share of a piece that straddles which is tried next."""
        falls = piece.armed & (tangent <= 0)
        if not falls.any():
            return 0.5
        first = float((piece.before[falls] / (piece.before - tangent)[falls]).min())
        return max(APPROACH * first, MIN_CUT)

    def _search(self, piece: Piece, tangent: Array) -> float:
        """The end of the first span that holds a crossing, or else that of the piece."""
        if not piece.any_watched(is_in_doubt, piece.before, tangent, piece.after):
            return piece.stop
        clear, x, rates, values = piece.start, piece.first, piece.rates, piece.before
        far, doubted = (clear + piece.stop) / 2, piece.stop
        try:
            for _ in range(MAX_SPANS):
                tangent = self._tangent(clear, x, rates, values, far - clear)
                ends = self._crossings.values(far, there := piece.state_at(far), False)
                in_doubt = piece.any_watched(is_in_doubt, values, tangent, ends)
                if in_doubt and far - clear > REARM * self._dt:
                    far, doubted = (clear + far) / 2, far
                elif far >= piece.stop or piece.any_watched(lambda end: end <= 0, ends):
                    return far
                else:
                    clear, x, rates, values = (
                        far,
                        there,
                        self._crossings.state_rates(far, there),
                        ends,
                    )
                    far = doubted if doubted > clear else piece.stop
        except BlockFault:  # as above
            pass
        return piece.stop

    def _tangent(self, t: float, x: Array, rates: Array, values: Array, length: float) -> Array:
        h = NUDGE * length
        return values + (self._crossings.values(t + h, x + h * rates, False) - values) / NUDGE

    def _stages(self, piece: Piece) -> Iterator[tuple[float, Array]]:
        """The times and the points of the stages after the first."""
        tableau, h, rates = self._tableau, piece.stop - piece.start, [piece.rates]
        if tableau.implicit:
            # Its last stage is the end, which may stick on a jump of the rates, just short of it.
            yield piece.stop, piece.end
            reach = REARM * self._dt
            yield (
                piece.stop + reach,
                piece.end + reach * self._crossings.state_rates(piece.stop, piece.end),
            )
            return
        for share, row in zip(tableau.c[1:], tableau.a[1:], strict=True):
            point = piece.first + h * np.dot(row, rates)
            yield piece.start + share * h, point
            rates.append(self._crossings.state_rates(piece.start + share * h, point))

    def _is_rough(self, piece: Piece, t: float, x: Array) -> bool:
        """Whether the rates fail to be smooth on the line from the piece's start to a point."""
        back_t, back_x = piece.start - t, piece.first - x
        line = (
            self._crossings.state_rates(t + share * back_t, x + share * back_x)
            for share in (0.75, 0.5, 0.25, 0)
        )
        rates = np.array([piece.rates, *line])
        rounding = RATE_ROUNDING * (abs(rates[0]) + abs(x) / self._dt)
        allowed = SMOOTH * abs(np.diff(rates, axis=0)).sum(axis=0) + rounding
        return bool((abs(np.dot(FOURTH_DIFFERENCE, rates)) > allowed).any())


def _rounded(length: float) -> float:
    return math.exp(CUT_SPACING * math.floor(math.log(length) / CUT_SPACING))
