"""Newton's method for x = g(x) as IR, by the rules in `runtime/newton.py`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import IRBuilder, Terms
from loopwright.compose.compiler.step.linear_system import LinearSystem
from loopwright.compose.runtime.newton import (
    CLOSED,
    FAST,
    FLOOR,
    FLOOR_ROUNDING,
    FLOOR_TOLERANCE,
    MAX_ITERATIONS,
    NUDGE,
    NUDGE_FLOOR,
    ON_JUMP,
    ROUNDING,
    TOLERANCE,
)
from loopwright.compose.tracing.graph.terms import Term

# Factors are kept while no entry of the Jacobian has moved by more than this share.
SAME = 1e-9
# The entries (row, column, value) that are not zero.
SparseJacobian = Sequence[tuple[int, int, Term]]


class Newton:
    """Solves for the consecutive slots `x`, starting from their values.

    After the statements that `evaluate` writes, `g` is g(x) and `jacobian` is g'(x). With no
    `jacobian` it takes finite differences. If it `slides`, a point on a jump of g is a solution.
    """

    def __init__(
        self,
        b: IRBuilder,
        name: str,
        x: Terms,
        evaluate: Callable[[], None],
        g: Terms,
        jacobian: SparseJacobian | None,
        slides: bool,
    ) -> None:
        self._b, self._name, self._x, self._jacobian, self._slides = b, name, x, jacobian, slides
        self.system = LinearSystem(b, name, len(x))

        def slots(part: str, count: int = len(x)) -> Terms:
            return b.vector(f"{name}_{part}", count)

        # g where it was last evaluated, g at the iterate, and each element's scale of error.
        self._g, self._value, self._scale = map(slots, ("image", "value", "scale"))
        # Where the last whole step began, that step, and the vector that projects onto it.
        self._origin, self._step, self._direction = map(slots, ("origin", "stride", "direction"))
        self._size, self._going, self._error, self._previous, self._iteration = slots("progress", 5)
        # The bracket, and the next step's component along the last, as shares of that step.
        self._bisecting, self._left_domain, self._low, self._high, self._along = slots("bracket", 5)
        self.solved, self._own_error = slots("solved", 2)

        def write() -> None:
            evaluate()
            b.set((self._g, g))

        self._evaluate = b.define(f"{name}_evaluate", write)

    def solve(self, size: Term | float = 0.0, wanted: Term | float = 1.0) -> None:
        """Solve in the lanes where it is `wanted`. `size` is that of the numbers g is made from."""
        b = self._b
        with b.all_lanes():
            largest = b.fold("maximum", [size, *map(abs, self._x)])
            b.set((self._size, largest), (self._going, wanted))
        b.call(b.define(self._name, self._iterate))

    def change(self) -> Terms:
        """The Newton step from x, by the factors at hand."""
        b = self._b

        def write() -> None:
            b.call(self._evaluate)
            b.set((self.system.vector, [g - x for g, x in zip(self._g, self._x, strict=True)]))
            self.system.solve()

        b.call(b.define(f"{self._name}_step", write))
        return self.system.vector

    def refresh(self) -> None:
        """Factor I - g' at x."""
        self._b.call(self._evaluate)
        with self._b.all_lanes():
            self._b.set((self._value, self._g))
        self._factor()

    def _factor(self) -> None:
        write = self._differences if self._jacobian is None else self._exact
        self._b.call(self._b.define(f"{self._name}_jacobian", write))

    def _iterate(self) -> None:
        b, f, slack = self._b, self._b.f, self._b.module.slack
        error, previous, iteration = self._error, self._previous, self._iteration
        with b.where(self._going):
            b.set(
                (previous, math.inf),
                ([iteration, self._bisecting, self.solved, *self._direction], 0.0),
            )
        with b.repeat(self._going):
            b.call(self._evaluate)
            b.set((self._value, self._g), (error, math.nan))
            with b.when((iteration > 0) & ~self._bisecting):
                b.call(b.define(f"{self._name}_change", self._change))
            with b.when(~(error <= FAST * previous) | self._bisecting):
                self._factor()
                b.call(b.define(f"{self._name}_change", self._change))
            stalled = self._is_rounding() & (previous <= error) & ~self._bisecting
            small = (self._own_error <= TOLERANCE * slack) | (error <= FLOOR_TOLERANCE * slack)
            done, change = small | stalled, self.system.vector
            b.set(
                (self._x, [f.where(done, x + d, x) for x, d in zip(self._x, change, strict=True)]),
                (self.solved, done),
                (self._going, ~done),
            )
            with b.where(self._going):
                self._next_point()

    def _is_rounding(self) -> Term:
        slack = self._b.module.slack
        return (self._own_error <= ROUNDING * slack) | (self._error <= FLOOR_ROUNDING * slack)

    def _change(self) -> None:
        """The Newton step from the factors at hand, and its size by both measures of error."""
        b, f, change = self._b, self._b.f, self.system.vector
        b.set((change, [value - x for value, x in zip(self._value, self._x, strict=True)]))
        self.system.solve()
        sizes = [f.maximum(abs(x), abs(x + d)) for x, d in zip(self._x, change, strict=True)]
        floor = FLOOR * b.fold("maximum", [*sizes, self._size]) + 1e-300
        b.set((self._scale, [size + floor for size in sizes]))
        errors = [abs(d) / scale for d, scale in zip(change, self._scale, strict=True)]
        own = [abs(d) / (size + 1e-300) for d, size in zip(change, sizes, strict=True)]
        b.set((self._error, b.fold("maximum", errors)), (self._own_error, b.fold("maximum", own)))

    def _next_point(self) -> None:
        """Take the Newton step, or bisect the last one if it overshot or left g's domain."""
        b, f, change = self._b, self._b.f, self.system.vector
        low, high, along, bisecting = self._low, self._high, self._along, self._bisecting
        undefined, share, iteration = ~(self._error < math.inf), (low + high) * 0.5, self._iteration
        b.set((along, b.dot(zip(change, self._direction, strict=True))))
        back = undefined | (along < 0)
        new_low, new_high = f.where(back, low, share), f.where(back, share, high)
        margin, target = FAST * (new_high - new_low), share + along
        inside = f.where(along < 0, target > new_low + margin, target < new_high - margin)
        stays = bisecting & (undefined | ~(self._left_domain | inside))
        closed = stays & (new_high - new_low < CLOSED * b.module.slack)
        begins = ~bisecting & (undefined | (iteration >= 2) & (along < -0.5) & ~self._is_rounding())
        is_jump = (abs(along) <= 2) | (self._previous <= ON_JUMP)
        b.set(
            (self.solved, closed & is_jump if self._slides else 0.0),
            (self._going, ~(closed | undefined & ~iteration | (iteration >= MAX_ITERATIONS))),
            (bisecting, stays | begins),
            (self._left_domain, f.where(begins, undefined, self._left_domain)),
            (low, f.where(begins, 0.0, new_low)),
            (high, f.where(begins, 1.0, new_high)),
            (iteration, iteration + 1),
        )
        with b.where(self._going & bisecting):
            line = zip(self._origin, self._step, strict=True)
            b.set((self._x, [origin + share * step for origin, step in line]))
        with b.where(self._going & ~bisecting):
            scaled = [d / scale for d, scale in zip(change, self._scale, strict=True)]
            length = b.dot(zip(scaled, scaled, strict=True))
            pairs = zip(scaled, self._scale, strict=True)
            b.set(
                (self._origin, self._x),
                (self._step, change),
                (self._previous, self._error),
                (self._direction, [u / scale / length for u, scale in pairs]),
                (self._x, [x + d for x, d in zip(self._x, change, strict=True)]),
            )

    def _finite_or_zero(self, value: Term) -> Term:
        return self._b.f.where(abs(value) < math.inf, value, 0.0)

    def _exact(self) -> None:
        b, system = self._b, self.system
        entries = {(i, i): b.f.term(1.0) for i in range(system.size)}
        for i, j, derivative in self._jacobian or ():
            entries[i, j] = (i == j) - self._finite_or_zero(derivative)
        new, old = (b.vector(f"{self._name}_{age}", len(entries)) for age in ("new", "old"))
        b.set((new, list(entries.values())))
        moved = b.any(abs(n - o) > SAME * abs(n) for n, o in zip(new, old, strict=True))
        never_factored = ~system.entry(0, 0)
        with b.when(moved | never_factored):
            system.clear()
            b.set((old, new), ([system.entry(*place) for place in entries], new))
            system.factor()

    def _differences(self) -> None:
        """Factor I - g' from one-sided differences. Of the two, the smaller crosses no jump."""
        b, f, system = self._b, self._b.f, self.system
        kept, nudge, floor = b.vector(f"{self._name}_nudge", 3)
        size = b.fold("maximum", [self._size, *map(abs, self._x)])
        b.set((floor, NUDGE_FLOOR * f.where(size, size, 1e3)))
        with b.each(0, system.size) as column:
            x = b.item(ir.MEMORY, column + b.slot_of(self._x[0]))
            b.set((kept, x), (nudge, NUDGE * (abs(x) + floor)))
            for side in (1.0, -1.0):
                b.set((x, kept + side * nudge))
                b.call(self._evaluate)
                with b.each(0, system.size) as row:
                    moved = b.item(ir.MEMORY, row + b.slot_of(self._g[0]))
                    value = b.item(ir.MEMORY, row + b.slot_of(self._value[0]))
                    new, entry = (moved - value) / (side * nudge), system.entry(row, column)
                    if side < 0:
                        is_better = (abs(new) < abs(entry)) | ~entry.equals(entry)
                        smaller = f.where(is_better, new, entry)
                        new = b.count(row).equals(b.count(column)) - self._finite_or_zero(smaller)
                    b.set((entry, new))
            b.set((x, kept))
        system.factor()
