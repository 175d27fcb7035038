"""A model's methods as functions of named values, on numbers or on traced values alike."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.ports import Shape
from loopwright.compose.model.flat import Model
from loopwright.compose.model.inference import fits, shape_fault
from loopwright.compose.model.node import Call, field_value
from loopwright.compose.tracing.symbols import as_value

Values = dict[str, Any]


class BoundCall:
    """Where one call finds its arguments among the named values, and where its results go."""

    def __init__(self, model: Model, call: Call) -> None:
        path = call.path
        self.call = call
        self.sources: list[str] = []
        self.reshapes: list[tuple[int, Shape]] = []
        for index, name in enumerate(call.reads):
            own = name if name in ("t", "t_mid") else f"{path}.{name}"
            source = model.drivers.get(own, own)
            self.sources.append(source)
            if source != own and model.types[source].shape != model.types[own].shape:
                self.reshapes.append((index, model.types[own].shape))
        resources = model.nodes[path].resources
        self.signals = [index for index, name in enumerate(call.reads) if name not in resources]
        self.targets = [f"{path}.{name}" for name in call.gives]
        self.shapes = [
            model.guard_shapes[path] if call.method == "guard" else model.types[target].shape
            for target in self.targets
            if call.method != "require"
        ]

    def apply(self, block: Block, arguments: list[Any]) -> list[Any]:
        """Call the method on copies, so that it cannot spoil a signal, and check its results."""
        arguments = list(arguments)
        for index in self.signals:
            if isinstance(arguments[index], np.ndarray):
                arguments[index] = arguments[index].copy()
        for index, shape in self.reshapes:
            arguments[index] = as_value(np.reshape(arguments[index], shape))
        return self.fitted(getattr(block, self.call.method)(*arguments))

    def fitted(self, returned: Any) -> list[Any]:
        """What the method returned, as a value of the right shape for each target."""
        call = self.call
        if not self.shapes:
            return [as_value(np.all(call.split(returned)[0]))]
        results = []
        for name, value, shape in zip(call.gives, call.split(returned), self.shapes, strict=True):
            value = as_value(value)
            if value.shape != shape:
                if not fits(value.shape, shape):
                    raise shape_fault(call, name, value.shape, shape)
                value = as_value(np.reshape(value, shape))
            results.append(value)
        return results


class Equations:
    """The equations of a model. `values` are dictionaries keyed by names like "plant.x"."""

    def __init__(self, model: Model) -> None:
        self.model = model
        nodes = model.nodes
        self.states = [f"{path}.{n}" for path, node in nodes.items() for n in node.states]
        self.sampled = [f"{path}.{n}" for path, node in nodes.items() for n in node.sampled]
        self.outputs = [BoundCall(model, call) for call in model.order]
        self.methods: dict[str, list[BoundCall]] = {}
        for node in nodes.values():
            for method, call in node.calls.items():
                self.methods.setdefault(method, []).append(BoundCall(model, call))

    def of(self, method: str) -> list[BoundCall]:
        return self.methods.get(method, [])

    def needed_for(self, signals: Iterable[str]) -> list[BoundCall]:
        """The calls, in order, that give these signals between ticks."""
        wanted = set(signals)
        needed = []
        for bound in reversed(self.outputs):
            held = self.model.nodes[bound.call.path].period is not None
            if not held and not wanted.isdisjoint(bound.targets):
                needed.append(bound)
                wanted.update(bound.sources)
        return needed[::-1]

    def initial(self) -> Values:
        """The initial states, and the values of the inputs that have no wire."""
        return {
            name: np.full(self.model.types[name].shape, start, dtype=float)[()]
            for path, block in self.model.blocks.items()
            for name, start in self.initial_of(path, block).items()
        }

    def initial_of(self, path: str, block: Block) -> Values:
        """One block's share of `initial`, as declared: a number may stand for a vector."""
        node, model = self.model.nodes[path], self.model
        declared = node.declared if block is node.block else block.declare()
        starts = {n: field_value(block, declared[n].initial) for n in node.states | node.sampled}
        for name in node.inputs:
            if f"{path}.{name}" not in model.drivers:
                default = declared[name].default
                starts[name] = 0.0 if default is None else default
        return {f"{path}.{name}": start for name, start in starts.items()}
