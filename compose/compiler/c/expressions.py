"""The nodes of one statement as C expressions, with temporaries where they help."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from loopwright.compose.compiler.c import helpers
from loopwright.compose.compiler.c.precision import Precision
from loopwright.compose.compiler.c.storage import Storage
from loopwright.compose.compiler.c.structs import Member
from loopwright.compose.compiler.c.text import NamePool, literal
from loopwright.compose.compiler.ir import Index
from loopwright.compose.errors import DiagramError
from loopwright.compose.tracing.graph.nodes import ARRAYS, Graph
from loopwright.compose.tracing.graph.operations import TABLE

# C's levels of precedence, from the loosest to the tightest.
CHOICE, LOGIC, RELATION, SUM, PRODUCT, UNARY, ATOM = range(7)
# The forms in the table of operations that are one arithmetic operator,
INFIX = re.compile(r"\(\{0\} ([-+*/]) \{1\}\)")
# and those that are one comparison.
COMPARISON = re.compile(r"\(\{0\} (<=?|==) \{1\} \?.*")
# An expression of more characters gets a temporary, to keep lines readable.
MAX_INLINE = 72
# What ends the name of a function of libm, for each type.
SUFFIXES = {"double": "", "float": "f"}
# What an expression reads: a whole member, or one element of it.
Read = Member | tuple[Member, int]


@dataclass(frozen=True)
class Code:
    """A C expression. Its `type` is "double", "float", or "int" for a condition.

    `binds` is its precedence, and `number` its value if it is a literal.
    """

    text: str
    type: str
    binds: int = ATOM
    reads: frozenset[Read] = frozenset()
    number: float | None = None

    def within(self, binds: int) -> str:
        return self.text if self.binds >= binds else f"({self.text})"

    def to(self, kind: str) -> Code:
        if self.number is not None:
            text = literal(self.number, kind == "float")
            return Code(text, kind, UNARY if text[0] in "-(" else ATOM, number=self.number)
        if kind == self.type:
            return self
        return Code(f"({kind}) {self.within(UNARY)}", kind, UNARY, self.reads)

    def truth(self) -> Code:
        if self.type == "int":
            return self
        return Code(f"{self.within(SUM)} != 0", "int", RELATION, self.reads)


@dataclass
class Context:
    """What all statements of a file share. `signals` names nodes, and `owner` gives their block."""

    graph: Graph
    storage: Storage
    precision: Precision | None
    signals: Mapping[int, str]
    owner: Callable[[int], str | None]
    scope: NamePool
    helpers: dict[tuple[str, bool], None] = field(default_factory=dict)
    tables: dict[tuple[int, str], str] = field(default_factory=dict)

    def index(self, index: Index) -> Code:
        parts = []
        for name, multiple in index.terms:
            counter = f"s->{self.storage.counter.path}" if name == "step" else name
            parts.append(f"{counter}" if multiple == 1 else f"{multiple} * {counter}")
        if index.offset or not parts:
            parts.append(str(index.offset))
        text = " + ".join(parts).replace("+ -1 * ", "- ").replace("+ -", "- ")
        return Code(text, "long", SUM if " " in text else ATOM)


class Expressions:
    """`declare(code, block)` gets each temporary's declaration. `names` are those of a function."""

    def __init__(
        self, context: Context, names: NamePool, declare: Callable[[str, str | None], None]
    ) -> None:
        self._context, self._graph, self._storage = context, context.graph, context.storage
        self._names, self._declare = names, declare
        self._codes: dict[int, Code] = {}
        self._arrays: dict[tuple[int, str], str] = {}

    def values(self, roots: Sequence[int]) -> list[Code]:
        graph, signals = self._graph, self._context.signals
        needed = graph.needed(roots)
        uses = Counter([*roots, *(o for index in needed for o in graph.operands(index))])
        last = set(roots)
        for index in needed:
            if graph.nodes[index][0] in ARRAYS:
                continue
            if not graph.operands(index):
                self._codes[index] = self._leaf(index)
                continue
            code = self._operation(index)
            stands_out = index in signals or len(code.text) > MAX_INLINE
            if uses[index] > 1 or (stands_out and index not in last):
                code = self.named(code, index)
            self._codes[index] = code
        return [self._codes[root] for root in roots]

    def named(self, code: Code, index: int) -> Code:
        name = self._name(self._context.signals.get(index), "c" if code.type == "int" else "v")
        self._declare(f"const {code.type} {name} = {code.text};", self._context.owner(index))
        return Code(name, code.type)

    def place(self, index: int, address: Code | None = None) -> Code:
        """What a `load`, `item` or `at` node stands for."""
        kind, *rest = self._graph.nodes[index]
        storage = self._storage
        if address is not None:
            history = storage.history
            text = f"s->{history.path}[{self._clamped(address, history.size)}]"
            return Code(text, history.type, reads=address.reads | {history})
        if kind == "load":
            place = storage.places[rest[0]]
            element = place.member, place.element
            return Code(str(place), place.member.type, reads=frozenset([element]))
        place = storage.places[rest[1].offset]
        if place.member.name:
            raise DiagramError(
                'the model is too large to export with solver="implicit". Use another solver.'
            )
        position = self._context.index(Index(place.element, rest[1].terms)).text
        text = f"{place.array}[{position}]" if place.member.kind.shape else place.array
        return Code(text, place.member.type, reads=frozenset([place.member]))

    def _name(self, wanted: str | None, letter: str) -> str:
        return self._names.claim(wanted) if wanted else self._names.numbered(letter)

    def _type(self, index: int, kept: bool = False) -> str:
        precision = self._context.precision
        wide = precision is None or index in (precision.kept if kept else precision.computed)
        return "double" if wide else "float"

    def _leaf(self, index: int) -> Code:
        kind, *rest = self._graph.nodes[index]
        if kind == "constant":
            return Code("", "", number=self._graph.constants[index]).to(self._type(index))
        if kind == "count":
            return self._context.index(rest[0]).to(self._type(index, kept=True))
        return self.place(index)

    def _operation(self, index: int) -> Code:
        kind, *operands = self._graph.nodes[index]
        real = self._type(index)
        if self._graph.nodes[operands[0]][0] in ARRAYS:
            code = self._on_array(kind, operands, real)
        elif kind == "at":
            return self.place(index, self._codes[operands[0]])
        else:
            codes = [self._codes[operand] for operand in operands]
            code = _logical(kind, codes, real) or self._arithmetic(kind, codes, real)
            code = replace(code, reads=frozenset().union(*(each.reads for each in codes)))
        return code if code.type == "int" else code.to(self._type(index, kept=True))

    def _arithmetic(self, kind: str, codes: list[Code], real: str) -> Code:
        if kind == "where":
            first, second = (code.to(real).within(SUM) for code in codes[1:])
            return Code(f"{codes[0].truth().within(LOGIC)} ? {first} : {second}", real, CHOICE)
        if kind == "float32":
            return codes[0].to("float").to(real)
        codes = [code.to(real) for code in codes]
        if kind in ("dot", "multiply_add"):
            terms = [codes[start : start + 2] for start in range(0, len(codes), 2)]
            products = (
                _infix("*", *term) if term[1:] and term[1].number != 1 else term[0]
                for term in terms
            )
            return Code(" + ".join(code.within(PRODUCT) for code in products), real, SUM)
        form = TABLE[kind].c
        if match := INFIX.fullmatch(form):
            return _infix(match[1], *codes)
        if kind == "negative":
            return Code(f"-{codes[0].within(ATOM)}", real, UNARY)
        if kind in helpers.REPEATING:
            return Code(self._call(kind, real, *(code.text for code in codes)), real)
        binds = ATOM if form.startswith("(") else CHOICE
        return Code(form.format(*(code.within(binds) for code in codes), f=SUFFIXES[real]), real)

    def _call(self, helper: str, real: str, *arguments: str | int) -> str:
        self._context.helpers[helper, real == "float"] = None
        return f"{helper}{SUFFIXES[real]}({', '.join(map(str, arguments))})"

    def _clamped(self, index: Code, count: int) -> str:
        real = "double" if self._context.precision is None or index.type == "double" else "float"
        return self._call("clamped", real, index.to(real).text, count)

    def _on_array(self, kind: str, operands: list[int], real: str) -> Code:
        count = self._graph.length(operands[0])
        name, start, stride, reads = self._array(operands[0], real)
        pointer = f"&{name}[{start}]" if start else name
        if kind == "inner":
            name, start, other, more = self._array(operands[1], real)
            second = f"&{name}[{start}]" if start else name
            text = self._call(kind, real, pointer, stride, second, other, count)
            return Code(text, real, reads=reads | more)
        x = self._codes[operands[1]]
        if kind == "gather":
            element = self._clamped(x, count)
            if stride != 1:
                element = f"{stride} * {element}"
            if start:
                element = f"{start} + {element}"
            return Code(f"{name}[{element}]", real, reads=reads | x.reads)
        text = self._call(kind, real, pointer, stride, count, x.to(real).text)
        return Code(text, real, reads=reads | x.reads)

    def _array(self, index: int, real: str) -> tuple[str, int, int, frozenset[Read]]:
        """An array's name, start and stride, and what it reads. Scattered items are copied."""
        graph, context = self._graph, self._context
        kind, *rest = graph.nodes[index]
        if kind == "table":
            if (rest[0], real) not in context.tables:
                context.tables[rest[0], real] = context.scope.numbered("table_")
                self._names.taken.add(context.tables[rest[0], real])
            return context.tables[rest[0], real], 0, 1, frozenset()
        if kind == "span":
            places = [self._storage.places[slot] for slot in graph.slots_of(index)]
            first, member = places[0], places[0].member
            whole = all(
                place.member is member and place.element == first.element + i * rest[2]
                for i, place in enumerate(places)
            )
            if whole and member.kind.shape and member.type == real:
                return first.array, first.element, rest[2], frozenset([member])
            items = [Code(str(place), place.member.type) for place in places]
        else:
            items = [self._codes[item] for item in rest]
        if (index, real) not in self._arrays:
            self._arrays[index, real] = name = self._name(None, "a")
            listed = ", ".join(item.to(real).text for item in items)
            self._declare(f"const {real} {name}[] = {{{listed}}};", None)
        return self._arrays[index, real], 0, 1, frozenset()


