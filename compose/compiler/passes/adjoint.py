"""Reverse mode for a module of the IR.

The function `taped` runs as `run` does. It also puts on a tape the values that each assignment's
adjoint needs, and on a trail the number of each basic block (straight code) that it went through.
`reverse` walks the trail backwards and runs each block's adjoint, so it needs no knowledge of
solvers, events or ticks.

The adjoint of a slot lies `offset` slots before it, and so before the memory. The delays' buffers
come last and their length is not yet known, so their slot s has its adjoint at -1 - s.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import IRBuilder
from loopwright.compose.compiler.ir import Index, Statement
from loopwright.compose.compiler.passes.activity import Activity, Vertex
from loopwright.compose.compiler.step.frame import Status
from loopwright.compose.runtime.layout import ALIGNMENT
from loopwright.compose.tracing.graph.derivatives import cotangents
from loopwright.compose.tracing.graph.terms import Term

# The number of values on the tape.
TOP = Index.of("top")
# The number of entries in the trail.
MARKS = Index.of("marks")
# The limit on their sum.
ROOM = Index.of("room")
# The reverse sweep computes these again, which takes less time than taping them.
CHEAP = {"add", "subtract", "multiply", "multiply_add", "negative", "absolute", "sign", "floor"}
CHEAP |= {"less", "less_equal", "equal", "where", "minimum", "maximum"}
CHEAP |= {"constant", "table", "span", "array"}


@dataclass
class BasicBlock:
    """Straight code as it is taped, and the part of its adjoint that the trail does not yet hold.

    `size` counts the values that it tapes, and `marks` says whether it writes to the trail.
    """

    forward: list[Statement] = field(default_factory=list)
    reverse: list[Statement] = field(default_factory=list)
    size: int = 0
    marks: bool = False


class Adjoint:
    """Adds the entries `taped` and `reverse` to a module.

    `size` estimates the tape of a step, and is at least what one basic block adds to it.
    """

    def __init__(
        self, b: IRBuilder, activity: Activity, active: set[Vertex], steady: Callable[[int], bool]
    ) -> None:
        self._b, self._graph, self._module = b, b.graph, b.module
        self._activity, self._active, self._steady = activity, active, steady
        self._functions: dict[str, BasicBlock] = {}
        self._blocks: list[str] = []
        self._first_scratch = b.module.first_scratch
        self.offset = b.module.size + -b.module.size % ALIGNMENT
        b.module.size = self.offset
        taped = self._marked(self._module.functions["run"])
        self.size = taped.size + len(self._blocks) + 1
        trail = Index.of(ir.IntegerItem(ir.TRAIL, MARKS))
        pop: list[Statement] = [ir.Set("marks", MARKS - 1), ir.CallIndexed(trail, self._blocks)]
        self._module.functions |= {"taped": taped.forward, "reverse": [ir.While(MARKS, pop)]}
        self._module.entries += ["taped", "reverse"]

    def _marked(self, body: list[Statement]) -> BasicBlock:
        return self._mark(self._block(body))

    def _mark(self, block: BasicBlock) -> BasicBlock:
        """End a block with its entry in the trail."""
        if not block.reverse:
            return block
        name = f"stretch{len(self._blocks)}"
        self._module.functions[name] = block.reverse
        entry: list[Statement] = [
            ir.Set(ir.IntegerItem(ir.TRAIL, MARKS), Index(len(self._blocks))),
            ir.Set("marks", MARKS + 1),
            ir.If(TOP + MARKS - ROOM, [ir.Exit(int(Status.TAPE_FULL))]),
        ]
        self._blocks.append(name)
        return BasicBlock(block.forward + entry, [], block.size, marks=True)

    def _block(self, body: list[Statement]) -> BasicBlock:
        """Join statements. Before one that writes to the trail, the block so far must end."""
        whole = BasicBlock()
        for statement in body:
            part = self._statement(statement)
            if part.marks:
                whole = self._mark(whole)
            whole = BasicBlock(
                whole.forward + part.forward,
                part.reverse + whole.reverse,
                whole.size + part.size,
                whole.marks or part.marks,
            )
        return whole

    def _statement(self, statement: Statement) -> BasicBlock:
        if isinstance(statement, ir.Assign):
            return self._assign(statement)
        if isinstance(statement, ir.If | ir.While):
            inner = self._marked(statement.body)
            return replace(inner, forward=[replace(statement, body=inner.forward)])
        if isinstance(statement, ir.CallFunction):
            return self._call(statement.function)
        if isinstance(statement, ir.Reversible):
            is_active = any(("slot", slot) in self._active for slot in statement.writes)
            return self._reversible(statement) if is_active else BasicBlock([statement])
        return BasicBlock([statement])

    def _call(self, name: str) -> BasicBlock:
        if name not in self._functions:
            functions = self._module.functions
            inner = self._block(functions[name])
            if inner.reverse or inner.marks:
                functions[f"{name}_taped"] = inner.forward
                functions[f"{name}_reverse"] = inner.reverse
            forward = ir.CallFunction(f"{name}_taped" if inner.reverse or inner.marks else name)
            reverse: list[Statement] = [ir.CallFunction(f"{name}_reverse")] if inner.reverse else []
            self._functions[name] = replace(inner, forward=[forward], reverse=reverse)
        return self._functions[name]

    def _reversible(self, statement: ir.Reversible) -> BasicBlock:
        b, size = self._b, len(statement.kept)

        def copy(to_tape: bool) -> list[Statement]:
            with b.collecting() as body, b.each(0, size) as index:
                pair = b.item(ir.TAPE, TOP + index), b.item(ir.MEMORY, index + statement.kept.start)
                b.set(pair if to_tape else pair[::-1])
            return body

        with b.collecting() as reverse:
            ends = statement.writes, statement.reads
            statement.reverse(*([b.f.load(slot - self.offset) for slot in slots] for slots in ends))
        return BasicBlock(
            [*copy(to_tape=True), ir.Set("top", TOP + size)],
            [ir.Set("top", TOP - size), *copy(to_tape=False), *reverse],
            size,
        )

    def _adjoint(self, place: int) -> Term:
        f, (kind, where) = self._b.f, self._graph.nodes[place]
        if kind == "load":
            return f.load(where - self.offset)
        return f.at(-1 - Term(self._graph, where))

    def _is_finite(self, index: int) -> bool:
        kind, *rest = self._graph.nodes[index]
        return kind == "constant" or (kind == "load" and rest[0] < self._first_scratch)

    def _assign(self, assign: ir.Assign) -> BasicBlock:
        b, graph, active = self._b, self._graph, self._active
        stores = [store for store in assign.stores if self._activity.vertex(store[0]) in active]
        if not stores:
            return BasicBlock([assign])
        seeds = [(value, self._adjoint(place)) for place, value in stores]
        by_leaf, by_address = cotangents(graph, seeds, active.__contains__, self._is_finite)
        adjoints = {self._adjoint(place).node: by_leaf.pop(place, 0.0) for place, _ in stores}
        for leaf, term in by_leaf.items():
            adjoints[self._adjoint(leaf).node] = self._adjoint(leaf) + term
        reverse = [(place, b.f.node(value)) for place, value in adjoints.items()]
        # Computed addresses may coincide, so their terms are added one by one, afterwards.
        with b.collecting() as scatter:
            if by_address:
                pairs = b.vector("scattered", 2 * len(by_address))
                places = [
                    b.f.where(slot < self.offset, slot - self.offset, -1 - slot)
                    for slot, _ in by_address
                ]
                values = [
                    t.node
                    for place, (_, term) in zip(places, by_address, strict=True)
                    for t in (place, term)
                ]
                reverse += zip([slot.node for slot in pairs], values, strict=True)
                with b.each(0, len(by_address)) as index:
                    address, term = (b.item(ir.MEMORY, index * 2 + b.slot_of(s)) for s in pairs[:2])
                    b.set((b.f.at(address), b.f.at(address) + term))
        reverse = [(place, value) for place, value in reverse if place != value]
        roots = [node for store in reverse for node in store]
        primal = graph.needed(ir.roots_of(graph, stores))
        costly = {i for i in primal if graph.nodes[i][0] not in CHEAP and not self._steady(i)}
        kept = [index for index in graph.needed(roots, stop=costly) if index in costly]
        tape = {index: b.item(ir.TAPE, TOP + place).node for place, index in enumerate(kept)}
        nodes = ir.substituted(graph, roots, tape)
        to_tape = [(item, index) for index, item in tape.items()]
        forward: list[Statement] = [ir.Assign(assign.stores + to_tape)]
        back: list[Statement] = []
        if nodes:
            back.append(ir.Assign([*zip(nodes[::2], nodes[1::2], strict=True)]))
        if kept:
            forward.append(ir.Set("top", TOP + len(kept)))
            back.insert(0, ir.Set("top", TOP - len(kept)))
        return BasicBlock(forward, back + scatter, len(kept))
