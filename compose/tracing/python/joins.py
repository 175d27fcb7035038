"""Merging paths where a call or an `if` statement ends, so that branches in a row add up.

Without this, n independent branches are 2**n paths. A call needs no source to be merged. An `if`
does: it is made into a call of an inner function that shares the variables.
"""

from __future__ import annotations

import ast
import copy
import functools
import inspect
import linecache
import types
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from loopwright.compose.support.cpython import fingerprint, nested_codes
from loopwright.compose.tracing.graph.nodes import Graph
from loopwright.compose.tracing.numpy.symbols import (
    Symbol,
    SymbolArray,
    elementwise,
    is_scalar,
    kind_of,
    object_array,
    plain,
    where,
)
from loopwright.compose.tracing.paths import (
    current_path,
    explore,
    fail_if,
    may_catch,
    wants_real_truths,
)
from loopwright.compose.tracing.python.proxies import (
    MISSING,
    READ_ONLY,
    Proxy,
    contents,
    is_fresh,
    original,
)
from loopwright.compose.tracing.python.shadows import ATOMS

# The name under which rewritten code calls `join`.
JOIN = "join__"
# Such a function cannot be run again for each path.
SUSPENDING = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
# Statements and expressions that mean something else inside an inner function.
SCOPED = (
    *(ast.Return, ast.Break, ast.Continue, ast.Yield, ast.YieldFrom, ast.Await, ast.NamedExpr),
    *(ast.Global, ast.Nonlocal, ast.Delete, ast.Import, ast.ImportFrom, ast.Try, ast.Match),
    *(ast.FunctionDef, ast.ClassDef, ast.AnnAssign),
)


class Unmergeable(Exception):
    """Two paths leave things that no one expression stands for, such as two texts."""


def joined(function: types.FunctionType, shadow: types.FunctionType) -> Callable[..., Any]:
    """A function's shadow, whose paths are merged at its end and after each of its `if`s."""
    if function.__code__.co_flags & SUSPENDING:
        return shadow
    if (code := _rewritten(function.__code__)) is not None:
        cells = dict(zip(shadow.__code__.co_freevars, shadow.__closure__ or (), strict=True))
        cells[JOIN] = types.CellType(join)
        closure = tuple(cells[name] for name in code.co_freevars)
        shadow = types.FunctionType(code, shadow.__globals__, None, None, closure)

    @functools.wraps(shadow)
    def call(*arguments: Any, **options: Any) -> Any:
        return join(shadow, *arguments, **options)

    return call


