"""The intermediate representation: structured statements around a graph of scalar operations.

Every real variable is a slot in the memory of a run, and has a value in each lane. Integers are
counters, which all lanes share. An expression is a node of the graph, read when its statement
runs. The IR adds these nodes to the graph:

- `("item", array, Index)`: an element of `MEMORY`, of another named array, or of a numbered table.
- `("at", slot)`: the memory at a slot that each lane computes.
- `("jump", place)`: the same in the array `JUMPS`.
- `("count", Index)`: an integer as a real.

A `load`, `item` or `at` node is also a place that `Assign` can store to.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from loopwright.compose.runtime.layout import ALIGNMENT, MIN_ALIGNED
from loopwright.compose.tracing.graph.nodes import Graph
from loopwright.compose.tracing.graph.terms import Term

# The arrays with a value for each lane: the slots, the recorded rows, the states at each step, the
# random numbers, the log of events, and the values that the reverse sweep needs.
MEMORY = "memory"
ROWS = "rows"
STATES = "states"
NOISE = "noise"
EVENTS = "events"
TAPE = "tape"
# The times at which sources jump, which all lanes share.
JUMPS = "jumps"
# Arrays of integers: the steps whose error is checked, and the basic blocks that were run.
CHECKS = "checks"
TRAIL = "trail"


@dataclass(frozen=True, eq=False)
class IntegerItem:
    """An element of an array of integers, which is named or given."""

    array: str | tuple[int, ...]
    index: Index


@dataclass(frozen=True)
class Index:
    """`offset` plus a whole multiple of each of some counters or integer items."""

    offset: int = 0
    terms: tuple[tuple[str | IntegerItem, int], ...] = ()

    @staticmethod
    def of(value: Index | IntegerItem | str | int) -> Index:
        if isinstance(value, Index):
            return value
        return Index(value) if isinstance(value, int) else Index(0, ((value, 1),))

    def __add__(self, other: Index | IntegerItem | int) -> Index:
        other = Index.of(other)
        return Index(self.offset + other.offset, self.terms + other.terms)

    def __mul__(self, factor: int) -> Index:
        terms = tuple((name, multiple * factor) for name, multiple in self.terms if factor)
        return Index(self.offset * factor, terms)

    def __sub__(self, other: Index | IntegerItem | int) -> Index:
        return self + Index.of(other) * -1


@dataclass(frozen=True)
class Multiple:
    """The condition that an index is a multiple of `period`."""

    index: Index
    period: int


# A node holds if it is not zero in some lane, and an index if it is positive.
Condition = int | Index | Multiple


@dataclass
class Assign:
    """Stores of (place, value). All values are computed before any is stored."""

    stores: list[tuple[int, int]]


@dataclass
class Set:
    """A store to a counter, or to an array of integers."""

    target: str | IntegerItem
    value: Index


@dataclass
class If:
    condition: Condition
    body: list[Statement]


@dataclass
class While:
    condition: Condition
    body: list[Statement]


@dataclass
class For:
    """`counter` runs from `start` up to `stop`, which is read once. It is local to the body.

    Unless it `carries`, no store to an item changes a slot that the body loads by its number.
    If it is `parallel`, no turn reads or writes what another writes.
    """

    counter: str
    start: Index
    stop: Index
    body: list[Statement]
    carries: bool = False
    parallel: bool = False


@dataclass
class CallFunction:
    function: str


@dataclass
class CallIndexed:
    """Call the function at this index."""

    index: Index
    functions: list[str]


@dataclass
class CallPython:
    """Call Python with this number. If Python raises, the program exits with `CALLBACK_FAILED`."""

    number: int


@dataclass
class Prefetch:
    """A hint that `count` elements of a named array, from `index` on, will soon be stored to."""

    array: str
    index: Index
    count: int


@dataclass
class Exit:
    """Leave the whole program with a status that is not zero."""

    status: int


@dataclass
class Passive:
    """Work that is not differentiated, such as a search. It runs as its body does.

    It may change a slot that has an adjoint only if it puts the value back, or if the slot is
    assigned again before it is read.
    """

    body: list[Statement]


@dataclass
class Reversible:
    """A linear map from the slots `reads` to `writes`, with a hand-written adjoint.

    Going forward it computes nothing, as it maps a residual of zero to a correction of zero. The
    slots `kept` go on the tape, and are restored before the statements that `reverse` writes.
    Those take the adjoints of `writes` to the adjoints of `reads`.
    """

    reverse: Callable[[list[Term], list[Term]], None]
    reads: list[int]
    writes: list[int]
    kept: range


Statement = (
    Assign
    | Set
    | If
    | While
    | For
    | CallFunction
    | CallIndexed
    | CallPython
    | Prefetch
    | Exit
    | Passive
    | Reversible
)
# The statements that have a body.
COMPOUND = (If, While, For, Passive)
# The status with which a program exits if Python raises.
CALLBACK_FAILED = -1


@dataclass
class Module:
    """Functions by name, and the memory that they need.

    `regions` names the slots past the run's layout, as (name, first slot, count). `entries` are
    the functions that can be called from outside, and `inlined` those worth copying into callers.
    """

    graph: Graph
    lanes: int
    size: int
    functions: dict[str, list[Statement]] = field(default_factory=dict)
    regions: list[tuple[str, int, int]] = field(default_factory=list)
    entries: list[str] = field(default_factory=list)
    inlined: set[str] = field(default_factory=set)
    # Widens Newton's tolerances, for a back end whose numbers are coarser than doubles.
    slack: float = 1.0

    def reserve(self, name: str, count: int) -> int:
        """The first of some new slots."""
        if count >= MIN_ALIGNED:
            self.size += -self.size % ALIGNMENT
        self.regions.append((name, self.size, count))
        self.size += count
        return self.size - count

    def reachable(self, names: list[str] | None = None) -> list[str]:
        """The functions that these (by default the entries) can reach, callees first."""
        found: dict[str, None] = {}

        def visit(name: str) -> None:
            if name not in found:
                for statement in walk(self.functions[name]):
                    for callee in callees(statement):
                        visit(callee)
                found[name] = None

        for name in self.entries if names is None else names:
            visit(name)
        return list(found)

    def statements(self, names: list[str] | None = None) -> Iterator[Statement]:
        """Every statement of the functions that `reachable` gives."""
        for name in self.reachable(names):
            yield from walk(self.functions[name])

    def rewrite(self, change: Callable[[Statement], list[Statement]]) -> None:
        """Replace each statement that the entries can reach."""
        for name in self.reachable():
            self.functions[name] = rewritten(self.functions[name], change)

    def region_of(self, slot: int) -> range:
        """The slots that were reserved together with this one."""
        regions = (range(first, first + count) for _, first, count in self.regions)
        return next((region for region in regions if slot in region), range(slot, slot + 1))

    @property
    def first_scratch(self) -> int:
        """The first slot past the run's layout. From there on, all is work space."""
        return self.regions[0][1] if self.regions else self.size


