"""One step of a tableau as IR."""

from __future__ import annotations

import math

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import IRBuilder
from loopwright.compose.compiler.kernels import Kernels
from loopwright.compose.compiler.newton import Newton
from loopwright.compose.runtime.layout import T
from loopwright.compose.runtime.tableaux import Tableau
from loopwright.compose.tracing.terms import Term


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
            self._b.set((self.start, self._kernels.x))
            self._implicit() if self.tableau.implicit else self._explicit()
        self._b.set((self.t, self.stop))

    def _explicit(self) -> None:
        """A stage's slope is used at once, or added to a running sum for a later row."""
        b, f, tableau = self._b, self._b.f, self.tableau
        x, rates, h = self._kernels.x, self._kernels.rates, self.stop - self.now
        rows = [*tableau.a[1:], tableau.b]
        sums: dict[int, list[Term]] = {}
        for stage, row in enumerate(rows):
            base = sums.get(stage, self.start)
            b.set(
                (
                    x,
                    [
                        f.multiply_add(h * row[stage], k, y)
                        for k, y in zip(rates, base, strict=True)
                    ],
                )
            )
            for later in range(stage + 1, len(rows)):
                if weight := rows[later][stage]:
                    base = sums.get(later, self.start)
                    if later not in sums:
                        sums[later] = b.vector("sum", len(x))
                    b.set(
                        (
                            sums[later],
                            [
                                f.multiply_add(h * weight, k, y)
                                for k, y in zip(rates, base, strict=True)
                            ],
                        )
                    )
            if stage + 1 < len(rows):
                b.set((self.t, self.now + h * tableau.c[stage + 1]))
                self._kernels.find_rates()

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
        with b.collecting() as reverse:
            b.set((system.vector, [b.f.load(ir.adjoint_of(slot)) for slot in writes]))
            system.solve(transposed=True)
            b.set(
                ([b.f.load(ir.adjoint_of(slot)) for slot in reads], system.vector),
                ([b.f.load(ir.adjoint_of(slot)) for slot in writes], 0.0),
            )
        b.add(ir.Reversible([], reverse, reads, writes, system.factors))
        b.set((x, [y + s for y, s in zip(x, stride, strict=True)]))
