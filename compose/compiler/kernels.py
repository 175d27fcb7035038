"""Each kernel of a lowered model as an LLVM function."""

from __future__ import annotations

from loopwright.compose.compiler.assembly import IRBuilder
from loopwright.compose.compiler.lowering import Lowering, Section
from loopwright.compose.compiler.operations import emit
from loopwright.compose.compiler.rolling import MIN_RUN, Roller, groups_of
from loopwright.compose.tracing.graph import Graph

# Sections with more operations than this become loops; kernels with fewer than that are inlined.
MAX_UNROLLED = 400
MAX_INLINED = 150
# What a call-back returns when it succeeds. An interrupted one returns something else.
CALLBACK_OK = 0x5AFE
KERNEL_ARGUMENTS = "ptr noalias %m, i64 %k, ptr %python"


def emit_kernels(a: IRBuilder, lowering: Lowering) -> dict[int, float]:
    """Write the kernels, which return false if a call-back failed. Gives the constant slots."""
    graph = lowering.graph
    roller = Roller(a, graph, lowering.reserve)
    # Python reads and writes the memory during a call-back.
    arguments = KERNEL_ARGUMENTS.replace("noalias ", "") if lowering.callbacks else KERNEL_ARGUMENTS
    for name, sections in lowering.kernels.items():
        needs = [graph.needed(node for _, node in section.stores) for section in sections]
        sizes = [sum((len(graph.operands(index)) + 1) // 2 for index in need) for need in needs]
        inline = sum(sizes) < MAX_INLINED and a.lanes == 1
        linkage = "" if name == "rates" else "internal "
        with a.function(
            f"{linkage}i1 @{name}({arguments})", "alwaysinline" if inline else "noinline"
        ):
            for section, needed, size in zip(sections, needs, sizes, strict=True):
                with a.when(a.let(f"icmp eq i64 {a.let(f'urem i64 %k, {section.period}')}, 0")):
                    if _worth_rolling(graph, section, needed, size):
                        roller.emit(section.stores, needed)
                    else:
                        _unrolled(a, lowering, section, needed)
                    _effects(a, section)
            a.do("ret i1 true")
    return roller.constants


def _worth_rolling(graph: Graph, section: Section, needed: list[int], size: int) -> bool:
    """Whether a section is too large to unroll, or so regular that vector loops are faster."""
    size += len(section.stores) // 2
    if size < MAX_INLINED or size > MAX_UNROLLED:
        return size > MAX_UNROLLED
    return size > MIN_RUN * len(groups_of(graph, needed))


def _unrolled(a: IRBuilder, lowering: Lowering, section: Section, needed: list[int]) -> None:
    graph = lowering.graph
    values: dict[int, str] = {}

    def value(index: int) -> str:
        # Leaves are loaded where they are first used, which keeps registers free.
        if index not in values:
            constant = graph.constants.get(index)
            values[index] = (
                a.load(graph.nodes[index][1]) if constant is None else a.number(constant)
            )
        return values[index]

    for index in needed:
        if operands := graph.operands(index):
            values[index] = emit(a, graph.nodes[index][0], [value(o) for o in operands])
    for slot, result in [(slot, value(node)) for slot, node in section.stores]:
        a.store(slot, result)


def _effects(a: IRBuilder, section: Section) -> None:
    if section.callback is not None:
        status = a.let(f"call i64 %python(i64 {section.callback})")
        with a.when(a.let(f"icmp ne i64 {status}, {CALLBACK_OK}")):
            a.do(f"ret i1 false\n{a.fresh()}:")
    if section.scatter is not None:
        slot, count = section.scatter
        target = a.let(f"fptosi double {a.load(slot)} to i64")
        for i in a.each(count):
            a.store(a.offset(target, i), a.load(a.offset(slot + 1, i)))
