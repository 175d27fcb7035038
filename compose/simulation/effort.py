"""How finely one run is taken, and what to try after it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from loopwright.compose.errors import Kind, Message, SimulationError
from loopwright.compose.runtime import error_control
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.layout import Layout
from loopwright.compose.runtime.tableaux import EXPLICIT_PAIR, IMPLICIT_PAIR, TABLEAUX
from loopwright.compose.support.arrays import Array

# Halving every step of a pair takes a local tolerance about this many times smaller.
TIGHTENING = 16
# A delay is only of second order, so that a model with one gains no more than this.
TIGHTENING_WITH_DELAYS = 4
# A tighter local tolerance would ask for less than rounding.
MIN_TOLERANCE = 1e-15
# With more states, the dense matrix of the implicit pair is not tried unasked.
MAX_STIFF_STATES = 400
# A step of the implicit pair counts as this many toward `max_tries`, as it takes longer.
IMPLICIT_COST = 10
# But it may still try this many for each of the engine's steps.
MIN_TRIES_FOR_A_STEP = 4


@dataclass(frozen=True)
class Attempt:
    """What a run gave: its `rows`, which are NaN after its end, and its `Layout.control`."""

    rows: Array
    control: Array
    failure: SimulationError | None = None
    # Its `Layout.watch`, if it is a replay.
    watch: Array | None = None

    @property
    def tries(self) -> int:
        return int(self.control[error_control.TRIES])

    @property
    def most_parts(self) -> int:
        return int(self.control[error_control.MOST_PARTS])

    @property
    def length(self) -> int:
        """The rows before its end."""
        return int(np.isfinite(self.rows).all(axis=1).sum())

    @property
    def out_of_steps(self) -> bool:
        return self.failure is not None and Message.of(self.failure).kind is Kind.OUT_OF_STEPS

    @property
    def was_forced(self) -> bool:
        """Whether some steps were taken whatever their error."""
        return bool(self.control[error_control.FORCED])

    @property
    def broke_down(self) -> bool:
        """Whether it failed with its error out of control, so that the model may be sound."""
        return self.out_of_steps or (self.failure is not None and self.was_forced)


@dataclass(frozen=True)
class Effort:
    """A run by `solver`, with each step first cut into even `parts`.

    A pair then varies its steps to meet the local `tolerance`, and tries at most `max_tries`.
    """

    solver: str
    parts: int = 1
    tolerance: float = 0.0
    max_tries: float = 0.0
    # Whether the implicit pair may still be tried on a model that the explicit one gets through.
    may_try_implicit: bool = True
    # Whether this is such a trial. If it does no better, the explicit pair takes over again.
    is_trial: bool = False

    @staticmethod
    def controlled(solver: str, tolerance: float, max_tries: float) -> Effort:
        """The first effort by the pair that stands in for one of the user's solvers."""
        pair = IMPLICIT_PAIR if TABLEAUX[solver].implicit else EXPLICIT_PAIR
        return Effort(pair, 1, max(tolerance, MIN_TOLERANCE), max_tries)

    def after(self, attempt: Attempt, layout: Layout) -> Effort:
        """The next to try. If this one held, every step of the next is about half as long.

        The parts double as well as the tolerance shrinks, since two runs whose steps the grid
        limits would agree whatever their error. That also refines what no pair can estimate:
        delays, resting contact, and guards that pass zero and return within a step. One more
        part keeps the two runs from sharing their cuts, and so an alias or an error at one.
        """
        if self.is_trial and (attempt.was_forced or attempt.failure):
            return replace(self, solver=EXPLICIT_PAIR, is_trial=False, may_try_implicit=False)
        # Stiffness breaks the explicit pair down, and a sliding mode forces its steps.
        may_switch = (
            self.solver == EXPLICIT_PAIR and layout.x.stop - layout.x.start <= MAX_STIFF_STATES
        )
        if attempt.broke_down:
            return (
                replace(self, solver=IMPLICIT_PAIR)
                if may_switch
                else replace(self, parts=4 * self.parts)
            )
        factor = TIGHTENING_WITH_DELAYS if layout.delays else TIGHTENING
        tolerance = max(self.tolerance / factor, MIN_TOLERANCE)
        finer = replace(self, parts=2 * self.parts + 1, tolerance=tolerance)
        if attempt.was_forced and may_switch and self.may_try_implicit:
            return replace(finer, solver=IMPLICIT_PAIR, is_trial=True)
        return finer

    def write(self, memory: Array, layout: Layout, clock: Clock) -> None:
        """Set up the error control of a run that has not begun, or of each of its lanes."""
        if self.tolerance:
            control = memory[layout.control]
            control[error_control.TOLERANCE] = self.tolerance
            control[error_control.PROPOSED] = clock.dt
            spare = error_control.FREE_REJECTIONS * clock.substeps
            control[error_control.SPARE] = min(spare, error_control.MAX_FREE_REJECTIONS)
            control[error_control.MAX_TRIES] = self.max_tries
            if self.solver == IMPLICIT_PAIR:
                fewer = max(self.max_tries / IMPLICIT_COST, MIN_TRIES_FOR_A_STEP * clock.steps)
                control[error_control.MAX_TRIES] = min(fewer, self.max_tries)