def callees(statement: Statement) -> list[str]:
    if isinstance(statement, CallFunction):
        return [statement.function]
    return statement.functions if isinstance(statement, CallIndexed) else []


def walk(body: list[Statement]) -> Iterator[Statement]:
    """Each statement, and those inside it."""
    for statement in body:
        yield statement
        if isinstance(statement, COMPOUND):
            yield from walk(statement.body)


def rewritten(
    body: list[Statement], change: Callable[[Statement], list[Statement]]
) -> list[Statement]:
    """A copy in which `change` has replaced each statement, inner ones first."""
    result = []
    for statement in body:
        if isinstance(statement, COMPOUND):
            statement = replace(statement, body=rewritten(statement.body, change))
        result += change(statement)
    return result


def roots_of(graph: Graph, stores: list[tuple[int, int]]) -> list[int]:
    """The nodes that must be computed for some stores: the values, and any computed places."""
    addresses = [graph.nodes[place][1] for place, _ in stores if graph.nodes[place][0] == "at"]
    return [value for _, value in stores] + addresses


def computed_by(graph: Graph, statements: Iterable[Statement]) -> list[int]:
    """The nodes that these statements compute themselves, leaving out their bodies."""
    found = []
    for statement in statements:
        match statement:
            case Assign(stores):
                found += roots_of(graph, stores)
            case If(int(condition)) | While(int(condition)):
                found.append(condition)
    return found


def with_nodes(graph: Graph, statement: Statement, new: Mapping[int, int]) -> Statement:
    """The statement with `new[node]` for each node that `computed_by` gives."""

    def moved(place: int) -> int:
        kind, *rest = graph.nodes[place]
        return graph.node("at", new[rest[0]]) if kind == "at" else place

    match statement:
        case Assign(stores):
            return Assign([(moved(place), new[value]) for place, value in stores])
        case If(int(condition)) | While(int(condition)):
            return replace(statement, condition=new[condition])
    return statement


def substituted(graph: Graph, roots: list[int], swaps: dict[int, int]) -> list[int]:
    """The same expressions, with other nodes in place of some."""
    new = dict(swaps)
    for index in graph.needed(roots, stop=swaps):
        if index not in new:
            operands = graph.operands(index)
            changed = tuple([new[operand] for operand in operands])
            new[index] = (
                index if changed == operands else graph.node(graph.nodes[index][0], *changed)
            )
    return [new[root] for root in roots]
