"""Which parameters exported code can change, and what follows from them."""

from __future__ import annotations

import numpy as np

from loopwright.compose.compiler.lowering import Lowering
from loopwright.compose.core.parameters import constructor_parameters, parameters_of
from loopwright.compose.core.protocol import has_own_constructor
from loopwright.compose.model.dependence import Derivation, UnknownDependence, Varied, View
from loopwright.compose.runtime.config import ModelCache
from loopwright.compose.tracing.graph.nodes import OPERATIONS
from loopwright.compose.tracing.graph.terms import Algebra, Term
from loopwright.compose.tracing.traced import TracedCall


class ParameterRoles:
    """A parameter is changeable only if all that depends on it is computed from it in the code.

    A constructor is not exported. So a parameter is fixed if its block derives from it anything
    that the code holds as a number, or if that is not known.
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
            (nodes,) = TracedCall(graph, lambda shadow, _: [view(shadow(block))], []).values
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
        return {
            f"{path}:{name}": reason
            for path in self._model.blocks
            for name, reason in self._fixed_in(path, read).items()
        }

    def _fixed_in(self, path: str, read: set[str]) -> dict[str, str]:
        own = parameters_of(self._model.blocks[path])
        if path in self._lowering.methods.frozen:
            return dict.fromkeys(own, "its block needs it as a plain number")
        given = constructor_parameters(self._model.nodes[path].block)
        used = [name for name in own if f"{path}:{name}" in read]
        unread = "the code does not read it"
        if derived := [name for name in used if name not in given]:
            unread += f", but {', '.join(derived)}, which may be worked out from it"
        reasons = {name: unread for name in own if name not in used}
        names = [name for name in used if name in given and np.isfinite(given[name]).any()]
        if names and self._reason(path, names, used):
            # Each is tried beside those before it, since two may matter only together.
            free: list[str] = []
            for name in names:
                if reason := self._reason(path, [*free, name], used):
                    reasons[name] = reason
                else:
                    free.append(name)
        return reasons

    def _reason(self, path: str, names: list[str], used: list[str]) -> str | None:
        """Why these parameters cannot all change, if they cannot."""
        values, views = parameters_of(self._model.nodes[path].block), self._views.get(path, [])
        varied = {name: Varied(values[name]) for name in names}
        labelled = {f"view {index}": view for index, (_, view) in enumerate(views)}
        try:
            derivation = Derivation(self._model, path, varied, labelled)
        except UnknownDependence as error:
            return f"what its block derives from it is not known, as {error}"
        # A gain of 0 may drop a term from a block, but code that has the term is right at 0 too.
        if derivation.may_reshape(nonzero=True):
            return "its block's form, or a number that the block keeps, depends on it"
        if derivation.may_reorder():
            return "its zeros decide the order of a loop"
        if moved := [n for n in derivation.labels() if n in used and derivation.reads(n) - {n}]:
            return f"{', '.join(moved)} {'are' if moved[1:] else 'is'} worked out from it"
        # The library's constructors change a valid value only by rounding, as in (Q + Q.T) / 2.
        is_users = has_own_constructor(self._model.nodes[path].block)
        if is_users and any(map(derivation.rewrites, names)):
            return "its block's constructor may change its value"
        held = (
            what
            for label, (what, _) in zip(labelled, views, strict=True)
            if derivation.reads(label)
        )
        return next((f"it sets {what}" for what in held), None)
