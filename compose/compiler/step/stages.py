"""One step of a tableau as IR."""

from __future__ import annotations

import math

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import IRBuilder, Terms
from loopwright.compose.compiler.step.kernels import Kernels
from loopwright.compose.compiler.step.newton import Newton
from loopwright.compose.runtime.layout import T
from loopwright.compose.runtime.tableaux import Tableau
from loopwright.compose.tracing.graph.terms import Term


class Stages:
    """`advance` takes the states from the time `now` to `stop`, and leaves them in `start` too.

    It needs `begin` first, or the same rates from elsewhere. If an implicit stage has no solution,
    the states become NaN. With `slopes`, the stages are written so that an adjoint can follow them.
    """

    def __init__(self, b: IRBuilder, kernels: Kernels, tableau: Tableau, slopes: bool) -> None:
        self._b, self._kernels, self.tableau, self._slopes = b, kernels, tableau, slopes
        self.now, self.stop, self.t = b.variable("now"), b.variable("stop"), b.f.load(T)
        self.start = b.vector("start", len(kernels.x))

    def begin(self) -> None:
        self._b.set((self.t, self.now))
        if not self.tableau.implicit:
            self._kernels.find_rates()

    def advance(self) -> None:
        self._b.call(self._b.define("advance", self._advance))

    def _advance(self) -> None:
        if self._kernels.x:
            self._implicit() if self.tableau.implicit else self._explicit()
        self._b.set((self.t, self.stop))

    def _explicit(self) -> None:
        """A stage's slope is used at once, and added to a running sum for each later row."""
        b, f, tableau, kernels = self._b, self._b.f, self.tableau, self._kernels
        x, h, rows = kernels.x, self.stop - self.now, [*tableau.a[1:], tableau.b]
        weights = {weight: b.variable("weight") for row in rows for weight in row if weight}
        b.set(*((slot, h * weight) for weight, slot in weights.items()))
        # Fused, the inner stages take turns at two other places, and their rates are not stored.
        fused = not self._slopes and b.module.lanes == 1 and kernels.can_fuse_rates()
        points = [b.vector("point", len(x)) for _ in range(2)] if fused else [x, x]
        rates, sums = kernels.rates, dict[int, Terms]()
        for stage in range(len(rows)):
            start = self.start if stage else x
            stores = [] if stage else [(self.start, x)]
            for later in range(stage, len(rows)):
                if (weight := rows[later][stage]) or later == stage:
                    base, reach = sums.get(later, start), weights.get(weight, 0.0)
                    if later == stage:
                        place = x if stage + 1 == len(rows) else points[stage % 2]
                    else:
                        place = sums[later] = sums.get(later) or b.vector("sum", len(x))
                    stores.append(
                        (
                            place,
                            [f.multiply_add(reach, k, y) for k, y in zip(rates, base, strict=True)],
                        )
                    )
            if fused:
                b.set(*stores)
            else:
                # One by one, with the states last, so that none needs a spare copy.
                for store in sorted(stores, key=lambda store: store[0] is x):
                    b.set(store)
            if stage + 1 < len(rows):
                b.set((self.t, self.now + h * tableau.c[stage + 1]))
                if fused:
                    rates = kernels.rates_at(points[stage % 2])
                else:
                    kernels.find_rates()

    def _implicit(self) -> None:
        b, f, tableau, kernels = self._b, self._b.f, self.tableau, self._kernels
        x, h = kernels.x, self.stop - self.now
        base, solution, weight = (
            b.vector("base", len(x)),
            b.vector("solution", len(x)),
            b.variable("weight"),
        )
        image = [y + weight * k for y, k in zip(base, kernels.rates, strict=True)]
        slopes = kernels.rate_slopes()
        slopes = slopes and [(i, j, weight * slope) for i, j, slope in slopes]
        newton = Newton(b, "stage", x, kernels.find_rates, image, slopes, slides=True)
        changes: list[list[Term]] = []
        b.set((self.start, x))
        for share, (*row, diagonal) in zip(tableau.c, tableau.a, strict=True):
            earlier = [b.dot(zip(row, [c[i] for c in changes], strict=True)) for i in range(len(x))]
            b.set(
                (base, [y + change for y, change in zip(self.start, earlier, strict=True)]),
                (weight, h * diagonal),
                (self.t, self.now + h * share),
            )
            with b.passive():
                newton.solve()
                b.set((solution, [f.where(newton.solved, value, math.nan) for value in x]))
            b.set((x, solution))
            if self._slopes:
                self._give_slopes(newton, image)
            if len(changes) + 1 < len(tableau.a):
                changes.append(b.vector("change", len(x)))
                b.set((changes[-1], [(y - z) / diagonal for y, z in zip(x, base, strict=True)]))

    def _give_slopes(self, newton: Newton, image: list[Term]) -> None:
        """Add (I - g')⁻¹ times the change of g, which is zero but has the solution's slopes."""
        b, system, x = self._b, newton.system, self._kernels.x
        with b.passive():
            newton.refresh()
        self._kernels.find_rates()
        gap, stride = b.vector("gap", len(x)), b.vector("stride", len(x))
        b.set((gap, image))
        reads, writes = ([*map(b.slot_of, vector)] for vector in (gap, stride))

        def reverse(by_stride: Terms, by_gap: Terms) -> None:
            b.set((system.vector, by_stride))
            system.solve(transposed=True)
            b.set((by_gap, system.vector), (by_stride, 0.0))

        b.add(ir.Reversible(reverse, reads, writes, system.factors))
        b.set((x, [y + s for y, s in zip(x, stride, strict=True)]))
