"""Which parameters exported code can change, and what follows from them."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from loopwright.compose.compiler.lowering import Lowering
from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import fields_of, parameters_of, same_structure, with_fields
from loopwright.compose.runtime.config import ModelCache
from loopwright.compose.tracing.graph.nodes import OPERATIONS
from loopwright.compose.tracing.graph.terms import Algebra, Term
from loopwright.compose.tracing.traced import Recording

View = Callable[[Block], Any]
# Shares of a value. The large ones move what a constructor rounds.
NUDGES = (1e-3, 0.77, -0.41)


class ParameterRoles:
    """A parameter is changeable only if all that depends on it is computed from it in the code.

    A constructor is not exported. So each parameter is nudged, and one that moves anything which
    the code holds as a number is fixed.
    """

    def __init__(self, lowering: Lowering, cache: ModelCache) -> None:
        self._lowering, self._cache, self._model = lowering, cache, cache.model
        self._views: dict[str, list[tuple[str, View]]] = {}

    def follow(self, path: str, what: str, view: View) -> list[Term]:
        """The numbers that `view` takes from a block, if possible as terms of its parameters."""
        lowering, graph = self._lowering, self._lowering.graph
        numbers = np.ravel(view(self._model.blocks[path])).astype(float)
        try:
            block = lowering.methods.with_symbols(path)
            (nodes,) = Recording(graph, lambda shadow, _: [view(shadow(block))], []).values
            if np.array_equal(graph.evaluate(nodes, self._cache.defaults, OPERATIONS), numbers):
                return [Term(graph, node) for node in nodes]
        except Exception:
            pass
        self.hold(path, what, view)
        return [*map(Algebra(graph).term, numbers)]

    def hold(self, path: str, what: str, view: View) -> None:
        """Note that the code has these numbers as they are now."""
        self._views.setdefault(path, []).append((what, view))

    def fixed(self, read: set[str]) -> dict[str, str]:
        """The reason for each "path:parameter" that is not changeable, if the code reads these."""
        reasons = {}
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            for path, block in self._model.blocks.items():
                own = parameters_of(block)
                used = [name for name in own if f"{path}:{name}" in read]
                for name in own:
                    if reason := self._reason(path, name, used):
                        reasons[f"{path}:{name}"] = reason
        return reasons

    def _reason(self, path: str, name: str, used: list[str]) -> str | None:
        block = self._model.blocks[path]
        if path in self._lowering.methods.frozen:
            return "its block needs it as a plain number"
        unread = None if name in used else "the code does not read it"
        before = parameters_of(block)
        if not fields_of(block)[name.partition(".")[0]].init:
            return unread
        if not np.isfinite(before[name]).any():
            return unread
        others = self._nudged(path, name)
        if not others:
            return unread or "its block takes no other value near it"
        for other in others:
            if not same_structure(other, self._model.nodes[path].block):
                return "its block's form, or a number that the block keeps, depends on it"
            other = self._cache.specialized(path, other)
            if not self._model.keeps_its_order(path, other):
                return "its zeros decide the order of a loop"
            after = parameters_of(other)
            if moved := [n for n in used if n != name and not _same(before[n], after[n])]:
                return f"{', '.join(moved)} {'are' if moved[1:] else 'is'} worked out from it"
            for what, view in self._views.get(path, ()):
                if not _same(view(block), view(other)):
                    return f"it sets {what}"
        return unread

    def _nudged(self, path: str, name: str) -> list[Block]:
        """The block with other values for all of one parameter, as far as it accepts them."""
        block, found = self._model.nodes[path].block, []
        value = parameters_of(self._model.blocks[path])[name]
        size = np.where(np.isfinite(value) & (value != 0), np.abs(value), 1.0)
        uneven = 1 + np.arange(np.size(value)).reshape(np.shape(value)) / np.size(value)
        # An uneven nudge moves what depends on ratios. The others keep a matrix symmetric, or a
        # table in order.
        for shape in (size * uneven, size, value):
            for nudge in NUDGES if np.any(shape) else ():
                with suppress(Exception):
                    changes = [(name.split("."), value + nudge * shape)]
                    found.append(with_fields(block, changes, path))
            if found:
                break
        return found


def _same(first: Any, second: Any) -> bool:
    return np.array_equal(first, second, equal_nan=True)
