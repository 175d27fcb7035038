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
    the states become NaN. If `differentiable`, the stages are written for reverse mode.
    """

    def __init__(
        self, b: IRBuilder, kernels: Kernels, tableau: Tableau, differentiable: bool
    ) -> None:
        self._b, self._kernels, self.tableau = b, kernels, tableau
        self._differentiable = differentiable
        self.now, self.stop, self.t = b.variable("now"), b.variable("stop"), b.f.load(T)
        self.start = b.vector("start", len(kernels.x))

    def begin(self) -> None:
        self._b.set((self.t, self.now))
        if not self.tableau.implicit:
            self._kernels.find_rates()

    def advance(self) -> None:
        self._b.call(self._b.define("advance", self._advance))

    def _advance(self) -> None:
        if self._kernels.x and self.tableau.implicit:
            self._implicit()
        elif self._kernels.x:
            self._explicit()
        self._b.set((self.t, self.stop))

    def _explicit(self) -> None:
        """No stage's rate is kept: it is added at once to a running sum for each later row."""
        b, f, tableau, kernels = self._b, self._b.f, self.tableau, self._kernels
        x, h, rows = kernels.x, self.stop - self.now, [*tableau.a[1:], tableau.b]
        weights = {weight: b.variable("weight") for row in rows for weight in row if weight}
        b.set(*((slot, h * weight) for weight, slot in weights.items()))
        # If fused, the rates are written inline in each stage, whose point alternates between two
        # buffers. Otherwise each point goes into `x`, and the rates are a call.
        fused = not self._differentiable and b.module.lanes == 1 and kernels.can_fuse_rates()
        points = [b.vector("point", len(x)) for _ in range(2)] if fused else [x, x]
        rates, sums = kernels.rates, dict[int, Terms]()
        for stage in range(len(rows)):
            start = self.start if stage else x
            stores = [] if stage else [(self.start, x)]
            for later in range(stage, len(rows)):
                if (weight := rows[later][stage]) or later == stage:
                    base, factor = sums.get(later, start), weights.get(weight, 0.0)
                    if later == stage:
                        place = x if stage + 1 == len(rows) else points[stage % 2]
                    else:
                        place = sums[later] = sums.get(later) or b.vector("sum", len(x))
                    pairs = zip(rates, base, strict=True)
                    stores.append((place, [f.multiply_add(factor, k, y) for k, y in pairs]))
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
        """Each stage solves x = g(x) = base + weight · rates(x) by Newton's method."""
        b, tableau, kernels = self._b, self.tableau, self._kernels
        x, h = kernels.x, self.stop - self.now
        base, solution = b.vector("base", len(x)), b.vector("solution", len(x))
        weight = b.variable("weight")
        g = [y + weight * k for y, k in zip(base, kernels.rates, strict=True)]
        jacobian = kernels.rate_jacobian()
        jacobian = jacobian and [(i, j, weight * entry) for i, j, entry in jacobian]
        newton = Newton(b, "stage", x, kernels.find_rates, g, jacobian, slides=True)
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
                b.set((solution, b.select([newton.solved] * len(x), x, math.nan)))
            b.set((x, solution))
            if self._differentiable:
                self._differentiate_solution(newton, g)
            if len(changes) + 1 < len(tableau.a):
                changes.append(b.vector("change", len(x)))
                b.set((changes[-1], [(y - z) / diagonal for y, z in zip(x, base, strict=True)]))

    def _differentiate_solution(self, newton: Newton, g: Terms) -> None:
        """Give x the derivatives of the solution, by the implicit function theorem.

        One more Newton step, (I - g')⁻¹ (g - x), is zero in value but has those derivatives. So
        reverse mode need not go through the iterations.
        """
        b, system, x = self._b, newton.system, self._kernels.x
        with b.passive():
            newton.refresh()
        self._kernels.find_rates()
        residual, step = b.vector("residual", len(x)), b.vector("newton_step", len(x))
        # Only its derivatives are used, and x has none here.
        b.set((residual, g))
        reads, writes = ([*map(b.slot_of, vector)] for vector in (residual, step))

        def reverse(step_adjoint: Terms, residual_adjoint: Terms) -> None:
            b.set((system.vector, step_adjoint))
            system.solve(transposed=True)
            b.set((residual_adjoint, system.vector), (step_adjoint, 0.0))

        b.add(ir.Reversible(reverse, reads, writes, system.factors))
        b.set((x, [y + s for y, s in zip(x, step, strict=True)]))
