"""The cases that a proof covers, and how their ranges reach the blocks' own numbers."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from loopwright.compose.compiler.methods import MethodTracer
from loopwright.compose.core.parameters import is_record, parameters_of, runs_user_code
from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError
from loopwright.compose.model.equations import Equations
from loopwright.compose.model.node import field_value
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.tracing.graph.intervals import Interval
from loopwright.compose.verify.cases.ranges import Range, Simplex, parameter_range
from loopwright.compose.verify.cases.space import Space, parameter_axes
from loopwright.compose.verify.proof.expressions import Unprovable

SAMPLES, MIN_ACCEPTED = 32, 4


class Scope:
    """`params` have finite ranges to sample, and `limits` their true ones, which may be infinite.

    `inputs` has the limits of the signals that may take any course. A constructor may derive
    numbers from a parameter, so the blocks are built for many cases: a number is then fixed, or a
    copy of one of the `coordinates`, or else unknown.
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
        for name, given in params.items():
            low, high = limits.get(name) or parameter_range(diagram, name, given)
            first = len(self.coordinates)
            edges = zip(np.ravel(low).tolist(), np.ravel(high).tolist(), strict=True)
            self.coordinates += [(name, Interval(*pair)) for pair in edges]
            if isinstance(given, Simplex):
                groups = np.arange(first, len(self.coordinates)).reshape(len(given.totals), -1)
                self.sums += zip(groups.tolist(), given.totals.tolist(), strict=True)
        self._configs = list(self._accepted(Space(parameter_axes(diagram, params))))
        self._points = np.array(
            [[x for name in params for x in np.ravel(c.params[name])] for c in self._configs]
        )
        self.blocks = self._configs[0].blocks
        for path in self._configs[0].changed:
            if runs_user_code(self.blocks[path]) and _keeps_more(self.blocks[path]):
                raise Unprovable(f"the constructor of {path} may derive values from its ranges")
        one, *others = self._configs
        base = self._numbers(one, self.model.nodes)
        self._values = [base, *(base | self._numbers(c, c.changed) for c in others)]

    def shape(self, name: str) -> tuple[int, ...]:
        return np.shape(self._values[0][name])

    def sources(self, name: str) -> list[float | int | None]:
        """For each element of a value: its number, or the index of its coordinate, or `None`."""
        found: list[float | int | None] = []
        for column in np.array([np.ravel(values[name]) for values in self._values]).T:
            if np.array_equal(column, np.full_like(column, column[0]), equal_nan=True):
                found.append(float(column[0]))
            elif (copies := np.flatnonzero((column == self._points.T).all(axis=1))).size:
                found.append(int(copies[0]))
            else:
                found.append(None)
                self.derived.append(name.replace(":", "."))
        return found

    def check_frozen(self, tracer: MethodTracer) -> None:
        """Refuse ranges for a block that could be traced only with its parameters as numbers."""
        for path in tracer.frozen.keys() & self._configs[0].changed.keys():
            if not all(tracer.fits(config.blocks) for config in self._configs):
                raise Unprovable(f"{path} needs its parameters as numbers, so they cannot range")

    def _accepted(self, space: Space) -> Iterator[RunConfig]:
        random, accepted = np.random.default_rng(0), 0
        points = np.vstack([space.uniform(SAMPLES, random), space.spread(SAMPLES // 2, random)])
        refusal = None
        for index, point in enumerate(points if space.size else points[:1]):
            try:
                config = RunConfig(self.model, space.params(point))
            except DiagramError as error:
                refusal = error
                continue
            config.check_inputs()
            if config.model is not self.model:
                raise Unprovable("the ranges change the structure of a block")
            accepted += index < SAMPLES
            yield config
        if refusal and accepted < MIN_ACCEPTED:
            raise Unprovable(f"the blocks refuse nearly all of the ranges ({refusal})")

    def _numbers(self, config: RunConfig, paths: Any) -> dict[str, Any]:
        """The parameters of these blocks, and what their states and free inputs start from."""
        model, numbers, starts = self.model, dict[str, Any](), dict[str, Any]()
        for path in paths:
            block = config.blocks[path]
            numbers |= {f"{path}:{name}": x for name, x in parameters_of(block).items()}
            starts |= self._equations.initial_of(path, block)
            for local in model.nodes[path].delays:
                starts[f"{path}.{local}"] = field_value(block, block.declare()[local].history)
        for name, value in (starts | config.values).items():
            shape = model.types[name].shape
            numbers[name] = np.full(shape, value if shape else np.squeeze(value), dtype=float)
        return numbers

    @functools.cached_property
    def _equations(self) -> Equations:
        return Equations(self.model)


def _keeps_more(value: Any) -> bool:
    """Whether a block, or a record in it, holds anything but what its constructor was given."""
    if not is_record(value):
        return isinstance(value, tuple) and any(map(_keeps_more, value))
    given = {field.name for field in dataclasses.fields(value) if field.init}
    held = getattr(value, "__dict__", {})
    own = not type(value).__module__.startswith("loopwright.")
    return (own and not held.keys() <= given) or any(_keeps_more(held.get(n)) for n in given)
