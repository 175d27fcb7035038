"""Reverse mode for a module of the IR.

The function `taped` runs as `run` does. It also puts on a tape the values that each assignment's
slopes need, and on a trail the number of each stretch of straight code that it went through.
`reverse` walks the trail backwards and takes each stretch's adjoint, so it needs no knowledge of
solvers, events or ticks. The slope by a slot lies `offset` before it, and so before
the memory. Those by the delays' buffers, whose length is not yet known, lie in their mirror image.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import IRBuilder
from loopwright.compose.compiler.ir import Index, Statement
from loopwright.compose.compiler.passes.activity import Activity
from loopwright.compose.compiler.step.frame import Status
from loopwright.compose.runtime.layout import ALIGNMENT
from loopwright.compose.tracing.graph.derivatives import cotangents
from loopwright.compose.tracing.graph.terms import Term

# The values on the tape and the entries of the trail, and how many of either fit.
TOP, MARKS, ROOM = map(Index.of, ("top", "marks", "room"))
# The reverse sweep works out other values again, which takes less time than keeping them.
CHEAP = {"add", "subtract", "multiply", "multiply_add", "negative", "absolute", "sign", "floor"}
CHEAP |= {"less", "less_equal", "equal", "where", "minimum", "maximum"}
CHEAP |= {"constant", "table", "span", "array"}


@dataclass
class Stretch:
    """Straight code as it is taped, its adjoint, and the values that it puts on the tape."""

    forward: list[Statement] = field(default_factory=list)
    reverse: list[Statement] = field(default_factory=list)
    size: int = 0
    marks: bool = False


class Adjoint:
    """Adds the entries `taped` and `reverse`. `size` is about the tape of a step, and at least
    what one stretch adds to it."""

    def __init__(
        self, b: IRBuilder, activity: Activity, active: set[Any], steady: Callable[[int], bool]
    ) -> None:
        self._b, self._graph, self._module = b, b.graph, b.module
        self._activity, self._active, self._steady = activity, active, steady
        self._functions: dict[str, Stretch] = {}
        self._stretches: list[str] = []
        self._first_scratch = b.module.first_scratch
        self.offset = b.module.size + -b.module.size % ALIGNMENT
        b.module.size = self.offset
        taped = self._marked(self._module.functions["run"])
        self.size = taped.size + len(self._stretches) + 1
        trail = Index.of(ir.IntegerItem(ir.TRAIL, MARKS))
        pop: list[Statement] = [ir.Set("marks", MARKS - 1), ir.CallIndexed(trail, self._stretches)]
        self._module.functions |= {"taped": taped.forward, "reverse": [ir.While(MARKS, pop)]}
        self._module.entries += ["taped", "reverse"]

    def _marked(self, body: list[Statement]) -> Stretch:
        return self._mark(self._block(body))

    def _mark(self, stretch: Stretch) -> Stretch:
        """End a stretch with its entry in the trail."""
        if not stretch.reverse:
            return stretch
        name = f"stretch{len(self._stretches)}"
        self._module.functions[name] = stretch.reverse
        entry: list[Statement] = [
            ir.Set(ir.IntegerItem(ir.TRAIL, MARKS), Index(len(self._stretches))),
            ir.Set("marks", MARKS + 1),
            ir.If(TOP + MARKS - ROOM, [ir.Exit(int(Status.TAPE_FULL))]),
        ]
        self._stretches.append(name)
        return Stretch(stretch.forward + entry, [], stretch.size, marks=True)

    def _block(self, body: list[Statement]) -> Stretch:
        """Statements as one stretch. What comes before any that writes to the trail is marked."""
        whole = Stretch()
        for statement in body:
            part = self._statement(statement)
            if part.marks:
                whole = self._mark(whole)
            whole = Stretch(
                whole.forward + part.forward,
                part.reverse + whole.reverse,
                whole.size + part.size,
                whole.marks or part.marks,
            )
        return whole

    def _statement(self, statement: Statement) -> Stretch:
        if isinstance(statement, ir.Assign):
            return self._assign(statement)
        if isinstance(statement, ir.If | ir.While):
            inner = self._marked(statement.body)
            return replace(inner, forward=[replace(statement, body=inner.forward)])
        if isinstance(statement, ir.CallFunction):
            return self._call(statement.function)
        if isinstance(statement, ir.Reversible) and any(
            ("slot", s) in self._active for s in statement.writes
        ):
            return self._reversible(statement)
        return Stretch([statement])

    def _call(self, name: str) -> Stretch:
        if name not in self._functions:
            functions = self._module.functions
            inner = self._block(functions[name])
            if inner.reverse or inner.marks:
                functions[f"{name}_taped"], functions[f"{name}_reverse"] = (
                    inner.forward,
                    inner.reverse,
                )
            forward = ir.CallFunction(f"{name}_taped" if inner.reverse or inner.marks else name)
            reverse: list[Statement] = [ir.CallFunction(f"{name}_reverse")] if inner.reverse else []
            self._functions[name] = replace(inner, forward=[forward], reverse=reverse)
        return self._functions[name]

    def _reversible(self, statement: ir.Reversible) -> Stretch:
        b, size = self._b, len(statement.kept)

        def copy(to_tape: bool) -> list[Statement]:
            with b.collecting() as body, b.each(0, size) as index:
                pair = b.item(ir.TAPE, TOP + index), b.item(ir.MEMORY, index + statement.kept.start)
                b.set(pair if to_tape else pair[::-1])
            return body

        with b.collecting() as reverse:
            ends = statement.writes, statement.reads
            statement.reverse(*([b.f.load(slot - self.offset) for slot in slots] for slots in ends))
        return Stretch(
            [*copy(to_tape=True), ir.Set("top", TOP + size)],
            [ir.Set("top", TOP - size), *copy(to_tape=False), *reverse],
            size,
        )

    def _slope(self, place: int) -> Term:
        f, (kind, where) = self._b.f, self._graph.nodes[place]
        return (
            f.load(where - self.offset) if kind == "load" else f.at(-1 - Term(self._graph, where))
        )

    def _is_finite(self, index: int) -> bool:
        kind, *rest = self._graph.nodes[index]
        return kind == "constant" or (kind == "load" and rest[0] < self._first_scratch)

    def _assign(self, assign: ir.Assign) -> Stretch:
        b, graph, active = self._b, self._graph, self._active
        stores = [store for store in assign.stores if self._activity.vertex(store[0]) in active]
        if not stores:
            return Stretch([assign])
        seeds = [(value, self._slope(place)) for place, value in stores]
        by_leaf, by_address = cotangents(graph, seeds, active.__contains__, self._is_finite)
        slopes = {self._slope(place).node: by_leaf.pop(place, 0.0) for place, _ in stores}
        slopes |= {
            self._slope(leaf).node: self._slope(leaf) + more for leaf, more in by_leaf.items()
        }
        reverse = [(place, b.f.node(value)) for place, value in slopes.items()]
        with b.collecting() as scatter:
            if by_address:
                pairs = b.vector("scattered", 2 * len(by_address))
                places = [
                    b.f.where(slot < self.offset, slot - self.offset, -1 - slot)
                    for slot, _ in by_address
                ]
                values = [
                    t.node
                    for place, (_, more) in zip(places, by_address, strict=True)
                    for t in (place, more)
                ]
                reverse += zip([slot.node for slot in pairs], values, strict=True)
                with b.each(0, len(by_address)) as index:
                    address, more = (b.item(ir.MEMORY, index * 2 + b.slot_of(s)) for s in pairs[:2])
                    b.set((b.f.at(address), b.f.at(address) + more))
        reverse = [(place, value) for place, value in reverse if place != value]
        roots = [node for store in reverse for node in store]
        primal = graph.needed(ir.roots_of(graph, stores))
        dear = {i for i in primal if graph.nodes[i][0] not in CHEAP and not self._steady(i)}
        kept = [index for index in graph.needed(roots, stop=dear) if index in dear]
        tape = {index: b.item(ir.TAPE, TOP + place).node for place, index in enumerate(kept)}
        nodes = ir.substituted(graph, roots, tape)
        forward: list[Statement] = [
            ir.Assign(assign.stores + [(item, index) for index, item in tape.items()])
        ]
        back: list[Statement] = (
            [ir.Assign([*zip(nodes[::2], nodes[1::2], strict=True)])] if nodes else []
        )
        if kept:
            forward.append(ir.Set("top", TOP + len(kept)))
            back.insert(0, ir.Set("top", TOP - len(kept)))
        return Stretch(forward, back + scatter, len(kept))
