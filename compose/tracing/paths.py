"""Running code once for each way through its branches, and merging what the runs give.

A Python `if` asks a symbol for its truth. The answer comes from a script of choices, and the code
is run again with each other answer. A path that raises has no values, only the condition under
which it is taken.
"""

from __future__ import annotations

import contextlib
import itertools
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

from loopwright.compose.errors import DiagramError
from loopwright.compose.support import cpython
from loopwright.compose.tracing.graph.nodes import COMPARISONS, PROPAGATING, Graph

if TYPE_CHECKING:
    from loopwright.compose.tracing.numpy.symbols import Symbol
    from loopwright.compose.tracing.python.shadows import Shadows

# The most paths through one region. Each is a run of the code, and a copy of it in the graph.
MAX_PATHS = 256
# The most runs of all the regions of one function, which bounds the time that a refusal takes.
MAX_RUNS = 8192
# A region that has had this many runs is tried once for a loop with no end in sight.
RUNS_BEFORE_SCOUTING = 24
# In a script, this stands for whichever condition comes next.
ANY_CONDITION = -1
# The globals of a function that is being traced hold this key.
SHADOW_MARK = "__traced__"


class Untraceable(TypeError):
    """Code needed the number behind a symbolic value."""


class SideEffect(Untraceable):
    """Code does something that a graph would leave out."""


class HiddenState(SideEffect):
    """Code changes something that outlasts the call, so each call counts."""


class DisturbedState(HiddenState):
    """Hidden state that showed only once a trial had changed it."""


class NeedsRealTruths(Untraceable):
    """Code has an `is`, so it must be traced again with Python's own `True` and `False`."""


class TooManyPaths(Untraceable):
    """Code has more ways through its branches than are traced."""


@dataclass(eq=False)
class Tracing:
    """What all the paths of one function share."""

    graph: Graph
    # What stands in for the objects that the code reaches. With none, it may not branch.
    shadows: Shadows | None = None
    # Whether to keep the operations that matter only for signed zeros and infinities.
    strict: bool = True
    # The most paths of one region.
    max_paths: int = MAX_PATHS
    # Whether calls and `if` statements are regions of their own, merged where they end.
    joins: bool = False
    # The nodes that are known to be finite.
    finite: set[int] = field(default_factory=set)
    # Gives a node for a symbol of an enclosing trace.
    borrow: Callable[[Symbol], int] | None = None
    # Gives the truth of a condition's node, or `None` if both branches are to be followed.
    known: Callable[[int], bool | None] | None = None
    # Kept as well as raised, since the traced code may catch the exception.
    refusal: Untraceable | None = field(default=None, init=False)
    runs: int = field(default=0, init=False)


@dataclass(eq=False)
class BranchPath:
    """One run of a region: `choices` starts as its script, and grows at each new branch."""

    tracing: Tracing
    parent: BranchPath | None
    choices: list[tuple[int, bool]]
    # How many more paths the region may have.
    room: int
    frame: cpython.Frame
    # The truth of each condition that this run has met.
    known: dict[int, bool] = field(default_factory=dict)
    # For each operation that may raise: the condition, and any node that is then not finite.
    faults: list[tuple[int, int | None]] = field(default_factory=list)
    # Whether a symbol was made into text, which is harmless only in an exception's message.
    formatted: bool = False
    # The name of an error that symbols may have caused, past which the path must not go on.
    failure: str | None = None
    # The library function that is running. Its branches on objects may differ from those on
    # numbers, so none is allowed.
    sealed: str | None = None
    # The count of choices, and the instruction, at the last search for the value of an index.
    probe: tuple[int, cpython.Instruction] | None = None


# What a region gives, or `None` if it always raises, and the node that says when it raises.
Outcome: TypeAlias = tuple[Any, int]

_PATH: ContextVar[BranchPath | None] = ContextVar("path", default=None)
current_path = _PATH.get


def refuse(reason: str, kind: type[Untraceable] = Untraceable) -> NoReturn:
    """Give up the trace, even if the traced code catches the exception."""
    error = kind(reason)
    if (path := _PATH.get()) is not None:
        path.tracing.refusal = path.tracing.refusal or error
    raise error


def shadowed(value: Any) -> Any:
    """A value as the trace in progress must see it, for code of this package that calls blocks."""
    path = _PATH.get()
    return value if path is None or path.tracing.shadows is None else path.tracing.shadows.of(value)


def is_strict() -> bool:
    """Whether signed zeros and infinities must come out as in NumPy."""
    path = _PATH.get()
    return path is not None and path.tracing.strict


def has_branched() -> bool:
    """Whether the code that is being traced may be on a branch that no run takes."""
    path = _PATH.get()
    while path is not None and not path.known:
        path = path.parent
    return path is not None


