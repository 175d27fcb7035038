"""Finding the blocks whose methods do more than give a value, without letting them do it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.errors import DiagramError, Kind, Message
from loopwright.compose.model.node import Call, Node
from loopwright.compose.support import cpython
from loopwright.compose.tracing.paths import HiddenState, is_own_raise
from loopwright.compose.tracing.python.reach import CHANGES_SOMETHING, Reach
from loopwright.compose.tracing.python.rehearsal import Rehearsal

if TYPE_CHECKING:
    from loopwright.compose.model.flat import Model

# What a generator or a device is taken to give. The second shows whether the result follows it.
GUESSES = (0.5, 0.25)


@dataclass
class Findings:
    """What runs have shown about the user's code, which a model that is built again must heed.

    Attributes
    ----------
    refuted : dict
        Why each of these blocks must be called back, although it can be traced.
    misjudged : set of str
        The blocks whose shapes only a real call can show, as one that reads a generator of vectors.
    """

    refuted: dict[str, str] = field(default_factory=dict)
    misjudged: set[str] = field(default_factory=set)


def trial_call(
    node: Node,
    block: Block,
    call: Call,
    arguments: list[Any],
    convert: Callable[[Any], list[np.ndarray]],
    traces: Callable[[], bool],
) -> list[np.ndarray]:
    """A user's method on made-up numbers, with its results passed through `convert`.

    It is rehearsed on copies. Only if that cannot show the results is the real method called, and
    `node.was_disturbed` then says whether that left a mark. A write is no effect if the method
    `traces` all the same, as one that only initialises something does.
    """

    def rehearse(rehearsal: Rehearsal) -> list[np.ndarray]:
        try:
            return convert(rehearsal.run(call.method, [a.copy() for a in arguments]))
        finally:
            if not (rehearsal.only_writes and not node.keeps_state and traces()):
                node.note(rehearsal.effect)

    ports = [node.outputs.get(name) for name in call.gives]
    sets_shape = call.method == "guard" or any(port and port.shape is None for port in ports)
    first = Rehearsal(block, GUESSES[0])
    try:
        results = rehearse(first)
        if not (first.guessed and sets_shape):
            return results
        if all(map(np.array_equal, results, rehearse(Rehearsal(block, GUESSES[1])))):
            return results
        if not node.needs_real_call:
            node.has_guessed_shape = True
            return results
    except Exception as error:
        # Otherwise a stand-in may be at fault, and not the method.
        is_genuine = is_own_raise(error) or isinstance(error, DiagramError | ArithmeticError)
        if node.effect and not first.guessed and is_genuine:
            raise
        if node.effect and not sets_shape:
            raise node.effect from None
        if node.effect and first.held_back and not node.needs_real_call:
            node.has_guessed_shape = True
            raise node.effect from None
    reach = Reach(block)
    try:
        return convert(getattr(block, call.method)(*arguments))
    finally:
        if reach.has_changed():
            node.note(HiddenState(CHANGES_SOMETHING))
        node.was_disturbed |= node.keeps_state


class StateWatch:
    """Remembers all that some blocks can reach, to see whether a run's calls change it.

    In code that cannot be traced, nothing else shows what a rare branch does.
    """

    def __init__(self, nodes: Iterable[Node], blocks: Mapping[str, Block]) -> None:
        unknown = (node for node in nodes if not (node.keeps_state or node.resources))
        self._watched = [(node, Reach(blocks[node.path])) for node in unknown]

    def note_changes(self) -> None:
        for node, reach in self._watched:
            if reach.has_changed():
                node.note(HiddenState(CHANGES_SOMETHING))


def warn_of_trials(nodes: Iterable[Node]) -> None:
    """Name the blocks whose state a trial has reached, each once."""
    for node in nodes:
        if node.was_disturbed:
            node.was_disturbed = False
            warn_of_calls([node], "a call on trial values has reached that state")


def warn_of_runs(model: Model, cause: str) -> None:
    """Name the blocks that keep state, after something that ran the model many times."""
    model.find_effects()
    warn_of_calls(model.nodes.values(), f"{cause} runs it many times, each from where it was")


def warn_of_calls(nodes: Iterable[Node], circumstance: str) -> None:
    """Name those of these blocks that keep state, and say why they get calls beyond their due."""
    for node in nodes:
        if node.keeps_state:
            text = (
                f"{node.path} keeps state of its own, and {circumstance} ({node.effect}). "
                "Keep that state in a SampledState or a Resource, or draw from a Random."
            )
            message = Message(text, Kind.EXTRA_CALLS, subject=node.path)
            warnings.warn(
                message, RuntimeWarning, stacklevel=cpython.stacklevel_outside("loopwright")
            )
