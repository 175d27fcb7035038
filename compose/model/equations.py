"""A model's methods as functions of named values, on numbers or on traced values alike."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.ports import Shape
from loopwright.compose.model.flat import Model
from loopwright.compose.model.inference import fits, shape_fault
from loopwright.compose.model.node import DELAYED, Call, field_value
from loopwright.compose.model.schedule import Loop
from loopwright.compose.tracing.numpy.symbols import as_value
from loopwright.compose.tracing.paths import shadowed

Values = dict[str, Any]
# The value of a loop's element until it is computed. Until then it is only multiplied by 0.
PLACEHOLDER = 0.5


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
        return self.fitted(getattr(shadowed(block), self.call.method)(*arguments))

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


class BoundLoop:
    """The calls of a loop as one step, from the `sources` outside it to all their `targets`.

    The outputs of its sampled blocks, `held`, are sources too, for when those are not due.
    """

    def __init__(self, model: Model, loop: Loop, bound: Mapping[Call, BoundCall]) -> None:
        self.call, self.ports, self.tears = loop.calls[0], loop.ports, loop.tears
        self.members = [bound[call] for call in loop.calls]
        self._stages = [(bound[call], masks) for call, masks in loop.stages]
        self.targets = [target for member in self.members for target in member.targets]
        self.shapes = [model.types[target].shape for target in self.targets]
        self._shapes = dict(zip(self.targets, self.shapes, strict=True))
        self.sampled = [m for m in self.members if model.nodes[m.call.path].period is not None]
        self.held = [target for member in self.sampled for target in member.targets]
        read = dict.fromkeys(source for member in self.members for source in member.sources)
        self.sources = [source for source in read if source not in self._shapes] + self.held
        self.signals = [source for source in self.sources if source in model.types]
        self.size = sum(math.prod(self._shapes[tear]) for tear in self.tears)

    def unpack(self, vector: Any) -> Values:
        """The tears by name, from a flat vector."""
        ends = np.cumsum([0, *(math.prod(self._shapes[tear]) for tear in self.tears)])
        return {
            tear: as_value(vector[start:stop].reshape(self._shapes[tear]))
            for tear, start, stop in zip(self.tears, ends, ends[1:], strict=False)
        }

    def sweep(self, given: Values, invoke: Callable[[BoundCall, list[Any]], list[Any]]) -> Values:
        """Make each call by `invoke(call, arguments)`. `given` has the sources and trial tears."""
        values = {name: np.full(shape, PLACEHOLDER)[()] for name, shape in self._shapes.items()}
        values |= given
        for bound, masks in self._stages:
            results = invoke(bound, [values[source] for source in bound.sources])
            for target, value, mask in zip(bound.targets, results, masks, strict=True):
                values[target] = (
                    value if mask is None else as_value(np.where(mask, value, PLACEHOLDER))
                )
        return values


Step = BoundCall | BoundLoop


class Equations:
    """The equations of a model. `values` are dictionaries keyed by names like "plant.x".

    `steps` gives every output, in order: calls, readings of delays, and loops. `outputs` has only
    the output calls, which is the same if the model has no delays and no loops.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        nodes = model.nodes
        self.states = [f"{path}.{n}" for path, node in nodes.items() for n in node.states]
        self.sampled = [f"{path}.{n}" for path, node in nodes.items() for n in node.sampled]
        bound = {call: BoundCall(model, call) for call in model.order}
        self.outputs = list(bound.values())
        self.steps: list[Step] = [
            BoundLoop(model, item, bound)
            if isinstance(item, Loop)
            else bound.get(item) or BoundCall(model, item)
            for item in model.schedule
        ]
        self.methods: dict[str, list[BoundCall]] = {}
        for node in nodes.values():
            for method, call in node.calls.items():
                self.methods.setdefault(method, []).append(BoundCall(model, call))

    def of(self, method: str) -> list[BoundCall]:
        return self.methods.get(method, [])

    def is_held(self, step: Step) -> bool:
        """Whether a step runs only at its block's ticks."""
        if isinstance(step, BoundLoop) or step.call.method == DELAYED:
            return False
        return self.model.nodes[step.call.path].period is not None

    def needed_for(self, signals: Iterable[str]) -> list[Step]:
        """The steps, in order, that give these signals between ticks."""
        wanted = set(signals)
        needed = []
        for step in reversed(self.steps):
            given = wanted.intersection(step.targets).difference(getattr(step, "held", ()))
            if given and not self.is_held(step):
                needed.append(step)
                wanted.update(step.sources)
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
