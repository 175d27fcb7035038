"""The stages of an implicit pair as IR: Newton's method with one Jacobian for a whole step."""

from __future__ import annotations

import math

from loopwright.compose.compiler.builder import IRBuilder, Terms
from loopwright.compose.compiler.step.newton import Newton
from loopwright.compose.tracing.graph.terms import Term

# A solve ends when the error that is left is under this share of what a step may make.
SHARE = 0.02
# It gives up after this many iterations.
MAX_ITERATIONS = 7
# Or when an iteration leaves more than this share of the error.
MAX_CONTRACTION = 0.5
# Until it has measured its own rate of convergence, it takes the last one, but at least this.
MIN_CONTRACTION = 0.01
# The most searches for the point on a jump.
MAX_SEARCHES = 8
# Each ends at the latest when its bracket is this share of what it was.
CLOSED = 1e-14


class SimplifiedNewton:
    """Solves `newton`'s equation for `x`, to well within the errors that are `allowed`.

    After `solve`, `failed` marks the lanes that have no solution, and `slid` those where the plain
    iteration did not settle. After `begin`, `outgrown` marks those where the step is too long for
    a mode that grows.
    """

    def __init__(self, b: IRBuilder, newton: Newton, x: Terms, allowed: Terms) -> None:
        self._b, self._newton, self._x, self._allowed = b, newton, x, allowed
        self.failed, self.slid, self.outgrown, self._contraction = b.vector("simplified", 4)

    def begin(self) -> None:
        """Factor at x, for all stages of a step."""
        self._b.set((self._contraction, 1.0))
        self._newton.refresh()
        self._b.set((self.outgrown, self._newton.system.determinant_sign() < 0))

    def solve(self) -> None:
        b = self._b
        b.call(b.define("simplified_newton", self._iterate))
        with b.when(self.slid):
            b.call(b.define("slide", self._slide))

    def _size(self, change: Terms) -> Term:
        return self._b.total(map(self._b.f.divide, map(abs, change), self._allowed))

    def _iterate(self) -> None:
        b, f, x, contraction = self._b, self._b.f, self._x, self._contraction
        going, error, previous, iteration = b.vector("iteration", 4)
        b.set((going, 1.0), (iteration, 0.0))
        with b.repeat(going):
            change = self._newton.change()
            b.set((x, [y + d for y, d in zip(x, change, strict=True)]))
            b.set((error, self._size(change)))
            measured = f.maximum(error / (previous + 1e-300), MIN_CONTRACTION)
            b.set((contraction, f.where(iteration, measured, contraction)))
            converged = error * contraction <= SHARE * (1 - contraction)
            done = (converged | (error <= SHARE**2)) & (error < math.inf)
            quick = (iteration < MAX_ITERATIONS) & (~iteration | (contraction < MAX_CONTRACTION))
            b.set(
                ([self.failed, self.slid], ~done),
                (going, ~done & quick),
                (previous, error),
                (iteration, iteration + 1),
            )

    def _slide(self) -> None:
        """Filippov's solution, for an iteration that hops to and fro across a jump of the rates.

        The Newton steps from the two sides of the jump give the ends of a line through it. Where
        that line meets the jump is the next estimate.
        """
        b, x = self._b, self._x
        near, far, last = (b.vector(name, len(x)) for name in ("near", "far", "estimate"))
        going, searches = b.vector("searches", 2)
        change = self._newton.change()
        b.set(
            (near + last, x + x),
            (far, [y + d for y, d in zip(x, change, strict=True)]),
            (going, self.failed),
            (searches, 0.0),
        )
        with b.repeat(going):
            brackets = self._bisect(near, far)
            moved = self._size([y - z for y, z in zip(x, last, strict=True)])
            done = brackets & (searches > 0) & (moved <= 2 * SHARE * len(x))
            b.set(
                (self.failed, ~done),
                (going, brackets & ~done & (searches < MAX_SEARCHES)),
                (last, x),
                (searches, searches + 1),
            )

    def _bisect(self, near: Terms, far: Terms) -> Term:
        """Put x where the Newton step turns round on this line, and give whether it does.

        `far` and `near` then become the points to which the steps from just before and after lead.
        """
        b, f, x = self._b, self._b.f, self._x
        origin, line, weights = (b.vector(name, len(x)) for name in ("origin", "line", "weights"))
        low, high, least, onward = b.vector("bisection", 4)
        b.set((origin, near), (line, [y - z for y, z in zip(far, near, strict=True)]))
        b.set(
            (weights, [d / most / most for d, most in zip(line, self._allowed, strict=True)]),
            (least, f.maximum(f.minimum(SHARE / self._size(line), 1e-3), CLOSED)),
            (low, 0.0),
            (high, 1.0),
        )
        with b.repeat(high - low > least):
            share = (low + high) * 0.5
            b.set((x, [y + share * d for y, d in zip(origin, line, strict=True)]))
            change = self._newton.change()
            b.set((onward, b.dot(zip(change, weights, strict=True)) > 0))
            target = [y + d for y, d in zip(x, change, strict=True)]
            b.set(
                (far, b.select([onward] * len(x), target, far)),
                (near, b.select([onward] * len(x), near, target)),
                (low, f.where(onward, share, low)),
                (high, f.where(onward, high, share)),
            )
        return (low > 0) & (high < 1)