def path_of(graph: Graph) -> BranchPath | None:
    """The innermost path that is being traced into this graph."""
    path = _PATH.get()
    while path is not None and path.tracing.graph is not graph:
        path = path.parent
    return path


@contextlib.contextmanager
def sealed(name: str | None) -> Iterator[None]:
    """Refuse any branch on a signal while the library function `name` runs."""
    path = _PATH.get()
    if path is None:
        yield
        return
    before, path.sealed = path.sealed, name
    try:
        yield
    finally:
        path.sealed = before


def decide(graph: Graph, condition: int) -> bool:
    """The truth of a node that is 0 or 1, on the path that is being traced."""
    if condition in graph.constants:
        return bool(graph.constants[condition])
    operation, *operands = graph.nodes[condition]
    if operation == "equal" and graph.constants.get(operands[1]) == 0:
        inner = operands[0]
        if graph.nodes[inner][0] in COMPARISONS:
            return not decide(graph, inner)
    path = path_of(graph)
    if path is None or path.tracing.shadows is None:
        refuse("it branches on a signal")
    if path.sealed:
        refuse(f"it uses {path.sealed}, which has no traced form")
    if path.tracing.known and (truth := path.tracing.known(condition)) is not None:
        return truth
    outer: BranchPath | None = path
    while outer is not None:
        if outer.tracing.graph is graph and condition in outer.known:
            return outer.known[condition]
        outer = outer.parent
    path.tracing.shadows.writes.branches()
    depth = len(path.known)
    if depth == len(path.choices):
        path.room -= 1
        if path.room < 0:
            _too_many(path.tracing.max_paths)
        path.choices.append((condition, True))
    node, choice = path.choices[depth]
    if node not in (condition, ANY_CONDITION):
        refuse("it has hidden state: each call takes other branches", HiddenState)
    path.known[condition] = choice
    return choice


def _too_many(limit: int) -> NoReturn:
    refuse(
        f"its branches and loops on signals have more than {limit} paths "
        "(try np.where, or a loop of a fixed length)",
        TooManyPaths,
    )


def forget_text() -> None:
    """The text that this path made of a symbol went into a message that is skipped."""
    if (path := current_path()) is not None:
        path.formatted = False


def genuine(error: Exception) -> Exception:
    """Mark an error of the tracer's as one that the code also raises on numbers."""
    vars(error)[SHADOW_MARK] = True
    return error


def fail_if(graph: Graph, condition: int, error: Exception, witness: int | None = None) -> None:
    """Note that Python raises `error` here if the condition holds. This costs no path."""
    path = path_of(graph)
    if path is None or graph.constants.get(condition) == 0:
        return
    if condition in graph.constants or may_catch():
        if decide(graph, condition):
            raise genuine(error)
    else:
        path.faults.append((condition, witness))


def may_catch() -> bool:
    """Whether a function that is being traced, and has not returned, handles exceptions."""
    path = _PATH.get()
    while path is not None and path.parent is not None and path.parent.tracing is path.tracing:
        path = path.parent
    return path is not None and cpython.is_handler_waiting(SHADOW_MARK, path.frame)


def is_own_raise(error: BaseException) -> bool:
    """Whether a `raise` or `assert` statement of the traced code is where this came from."""
    return cpython.arose_at_raise(error, SHADOW_MARK)


def refuse_if_caught(error: BaseException) -> None:
    """Refuse the path if it goes on past this error, which may be due to symbols alone."""
    if (path := _PATH.get()) is not None and not _happens_on_numbers(error, error.__context__):
        path.failure = path.failure or type(error).__name__


def wants_real_truths() -> bool:
    """Whether each of Python's truth values must be `True` or `False`, on a path of its own."""
    path = _PATH.get()
    return path is not None and path.tracing.shadows is not None and path.tracing.shadows.truths


def _happens_on_numbers(error: BaseException, outside: BaseException | None) -> bool:
    """Whether the code raises this on numbers too. If in doubt, symbols may be the cause."""
    cause = error.__context__
    if isinstance(error, Untraceable):
        return False
    if cause is not None and cause is not outside and not _happens_on_numbers(cause, outside):
        return False
    return (
        SHADOW_MARK in vars(error)
        or is_own_raise(error)
        or isinstance(error, DiagramError | ZeroDivisionError | UnboundLocalError | StopIteration)
        # Python and NumPy tell an index out of range from one of a wrong type only in words.
        or (isinstance(error, IndexError) and "out of" in str(error))
    )