def join(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """Call a function on each of its paths, and merge its result and what it changed."""
    path = current_path()
    if path is None or not path.tracing.joins or may_catch():
        return function(*arguments, **options)
    try:
        state = MutableState([function, arguments, options])
    except Unmergeable:
        state = None
    if state is None:
        return function(*arguments, **options)
    graph, before = path.tracing.graph, state.read()

    def region() -> list[Any]:
        state.write(before)
        return [function(*arguments, **options), *state.read()]

    def merge(condition: int, first: list[Any], second: list[Any]) -> list[Any]:
        return Merger(graph, condition, state.seen).lists(first, second)

    try:
        merged, fault = explore(path.tracing, region, merge)
    except Exception:
        if path.tracing.refusal is not None:
            raise
        merged = None
    # Retry outside the handler, so that an error of the code's is not chained to that one.
    if merged is None:
        state.write(before)
        return function(*arguments, **options)
    result, *after = merged
    state.write(after)
    fail_if(graph, fault, RuntimeError("a branch raises"))
    return result


class MutableState:
    """The variables, lists, dictionaries and arrays that a call can reach and change."""

    def __init__(self, roots: Iterable[object]) -> None:
        self.seen: dict[int, object] = {}
        self._holders: list[Any] = []
        stack = list(roots)
        while stack:
            value = stack.pop()
            if id(value) not in self.seen and not isinstance(value, ATOMS):
                self.seen[id(value)] = value
                stack += self._visit(value)

    def _visit(self, value: Any) -> Iterable[Any]:
        kind = type(value)
        if issubclass(kind, Proxy):
            return [vars(original(value))] if is_fresh(value) else []
        if kind in (list, dict, types.CellType) or (kind is SymbolArray and value.flags.writeable):
            self._holders.append(value)
            return () if kind is SymbolArray else _items(value)
        if kind is types.FunctionType:
            return [*(value.__closure__ or ()), *(value.__defaults__ or ())]
        if kind is types.MethodType:
            return [value.__self__, value.__func__]
        if kind is functools.partial:
            return [value.func, value.args, value.keywords]
        if isinstance(value, tuple):
            return value
        lasting = kind in READ_ONLY.values()
        fixed = isinstance(value, np.ndarray) and not value.flags.writeable
        if lasting or fixed or isinstance(value, type) or value is MISSING:
            return ()
        raise Unmergeable

    def read(self) -> list[Any]:
        """A copy of what each holder holds."""
        return [
            dict(holder) if type(holder) is dict else list(_items(holder))
            for holder in self._holders
        ]

    def write(self, held: list[Any]) -> None:
        """Put back what `read` gave."""
        for holder, items in zip(self._holders, held, strict=True):
            if type(holder) is dict:
                holder.clear()
                holder.update(items)
            elif type(holder) is list:
                holder[:] = items
            elif type(holder) is SymbolArray:
                plain(holder)[...] = object_array(items, holder.shape)
            elif items[0] is not MISSING:
                holder.cell_contents = items[0]
            elif contents(holder) is not MISSING:
                del holder.cell_contents


def _items(holder: Any) -> Iterable[Any]:
    if type(holder) is types.CellType:
        return [contents(holder)]
    if type(holder) is SymbolArray:
        return plain(holder).ravel().tolist()
    return holder.values() if type(holder) is dict else holder


class Merger:
    """Makes one value of what two paths left. `old` holds the objects from before they parted."""

    def __init__(self, graph: Graph, condition: int, old: dict[int, object]) -> None:
        self._condition, self._old = Symbol(graph, condition, np.bool_), old
        self._used: dict[int, object] = {}

    def lists(self, first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
        if len(first) != len(second):
            raise Unmergeable
        return [self.values(a, b) for a, b in zip(first, second, strict=True)]

    def values(self, a: Any, b: Any) -> Any:
        # A variable that only one path sets is, in working code, read only where that was taken.
        if a is b or b is MISSING or a is MISSING:
            return b if a is MISSING else a
        if is_scalar(a) and is_scalar(b):
            return self._numbers(a, b)
        if type(a) is not type(b):
            raise Unmergeable
        if type(a) is tuple:
            return tuple(self.lists(a, b))
        # A new object stands for two only if nothing else refers to either.
        for item in (a, b):
            if id(item) in self._old or id(item) in self._used or self._is_view(item):
                raise Unmergeable
        self._used |= {id(a): a, id(b): b}
        if type(a) is list:
            return self.lists(a, b)
        if type(a) is dict and list(a) == list(b):
            return {key: self.values(a[key], b[key]) for key in a}
        if type(a) is SymbolArray and a.shape == b.shape and kind_of(a) is kind_of(b):
            return elementwise(self._numbers, a, b).view(SymbolArray)
        raise Unmergeable

    def _numbers(self, a: Any, b: Any) -> Any:
        if type(a) is type(b) is not Symbol and repr(a) == repr(b):
            return a
        truths = [kind_of(item) in (bool, np.bool_) for item in (a, b)]
        if any(truths) and (not all(truths) or wants_real_truths()):
            raise Unmergeable
        return where(self._condition, a, b)

    def _is_view(self, item: object) -> bool:
        if type(item) is not SymbolArray:
            return False
        arrays = (old for old in (self._old | self._used).values() if type(old) is SymbolArray)
        return any(np.may_share_memory(plain(item), plain(old)) for old in arrays)


@functools.lru_cache(maxsize=256)
def _rewritten(code: types.CodeType) -> types.CodeType | None:
    """The same function with each `if` as a call of `join`, if its source can be found."""
    source = "".join(linecache.getlines(code.co_filename))
    try:
        tree = ast.parse(source)
        # The file may have changed since it was imported.
        compiled = list(nested_codes(compile(tree, code.co_filename, "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):
        return None
    if not any(fingerprint(other) == fingerprint(code) for other in compiled):
        return None
    found = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and getattr(node, "name", "<lambda>") == code.co_name
        and min(n.lineno for n in [node, *getattr(node, "decorator_list", [])])
        == code.co_firstlineno
    ]
    names = {name for inner in nested_codes(code) for name in inner.co_names}
    private = any(name.startswith("_") and "__" in name[1:-2] for name in names)
    if len(found) != 1 or private or names & {"super", "locals", "eval", "exec"}:
        return None
    function = copy.deepcopy(found[0])
    own_scopes = ast.Global | ast.Nonlocal | ast.ClassDef
    if any(isinstance(node, own_scopes) for node in ast.walk(function)):
        return None
    _Branches().generic_visit(function)
    outer = ast.parse(f"def outer({', '.join([JOIN, *code.co_freevars])}): pass")
    if isinstance(function, ast.FunctionDef):
        function.name, function.decorator_list = f"{function.name}__", []
    statement = function if isinstance(function, ast.FunctionDef) else ast.Expr(function)
    outer.body[0].body = [statement]  # type: ignore[attr-defined]
    try:
        module = compile(ast.fix_missing_locations(outer), code.co_filename, "exec")
    except SyntaxError:
        return None
    wrapper = next(c for c in module.co_consts if isinstance(c, types.CodeType))
    return [c for c in wrapper.co_consts if isinstance(c, types.CodeType)][-1]


class _Branches(ast.NodeTransformer):
    """Makes each branching statement or expression an inner function, which `join` calls."""

    inside = False

    def visit_For(self, node: ast.For) -> ast.AST:
        node.body = _without_continue(node.body)
        return self.generic_visit(node)

    def visit_If(self, node: ast.If) -> ast.AST | list[ast.stmt]:
        if any(isinstance(inner, SCOPED) for inner in ast.walk(node)):
            return self.generic_visit(node)
        names, nested = sorted(set(_assigned(node))), self.inside
        # An annotation makes a name local to the outer function, and does nothing else.
        lines = [] if nested else [f"{name}: object" for name in names]
        lines += ["def branch__():", f"  nonlocal {', '.join(names)}" if names else "  pass"]
        *declared, inner, call = ast.parse("\n".join([*lines, f"{JOIN}(branch__)"])).body
        self.inside = True
        inner.body.append(self.generic_visit(node))  # type: ignore[attr-defined]
        self.inside = nested
        return [ast.copy_location(new, node) for new in (*declared, inner, call)]

    def visit_IfExp(self, node: ast.expr) -> ast.expr:
        if any(isinstance(inner, SCOPED) for inner in ast.walk(node)):
            return node
        call: Any = ast.parse(f"{JOIN}(lambda: 0)", mode="eval").body
        call.args[0].body = self.generic_visit(node)
        return ast.copy_location(call, node)

    visit_BoolOp = visit_IfExp


def _without_continue(body: list[ast.stmt]) -> list[ast.stmt]:
    """A loop's body, in which what follows `if ...: continue` has become its `else`."""
    for place, node in enumerate(body):
        if isinstance(node, ast.If) and isinstance(node.body[-1], ast.Continue):
            node.body[-1] = ast.Pass()
            node.orelse = _without_continue([*node.orelse, *body[place + 1 :]])
            return body[: place + 1]
    return body


def _assigned(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        yield node.id
    elif not isinstance(node, ast.comprehension | ast.Lambda):
        for child in ast.iter_child_nodes(node):
            yield from _assigned(child)