def _infix(sign: str, first: Code, second: Code) -> Code:
    binds = SUM if sign in "+-" else PRODUCT
    return Code(f"{first.within(binds)} {sign} {second.within(binds + 1)}", first.type, binds)


def _logical(kind: str, codes: list[Code], real: str) -> Code | None:
    """An operation on conditions with C's own operators, in place of arithmetic on 0 and 1."""
    first, last = codes[0], codes[-1]
    if kind == "finite":
        tests = (f"isfinite({(c.to(real) if c.type == 'int' else c).text})" for c in codes)
        return Code(" && ".join(tests), "int", LOGIC if len(codes) > 1 else ATOM)
    if kind == "equal" and first.type == "int" and last.number == 0:
        return Code(f"!{first.within(ATOM)}", "int", UNARY)
    if kind in ("multiply", "minimum", "maximum") and first.type == last.type == "int":
        sign = "||" if kind == "maximum" else "&&"
        return Code(f"{first.within(RELATION)} {sign} {last.within(RELATION)}", "int", LOGIC)
    if kind in TABLE and (match := COMPARISON.fullmatch(TABLE[kind].c)):
        left, right = (code.to(real).within(SUM) for code in codes)
        return Code(f"{left} {match[1]} {right}", "int", RELATION)
    return None