def explore(
    tracing: Tracing,
    region: Callable[[], Any],
    merge: Callable[[int, Any, Any], Any],
    results: Callable[[Any], list[int]] | None = None,
) -> Outcome:
    """Run a region on each of its paths. If all of them raise, so does this.

    `region()` must not give `None`. `merge(condition, if_true, if_false)` makes one value of two.
    `results(value)` gives a value's nodes, if the caller will check that those are finite.
    """
    graph, parent = tracing.graph, _PATH.get()
    never, always = graph.constant(0.0), graph.constant(1.0)
    room, errors, outside = tracing.max_paths - 1, [], sys.exception()
    ends_call = parent is None or parent.tracing is not tracing
    runs, longest = itertools.count(), list[tuple[int, bool]]()

    def run(path: BranchPath) -> Outcome:
        token = _PATH.set(path)
        try:
            tracing.runs += 1
            if tracing.runs > MAX_RUNS:
                _too_many(tracing.max_paths)
            try:
                value = region()
                if path.failure:
                    refuse(f"it catches a {path.failure} that only traced values may cause")
                if tracing.shadows is not None:
                    tracing.shadows.refuse_unseen_errors()
                if path.formatted:
                    refuse("it makes text of a signal")
            finally:
                if tracing.shadows is not None:
                    tracing.shadows.writes.refuse_state(ends_call)
        except Exception as error:
            if tracing.refusal is not None:
                raise tracing.refusal from None
            if not _happens_on_numbers(error, outside):
                raise
            errors.append(error)
            return None, always
        finally:
            _PATH.reset(token)
        if tracing.refusal is not None:
            raise tracing.refusal
        fault = never
        if path.faults:
            shown = _exposed(graph, results(value), path.faults) if results else set()
            for condition in dict.fromkeys(c for c, witness in path.faults if witness not in shown):
                fault = select(graph, condition, always, fault)
        return value, fault

    def scout() -> None:
        """Carry on the longest path so far, as its loop would. One run then shows 256 paths.

        Finding them one by one takes time that grows with the square of their number.
        """
        script = _continued(longest, tracing.max_paths)
        path = BranchPath(tracing, parent, script, tracing.max_paths, cpython.this_frame())
        known_errors = len(errors)
        ended_well = run(path)[0] is not None or not _past_the_end(path, errors[-1])
        del errors[known_errors:]
        if ended_well and len(path.known) >= tracing.max_paths:
            _too_many(tracing.max_paths)

    def follow(script: list[tuple[int, bool]]) -> Outcome:
        nonlocal room, longest
        if next(runs) == RUNS_BEFORE_SCOUTING:
            scout()
        path = BranchPath(tracing, parent, list(script), room, cpython.this_frame())
        value, fault = run(path)
        room, depth = path.room, len(path.choices)
        longest = max(longest, path.choices, key=len)
        if value is None and depth > len(script) and _past_the_end(path, errors[-1]):
            depth -= 1
        # The earliest branch first, since its other side has the most branches still to show.
        others = []
        for place in range(len(script), depth):
            condition = path.choices[place][0]
            others.append((condition, follow([*path.choices[:place], (condition, False)])))
        for condition, (other, other_fault) in reversed(others):
            fault = select(graph, condition, fault, other_fault)
            if value is not None and other is not None:
                value = merge(condition, value, other)
            elif value is None:
                value = other
        return value, fault

    outcome = follow([])
    if outcome[0] is None:
        raise errors[0]
    return outcome


def _continued(choices: list[tuple[int, bool]], length: int) -> list[tuple[int, bool]]:
    """A script of this length that begins as these choices do, and repeats their pattern."""
    # The last few choices may be those that left the loop.
    truths = [truth for _, truth in choices[: 3 * len(choices) // 4]]
    tail = truths[len(truths) // 3 :]
    period = next((k for k in range(1, len(tail)) if tail[k:] == tail[:-k]), len(tail))
    script = itertools.chain(truths, itertools.cycle(tail[len(tail) - period :]))
    return [(ANY_CONDITION, truth) for truth in itertools.islice(script, length)]


def _past_the_end(path: BranchPath, error: Exception) -> bool:
    """Whether the value just tried for an index is out of range, and so all later ones are."""
    where = len(path.known), cpython.raising_instruction(error)
    return isinstance(error, IndexError) and path.probe == where


def select(graph: Graph, condition: int, a: int, b: int) -> int:
    """The node that is `a` where a condition of 0 or 1 holds, and `b` elsewhere."""
    if a == b:
        return a
    if graph.constants.get(a) == 1 and b == graph.constant(0.0):
        return condition
    return graph.apply("where", condition, a, b)


def _exposed(graph: Graph, roots: list[int], faults: list[tuple[int, int | None]]) -> set[int]:
    """Nodes that cannot be NaN or infinite unless one of the roots is."""
    first = min((witness for _, witness in faults if witness is not None), default=len(graph.nodes))
    found = {root for root in roots if root >= first}
    stack = list(found)
    while stack:
        operation, *operands = graph.nodes[stack.pop()]
        passed = operands if operation in PROPAGATING else []
        if operation == "divide":
            passed = operands[:1]
        fresh = {operand for operand in passed if operand >= first} - found
        found |= fresh
        stack += fresh
    return found
