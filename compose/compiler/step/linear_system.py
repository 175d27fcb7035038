"""A dense linear system in the memory of a run, with each lane choosing its own pivots."""

from __future__ import annotations

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import IRBuilder
from loopwright.compose.compiler.ir import Index
from loopwright.compose.tracing.graph.terms import Term


class LinearSystem:
    """`factor` replaces the matrix by its LU factors, and `solve` replaces `vector` by the answer.

    Rows that need no elimination are skipped, so a banded matrix costs n² and not n³.
    """

    def __init__(self, b: IRBuilder, name: str, size: int) -> None:
        self._b, self._name, self.size = b, name, size
        self._matrix = b.module.reserve(f"{name}_matrix", size * (size + 1))
        # The factors, and after them the pivot row of each column.
        self.factors = range(self._matrix, self._matrix + size * (size + 1))
        self.vector = b.vector(f"{name}_vector", size)
        self._number, self._pivot = b.vector(f"{name}_work", 2)

    def entry(self, row: Index | int, column: Index | int) -> Term:
        index = Index.of(row) * self.size + column + self._matrix
        return self._b.item(ir.MEMORY, index) if index.terms else self._b.f.load(index.offset)

    def element(self, row: Index) -> Term:
        return self._b.item(ir.MEMORY, row + self._b.slot_of(self.vector[0]))

    def clear(self) -> None:
        with self._b.each(0, self.size**2) as place, self._b.all_lanes():
            self._b.set((self.entry(0, place), 0.0))

    def factor(self) -> None:
        self._b.call(self._b.define(f"{self._name}_factor", self._factor))

    def solve(self, transposed: bool = False) -> None:
        name = f"{self._name}_solve_transposed" if transposed else f"{self._name}_solve"
        self._b.call(self._b.define(name, lambda: self._solve(transposed)))

    def determinant_sign(self) -> Term:
        """From the factors at hand."""
        b, sign = self._b, self._b.variable(f"{self._name}_sign")
        b.set((sign, 1.0))
        with b.each(0, self.size) as k:
            swapped = self.entry(self.size, k) > b.count(k)
            b.set((sign, b.f.where(swapped, -sign, sign) * b.f.sign(self.entry(k, k))))
        return sign

    def _factor(self) -> None:
        b, f, n, entry = self._b, self._b.f, self.size, self.entry
        number, pivot = self._number, self._pivot
        with b.each(0, n) as k:
            b.set((number, abs(entry(k, k))), (pivot, b.count(k)))
            with b.each(k + 1, n) as row:
                size = abs(entry(row, k))
                b.set(
                    (number, f.maximum(size, number)),
                    (pivot, f.where(size > number, b.count(row), pivot)),
                )
            b.set((entry(n, k), pivot))
            with b.when(pivot > b.count(k)), b.each(k + 1, n) as row:
                chosen = pivot.equals(b.count(row))
                with b.when(chosen), b.each(0, n) as column:
                    self._swap(chosen, entry(k, column), entry(row, column))
            b.set((entry(k, k), 1 / entry(k, k)))
            with b.each(k + 1, n) as row, b.when(entry(row, k)):
                b.set(([entry(row, k), number], entry(row, k) * entry(k, k)))
                with b.each(k + 1, n) as column:
                    b.set((entry(row, column), entry(row, column) - number * entry(k, column)))

    def _solve(self, transposed: bool) -> None:
        b, n, total = self._b, self.size, self._number
        if not transposed:
            self._permute(backwards=False)
        for upwards in (False, True):
            with b.each(0, n) as step:
                row = Index(n - 1) - step if upwards else step
                b.set((total, 0.0))
                with b.each(*((row + 1, n) if upwards else (0, row))) as column:
                    factor = self.entry(column, row) if transposed else self.entry(row, column)
                    b.set((total, b.f.multiply_add(factor, self.element(column), total)))
                # The diagonal holds the reciprocals of U's, as L's is all ones.
                scale = self.entry(row, row) if upwards != transposed else 1.0
                b.set((self.element(row), (self.element(row) - total) * scale))
        if transposed:
            self._permute(backwards=True)

    def _permute(self, backwards: bool) -> None:
        b, n = self._b, self.size
        with b.each(0, n) as step:
            k = Index(n - 1) - step if backwards else step
            with b.when(self.entry(n, k) > b.count(k)), b.each(k + 1, n) as row:
                is_pivot = self.entry(n, k).equals(b.count(row))
                self._swap(is_pivot, self.element(k), self.element(row))

    def _swap(self, condition: Term, first: Term, second: Term) -> None:
        pair = [first, second]
        self._b.set((pair, self._b.select([condition] * 2, pair[::-1], pair)))
