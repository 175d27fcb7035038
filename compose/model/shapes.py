"""The shapes that a method gives for arguments of given shapes.

One call on trial numbers shows them quickest, and the user's code gets it as a rehearsal. If the
method rejects those, tracing finds a path that does not, or shows that it fails whatever they are.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import map_parameters, runs_user_code, unwrapped
from loopwright.compose.core.ports import Declaration, Shape, SignalType
from loopwright.compose.errors import DiagramError
from loopwright.compose.model.effects import trial_call
from loopwright.compose.model.node import Call, Node, ResultError, field_value
from loopwright.compose.support import cpython
from loopwright.compose.tracing.graph.nodes import Graph
from loopwright.compose.tracing.numpy.symbols import kind_of, lift, symbols
from loopwright.compose.tracing.paths import Untraceable, is_own_raise
from loopwright.compose.tracing.traced import TracedCall

# The trial values of signals, in turn. The first is inside the domain of most functions.
TRIALS = (0.5, 0.0, 2.0)


class ShapeError(DiagramError):
    """A method cannot run on arguments of these shapes, whatever their values."""


def result_shapes(node: Node, block: Block, call: Call, shapes: list[Shape]) -> list[Shape] | None:
    """The shapes of a call's results, or `None` if only a run can tell. Raises `ShapeError`."""
    failures = []
    for level in TRIALS:
        try:
            return _on_numbers(node, block, call, shapes, level)
        except ShapeError:
            raise
        except Exception as error:
            failures.append(error)
    failure = failures[0]
    if isinstance(failure, TypeError | AttributeError) and _reads_from_self(block, call):
        raise ShapeError(
            f"{node.path}: `{call.method}` reads a port or state from `self`. "
            f"Take it as an argument instead, as in `def {call.method}(self, x, u)`."
        )
    traced = (
        None if node.opaque or node.keeps_state else _traced(block, call, shapes, tunable=False)
    )
    if isinstance(traced, list):
        return traced
    if isinstance(traced, ShapeError):
        raise traced
    if isinstance(failure, ResultError):
        raise ShapeError(str(failure))
    # What the block's own `raise` says, or what other parameters would mend, is for the run to
    # report, with its time.
    if isinstance(failure, DiagramError) or (
        isinstance(failure, ValueError | TypeError | IndexError)
        and isinstance(traced, type(failure))
        and not (isinstance(traced, Untraceable) or is_own_raise(traced))
        and not isinstance(_traced(block, call, shapes, tunable=True), list)
    ):
        given = "; ".join(f"{n}: {SignalType(s)}" for n, s in zip(call.reads, shapes, strict=True))
        raise ShapeError(
            f"{node.path}: `{call.method}` cannot run on ({given}): {failure}. "
            "Check the shapes of its wires and parameters."
        )
    return None


def trial_shapes(node: Node, block: Block, call: Call, shapes: list[Shape]) -> list[Shape] | None:
    """The shapes of a call's results, if one call on numbers shows them."""
    try:
        return _on_numbers(node, block, call, shapes, TRIALS[0])
    except Exception:
        return None


def _on_numbers(
    node: Node, block: Block, call: Call, shapes: list[Shape], level: float
) -> list[Shape]:
    arguments = [_trial(node, block, *at, level) for at in zip(call.reads, shapes, strict=True)]

    def convert(returned: Any) -> list[np.ndarray]:
        return [np.asarray(value, dtype=float) for value in _results(call, returned)]

    def traces() -> bool:
        return not node.opaque and isinstance(
            _traced(block, call, shapes, False, guarded=True), list
        )

    if runs_user_code(block):
        results = trial_call(node, block, call, arguments, convert, traces)
    else:
        results = convert(getattr(block, call.method)(*arguments))
    return [value.shape for value in results]


def _results(call: Call, returned: Any) -> tuple[Any, ...]:
    values = call.split(returned)
    if call.method == "guard" and kind_of(lift(values[0])) is np.bool_:
        raise ShapeError(
            f"{call.path}: `guard` gives true or false. Give a number that falls to "
            "zero at the event: x - 0.3 in place of x < 0.3."
        )
    return values


def _trial(node: Node, block: Block, name: str, shape: Shape, level: float) -> Any:
    state = node.states.get(name) or node.sampled.get(name)
    # Unequal elements, so that a matrix made of them is not singular.
    uneven = 1 + 0.1 * np.sin(np.arange(math.prod(shape)) ** 2.0).reshape(shape) if shape else 1.0
    value = 0.0 if name == "t" else level * uneven
    try:
        value = value if state is None else field_value(block, state.initial)
        return np.full(shape, value, dtype=float)[()]
    except (ValueError, TypeError, AttributeError):
        return np.full(shape, level)[()]


def tracing_error(block: Block, call: Call, shapes: list[Shape]) -> Exception | None:
    """Why a method cannot be traced, if it cannot."""
    traced = _traced(block, call, shapes, tunable=False)
    return traced if isinstance(traced, Exception) else None


def _traced(
    block: Block, call: Call, shapes: list[Shape], tunable: bool, guarded: bool = False
) -> list[Shape] | Exception:
    graph = Graph()

    def fresh(shape: Shape) -> Any:
        return symbols(graph, len(graph.nodes), shape)

    def run(shadow: Callable[[Any], Any], arguments: list[Any]) -> tuple[Any, ...]:
        return _results(call, getattr(shadow(block), call.method)(*arguments))

    if tunable:
        block = map_parameters(block, lambda _, value: fresh(np.shape(value)))
    try:
        return TracedCall(graph, run, [fresh(shape) for shape in shapes], guarded=guarded).shapes
    except Exception as error:
        return error


def _reads_from_self(block: Block, call: Call) -> bool:
    block = unwrapped(block)
    code = getattr(getattr(type(block), call.method, None), "__code__", None)
    names = cpython.attributes_of_self(code) if code else ()
    return any(isinstance(getattr(type(block), name, None), Declaration) for name in names)
