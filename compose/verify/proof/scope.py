"""The cases that a proof covers, and how their ranges reach the blocks' own numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from loopwright.compose.compiler.methods import MethodTracer
from loopwright.compose.core.parameters import parameters_of
from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError
from loopwright.compose.model.dependence import (
    Copy,
    Derivation,
    UnknownDependence,
    Varied,
    declared_numbers,
)
from loopwright.compose.model.equations import Equations
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.targets import parameter_of
from loopwright.compose.support.arrays import Array, Indices
from loopwright.compose.tracing.graph.intervals import Interval
from loopwright.compose.verify.cases.ranges import Range, Simplex, parameter_range
from loopwright.compose.verify.cases.space import Space, parameter_axes
from loopwright.compose.verify.proof.expressions import Unprovable

# The points tried for one that the constructors accept, at which their traces are checked.
MAX_TRIES = 32

# A number's value, or the index of the coordinate that it copies, or `None` if it is derived.
Source = float | int | None


class Scope:
    """`params` have finite ranges to draw from, and `limits` their true ones, maybe infinite.

    `inputs` has the limits of the signals that may take any course. Each element of `params` is
    one of the `coordinates`. `derived` lists the numbers that a proof had to take as unknown.
    """

    def __init__(
        self,
        diagram: Diagram,
        params: Mapping[str, Range | Simplex],
        limits: Mapping[str, Range],
        inputs: Mapping[str, Range],
    ) -> None:
        self.model, self.inputs = model_of(diagram), inputs
        self.coordinates: list[tuple[str, Interval]] = []
        self.sums: list[tuple[list[int], float]] = []
        self.derived: list[str] = []
        self._places: dict[str, Indices] = {}
        self._edges: dict[str, tuple[Array, Array]] = {}
        for name, given in params.items():
            low, high = self._edges[name] = limits.get(name) or parameter_range(
                diagram, name, given
            )
            places = self._places[name] = len(self.coordinates) + np.arange(np.size(low))
            edges = zip(np.ravel(low).tolist(), np.ravel(high).tolist(), strict=True)
            self.coordinates += [(name, Interval(*pair)) for pair in edges]
            if isinstance(given, Simplex):
                groups = places.reshape(len(given.totals), -1)
                self.sums += zip(groups.tolist(), given.totals.tolist(), strict=True)
        self._config = config = self._accepted(Space(parameter_axes(diagram, params)))
        self.blocks = config.blocks
        self._equations = Equations(self.model)
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._sources: dict[str, list[Source]] = {}
        for path in self.model.nodes:
            self._add_fixed(path)
        for path in config.changed:
            self._add_derived(path)
        for name, places in self._places.items():
            for signal in config.cache.target(name).signals:
                self._add(signal, places.tolist())

    def shape(self, name: str) -> tuple[int, ...]:
        return self._shapes[name]

    def sources(self, name: str) -> list[Source]:
        """Where each element of "path:parameter", or of a signal's first value, comes from."""
        if None in self._sources[name]:
            self.derived.append(name.replace(":", "."))
        return self._sources[name]

    def check_frozen(self, tracer: MethodTracer) -> None:
        """Refuse ranges for a block that could be traced only with its parameters as numbers."""
        for name, (low, high) in self._edges.items():
            target = self._config.cache.target(name)
            if target.field and target.path in tracer.frozen and np.any(low != high):
                raise Unprovable(
                    f"{target.path} needs its parameters as numbers, so they cannot range"
                )

    def _accepted(self, space: Space) -> RunConfig:
        refusal = None
        for point in space.uniform(MAX_TRIES, np.random.default_rng(0)):
            try:
                config = RunConfig(self.model, space.params(point))
            except DiagramError as error:
                refusal = error
                continue
            config.check_inputs()
            if config.model is not self.model:
                raise Unprovable("the ranges change the structure of a block")
            return config
        raise Unprovable(f"the blocks refuse nearly all of the ranges ({refusal})")

    def _add_fixed(self, path: str) -> None:
        block = self.blocks[path]
        for name, value in parameters_of(block).items():
            self._shapes[f"{path}:{name}"] = np.shape(value)
            self._add(f"{path}:{name}", np.ravel(value).tolist())
        for label, view in declared_numbers(self._equations, path).items():
            if not label.endswith(":time"):
                signal = label.removesuffix(":history")
                self._shapes[signal] = self.model.types[signal].shape
                self._add(signal, np.ravel(view(block)).astype(float).tolist())

    def _add_derived(self, path: str) -> None:
        """Replace a block's numbers by what its constructor makes of the whole of its ranges."""
        varied, places = {}, {}
        for name, edges in self._edges.items():
            target = self._config.cache.target(name)
            if target.field and target.path == path:
                field = parameter_of(self.model, name).name.removeprefix(f"{path}.")
                varied[field] = Varied(self._config.params[name], *edges)
                places[field] = self._places[name].tolist()
        views = declared_numbers(self._equations, path)
        try:
            derivation = Derivation(self.model, path, varied, views)
        except UnknownDependence as error:
            raise Unprovable(
                f"what the constructor of {path} derives from its ranges is not known, as {error}"
            ) from None
        if derivation.may_reshape() or derivation.may_reorder():
            raise Unprovable(
                f"the constructor of {path} may give it another form within the ranges, or keep a "
                "number that is derived from them"
            )
        for label in (label for label in derivation.labels() if not label.endswith(":time")):
            sources = [
                places[source.name][source.element] if isinstance(source, Copy) else source
                for source in derivation.sources(label)
            ]
            self._add(
                label.removesuffix(":history") if label in views else f"{path}:{label}", sources
            )

    def _add(self, name: str, sources: Sequence[Source]) -> None:
        """One number may stand for every element."""
        chosen = np.resize(np.arange(len(sources)), self._shapes[name])
        self._sources[name] = [sources[index] for index in chosen.ravel().tolist()]
