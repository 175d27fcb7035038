"""One step of a tableau as IR."""

from __future__ import annotations

import math
from collections.abc import Sequence

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import IRBuilder, Terms
from loopwright.compose.compiler.step.kernels import Kernels
from loopwright.compose.compiler.step.newton import Newton
from loopwright.compose.compiler.step.simplified_newton import SimplifiedNewton
from loopwright.compose.runtime.layout import T
from loopwright.compose.runtime.tableaux import Tableau
from loopwright.compose.tracing.graph.terms import Term


class Stages:
    """`advance` takes the states from the time `now` to `stop`, and leaves them in `start` too.

    It needs `begin` first, or the same rates from elsewhere. If an implicit stage has no solution,
    the states become NaN. If `differentiable`, the stages are written for reverse mode.

    A pair also gives its estimate of the `errors`. Its caller sets `tolerance` and `floors`.
    """

    def __init__(
        self, b: IRBuilder, kernels: Kernels, tableau: Tableau, differentiable: bool
    ) -> None:
        self._b, self._kernels, self.tableau = b, kernels, tableau
        self._differentiable = differentiable
        self.now, self.stop, self.t = b.variable("now"), b.variable("stop"), b.f.load(T)
        self.start = b.vector("start", len(kernels.x))
        if tableau.embedded:
            self.errors, self.floors = (b.vector(n, len(kernels.x)) for n in ("errors", "floors"))
            self.tolerance = b.variable("tolerance")
            # For an implicit pair: the rates with which it ends, less the model's own there.
            self.sliding = b.vector("sliding", len(kernels.x) * tableau.implicit)

    def allowed(self, sizes: Terms) -> Terms:
        """The error that a step of a pair may make in states of these sizes."""
        pairs = zip(sizes, self.floors, strict=True)
        return [self.tolerance * size + floor for size, floor in pairs]

    def begin(self) -> None:
        self._b.set((self.t, self.now))
        if self.tableau.starts_with_rates:
            self._kernels.find_rates()

    def advance(self) -> None:
        self._b.call(self._b.define("advance", self._advance))

    def _advance(self) -> None:
        kernels, tableau = self._kernels, self.tableau
        if kernels.x and tableau.implicit:
            self._implicit()
        elif kernels.x and (
            self._differentiable or tableau.embedded or not kernels.can_fuse_rates()
        ):
            self._explicit()
        elif kernels.x:
            self._fused()
        self._b.set((self.t, self.stop))

    def _weights(self, rows: Sequence[Sequence[float]]) -> dict[float, Term]:
        """A slot for each distinct coefficient, times the step."""
        b, h = self._b, self.stop - self.now
        slots = {weight: b.variable("weight") for row in rows for weight in row if weight}
        b.set(*((slot, h * weight) for weight, slot in slots.items()))
        return slots

    def _set_time(self, stage: int) -> None:
        self._b.set((self.t, self.now + (self.stop - self.now) * self.tableau.c[stage]))

    def _explicit(self) -> None:
        """No stage's rate is kept: it is added at once to a running sum for each later row."""
        b, tableau, kernels = self._b, self.tableau, self._kernels
        x, rows = kernels.x, [*tableau.a[1:], tableau.b]
        # The last stage of a pair is at its result, and serves only the estimate of the error.
        if tableau.embedded:
            rows[-1] = tableau.error
        weights, sums = self._weights(rows), dict[int, Terms]()
        places = [x] * len(rows)
        if tableau.embedded:
            places[-1] = sums[len(rows) - 1] = self.errors
            b.set((self.errors, 0.0))
        b.set((self.start, x))
        for stage in range(len(rows)):
            start = self.start if stage else x
            if stage:
                self._set_time(stage)
                kernels.find_rates()
            for later in range(stage + 1, len(rows)):
                if weight := rows[later][stage]:
                    values = self._moved(sums.get(later, start), weights[weight], kernels.rates)
                    sums[later] = sums.get(later) or b.vector("sum", len(x))
                    b.set((sums[later], values))
            factor = weights.get(rows[stage][stage], 0.0)
            b.set((places[stage], self._moved(sums.get(stage, start), factor, kernels.rates)))

    def _fused(self) -> None:
        """As `_explicit`, with the rates written inline. Stores cost most, so it makes few."""
        b, kernels = self._b, self._kernels
        x, rows = kernels.x, [*self.tableau.a[1:], self.tableau.b]
        weights, read = self._weights(rows), kernels.slots_in_rates()
        used = [i for i, state in enumerate(x) if b.slot_of(state) in read]
        # A stage reads its point from one buffer, and writes the next to the other.
        points = [b.vector("point", len(x)) for _ in range(2)]
        rates, sums = kernels.rates, dict[int, Terms]()

        def so_far(row: int, stage: int) -> Terms:
            """The first rates stay in memory, so their share waits until the row is next used."""
            start, first = self.start if stage else x, rows[row][0]
            if row in sums or not (stage and first):
                return sums.get(row, start)
            return self._moved(start, weights[first], kernels.rates)

        for stage in range(len(rows)):
            stores = [] if stage else [(self.start, x)]
            if stage and T in read:
                self._set_time(stage)
            for later in range(stage + 1, len(rows)):
                if stage and (weight := rows[later][stage]):
                    values = self._moved(so_far(later, stage), weights[weight], rates)
                    sums[later] = sums.get(later) or b.vector("sum", len(x))
                    stores.append((sums[later], values))
            values = self._moved(so_far(stage, stage), weights.get(rows[stage][stage], 0.0), rates)
            if stage + 1 == len(rows):
                b.set(*stores, (x, values))
            else:
                point = points[stage % 2]
                b.set(*stores, *((point[i], values[i]) for i in used))
                rates = kernels.rates_at(point)

    def _moved(self, states: Terms, step: Term | float, rates: Terms) -> Terms:
        return [self._b.f.multiply_add(step, k, y) for k, y in zip(rates, states, strict=True)]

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
        points = [self.start]
        if tableau.embedded:
            quick = SimplifiedNewton(b, newton, x, self.allowed([abs(y) for y in x]))
        b.set((self.start, x))
        if tableau.starts_with_rates:
            changes.append(b.vector("change", len(x)))
            b.set((changes[0], [h * rate for rate in kernels.rates]))
        for stage in range(len(changes), len(tableau.a)):
            *row, diagonal = tableau.a[stage]
            earlier = self._combined(row, changes)
            b.set(
                (base, [y + change for y, change in zip(self.start, earlier, strict=True)]),
                (weight, h * diagonal),
                (self.t, self.now + h * tableau.c[stage]),
            )
            if tableau.embedded:
                points.append(self._solve_to_tolerance(quick, newton, points))
            else:
                with b.passive():
                    newton.solve()
                    b.set((solution, b.select([newton.solved] * len(x), x, math.nan)))
                b.set((x, solution))
            if self._differentiable:
                self._differentiate_solution(newton, g)
            if tableau.embedded or stage + 1 < len(tableau.a):
                changes.append(b.vector("change", len(x)))
                b.set((changes[-1], [(y - z) / diagonal for y, z in zip(x, base, strict=True)]))
        if tableau.embedded:
            b.set((self.sliding, 0.0))
            with b.where(quick.slid & (h > 0)):
                kernels.find_rates()
                b.set(
                    (
                        self.sliding,
                        [c / h - k for c, k in zip(changes[-1], kernels.rates, strict=True)],
                    )
                )
            errors = self._combined(tableau.error, changes)
            b.set((self.errors, [b.f.where(quick.outgrown, math.inf, e) for e in errors]))

    def _combined(self, weights: Sequence[float], vectors: list[Terms]) -> Terms:
        columns = ([vector[i] for vector in vectors] for i in range(len(self._kernels.x)))
        return [self._b.dot(zip(weights, column, strict=True)) for column in columns]

    def _solve_to_tolerance(
        self, quick: SimplifiedNewton, newton: Newton, points: list[Terms]
    ) -> Terms:
        """Solve the stage after those at `points`. All stages of a step share one Jacobian."""
        b, x, times = self._b, self._kernels.x, self.tableau.c
        if len(points) == 1:
            quick.begin()
        # The guess lies on the polynomial through the start and the last two stages.
        known = sorted({0, *range(len(points))[-2:]})
        weights = [
            math.prod(
                (times[len(points)] - times[j]) / (times[i] - times[j]) for j in known if j != i
            )
            for i in known
        ]
        b.set((x, self._combined(weights, [points[i] for i in known])))
        quick.solve()
        with b.where(quick.failed):
            b.set((x, points[-1]))
            newton.solve(wanted=quick.failed)
            b.set((x, b.select([newton.solved] * len(x), x, math.nan)))
        point = b.vector("stage_point", len(x))
        b.set((point, x))
        return point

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
