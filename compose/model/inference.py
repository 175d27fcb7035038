"""Finding the type of every signal, by calling the blocks' methods."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections import Counter, deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.ports import (
    Declaration,
    Delayed,
    Output,
    Random,
    Shape,
    SignalType,
    as_shape,
)
from loopwright.compose.errors import DiagramError, Message
from loopwright.compose.model.node import Call, Node, fault_of
from loopwright.compose.model.shapes import ShapeError, result_shapes, trial_shapes
from loopwright.compose.support.units import unit_doubt, unit_mismatch

# A signal that grows round a loop is given up at this many elements.
MAX_ELEMENTS = 1e7
# In a loop, vectors up to this long are tried on a method that rejects a scalar.
MAX_GUESSED_LENGTH = 12

# What a fault belongs to, so that a later pass can withdraw it: a call, a block, a signal, or a
# signal and one of its properties.
FaultKey = Call | str | tuple[str, str]


def fits(given: Shape, wanted: Shape) -> bool:
    """Whether a value of one shape can stand for another. A scalar and a 1-vector can."""
    return given == wanted or {given, wanted} == {(), (1,)}


def shape_fault(call: Call, name: str, given: Shape, wanted: Shape) -> DiagramError:
    return DiagramError(
        f"{call.path}: `{call.method}` gives {SignalType(given)} for {name}, which is "
        f"{SignalType(wanted)}. Make the two agree."
    )


class TypeInference:
    """Types flow along wires until nothing changes, since generic blocks may stand in a loop."""

    def __init__(
        self,
        nodes: Mapping[str, Node],
        order: list[Call],
        drivers: Mapping[str, str],
        open_inputs: Mapping[str, str],
    ) -> None:
        self._nodes = nodes
        self._drivers = drivers
        self._open = open_inputs
        self.types: dict[str, SignalType] = {}
        self.blocks: dict[str, Block] = {path: node.block for path, node in nodes.items()}
        self.guard_shapes: dict[str, Shape] = {}
        self._faults: dict[FaultKey, str] = {}
        self._seen: dict[Call, Any] = {}
        self._unsure: set[str] = set()
        self._doubts: dict[str, str | None] = {}
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._settle(order)
            for node in nodes.values():
                self._check_inputs(node)
                for call in node.calls.values():
                    self._check_call(node, call)
        self.problems = [fault_of(text, *self._subjects(key)) for key, text in self._faults.items()]
        self._doubts |= {path: block._lw_doubt() for path, block in self.blocks.items()}
        for name, doubt in self._doubts.items():
            if doubt and not self.problems:
                warnings.warn(f"{name}: {doubt}", stacklevel=2)

    def _subjects(self, key: FaultKey) -> tuple[str, ...]:
        if not isinstance(key, tuple):
            return (key.path if isinstance(key, Call) else key,)
        signal = key[0]
        return (self._drivers[signal], signal) if signal in self._drivers else (signal,)

    def _settle(self, order: list[Call]) -> None:
        """After one pass in order, only the blocks whose wires changed are visited again."""
        calls: dict[str, list[Call]] = {path: [] for path in self._nodes}
        for call in order:
            calls[call.path].append(call)
            self._infer_outputs(self._nodes[call.path], call)
        readers: dict[str, list[str]] = {}
        for target, source in self._drivers.items():
            readers.setdefault(source, []).append(target.rpartition(".")[0])
        queue = deque(dict.fromkeys([*(call.path for call in order), *self._nodes]))
        waiting, changes = set(queue), Counter[str]()
        while queue:
            node = self._nodes[queue.popleft()]
            waiting.remove(node.path)
            before = self._summary(node)
            for call in calls[node.path]:
                self._infer_outputs(node, call)
            if not calls[node.path]:
                self._infer_locals(node)
            changed = [
                name for name, kind in self._summary(node).items() if before.get(name) != kind
            ]
            if not changed:
                continue
            changes[node.path] += 1
            largest = max(math.prod(self.types[name].shape) for name in changed)
            if changes[node.path] > 2 * len(self._nodes) + 8 or (
                largest > MAX_ELEMENTS and changes[node.path] > 2
            ):
                self._faults[changed[0], "growth"] = (
                    f"the shape of {', '.join(changed[:4])} grows each time round its loop. "
                    "Give a state in the loop an initial value of the right shape."
                )
                for path in queue:
                    self._infer_locals(self._nodes[path])
                return
            for path in (node.path, *(p for name in changed for p in readers.get(name, ()))):
                if path in self._nodes and path not in waiting:
                    waiting.add(path)
                    queue.append(path)

    def _summary(self, node: Node) -> dict[str, Any]:
        names = (f"{node.path}.{name}" for name in node.declared)
        return {
            name: (kind.shape, kind.unit, kind.labels, name in self._unsure)
            for name in names
            if (kind := self.types.get(name)) is not None
        }

    def _infer_locals(self, node: Node) -> None:
        """Type the inputs from their wires, and then what takes its type from them."""
        path = node.path
        for name, port in node.inputs.items():
            signal = f"{path}.{name}"
            source = self._drivers.get(signal)
            wire = self.types.get(source or "")
            known = wire is not None and source not in self._unsure
            free = source is None and (port.default is not None or signal in self._open)
            self._mark(signal, unsure=not (known or free or port.shape is not None))
            if wire is None:
                like = self.types.get(f"{path}.{port.like}") if free else None
                wire = like or SignalType(np.shape(port.default))
            shape = wire.shape if port.shape is None else as_shape(port.shape)
            self.types[signal] = _typed(port, shape, wire)
        if type(node.block).specialize is not Block.specialize:
            self._specialize(node)
        for name, item in (node.states | node.sampled | node.randoms | node.delays).items():
            signal = f"{path}.{name}"
            model = f"{path}.{item.source if isinstance(item, Delayed) else item.like}"
            like = self.types.get(model, SignalType())
            if isinstance(item, Random):
                own = as_shape(item.shape)
            else:
                start = item.history if isinstance(item, Delayed) else item.initial
                own = np.shape(getattr(node.block, start, 0) if isinstance(start, str) else start)
            self._faults.pop(signal, None)
            try:
                own = np.broadcast_shapes(own, like.shape) if own != like.shape else own
            except ValueError:
                self._faults[signal] = (
                    f"{signal} starts as {SignalType(own)}, but {model} is "
                    f"{SignalType(like.shape)}. Give one initial value, or one for each element."
                )
            self.types[signal] = _typed(item, own, like)

    def _specialize(self, node: Node) -> None:
        inputs = {name: self.types[f"{node.path}.{name}"] for name in node.inputs}
        self._faults.pop(node.path, None)
        try:
            block = self.blocks[node.path] = node.block.specialize(inputs)
        except (ValueError, LookupError) as error:
            if not any(f"{node.path}.{name}" in self._unsure for name in inputs):
                self._faults[node.path] = f"{node.path}: {error}"
            return
        special = Node(node.path, block)
        node.outputs, node.states, node.sampled = special.outputs, special.states, special.sampled
        node.randoms, node.delays = special.randoms, special.delays

    def _mark(self, signal: str, unsure: bool) -> None:
        (self._unsure.add if unsure else self._unsure.discard)(signal)

    def _infer_outputs(self, node: Node, call: Call) -> None:
        self._infer_locals(node)
        path = node.path
        unsure = path in self._faults or any(f"{path}.{n}" in self._unsure for n in call.reads)
        key = (self._shapes(call), unsure, id(self.blocks[path]))
        if call not in self._seen or self._seen[call][0] != key:
            declared = all(node.outputs[name].shape is not None for name in call.gives)
            skip = node.resources or (node.opaque and declared)
            self._seen[call] = key, None if skip else self._try(node, call, unsure)
        shapes = self._seen[call][1]
        for index, name in enumerate(call.gives):
            port: Output = node.outputs[name]
            like = self.types.get(f"{path}.{port.like}", SignalType())
            shape = shapes[index] if shapes else like.shape
            if port.shape is not None:
                if shapes and not unsure and not fits(shape, as_shape(port.shape)):
                    self._faults[call] = str(shape_fault(call, name, shape, as_shape(port.shape)))
                shape = as_shape(port.shape)
            elif shapes is None and call not in self._faults and port.like is None:
                shape = self._guess(call)
            self._mark(f"{path}.{name}", port.shape is None and (unsure or call in self._faults))
            self.types[f"{path}.{name}"] = kind = _typed(port, shape, like)
            if port.labels is not None and kind.labels is None and not unsure:
                self._faults[call] = (
                    f"{path}.{name} is {SignalType(shape)} but has {len(port.labels)} labels. "
                    "Give one label for each element."
                )

    def _guess(self, call: Call) -> Shape:
        """The shape of an output whose method rejects every trial value: that of its arguments."""
        return max(self._shapes(call), key=len, default=())

    def _shapes(self, call: Call) -> tuple[Shape, ...]:
        return tuple(self.types.get(f"{call.path}.{n}", SignalType()).shape for n in call.reads)

    def _try(self, node: Node, call: Call, unsure: bool) -> list[Shape] | None:
        """The shapes that a method gives, or `None` if they cannot be found."""
        self._faults.pop(call, None)
        shapes = [
            self.guard_shapes.get(node.path, ()) if name == "fired" else shape
            for name, shape in zip(call.reads, self._shapes(call), strict=True)
        ]
        try:
            return result_shapes(node, self.blocks[node.path], call, shapes)
        except ShapeError as error:
            if not unsure and not node.problems:
                self._faults[call] = str(error)
        # In a loop, an input is a scalar until its type has come round. A length that works may
        # start that off.
        unknown = [f"{node.path}.{name}" in self._unsure for name in call.reads]
        if call in node.output_calls and any(unknown):
            for length in range(1, MAX_GUESSED_LENGTH + 1):
                guess = [
                    s or (length,) if free else s for s, free in zip(shapes, unknown, strict=True)
                ]
                if found := trial_shapes(node, self.blocks[node.path], call, guess):
                    return found
        return None

    def _check_call(self, node: Node, call: Call) -> None:
        path = node.path
        if node.opaque and call.method != "guard":
            return
        unsure = any(f"{path}.{name}" in self._unsure for name in node.declared)
        shapes = self._try(node, call, unsure or path in self._faults)
        if call.method == "guard":
            self.guard_shapes[path] = shapes[0] if shapes else ()
        elif shapes and not unsure and call.method != "require":
            for name, shape in zip(call.gives, shapes, strict=True):
                wanted = self.types[f"{path}.{name}"].shape
                if not fits(shape, wanted):
                    self._faults[call] = str(shape_fault(call, f"the state {name}", shape, wanted))

    def _check_inputs(self, node: Node) -> None:
        for name, port in node.inputs.items():
            target = f"{node.path}.{name}"
            source = self._drivers.get(target)
            if source not in self.types:
                continue
            given, wanted = self.types[source], self.types[target]
            if port.unit is None and port.like is not None:
                like = self.types.get(f"{node.path}.{port.like}", SignalType())
                wanted = dataclasses.replace(wanted, unit=like.unit)
            where = f"cannot connect {source} ({given}) to {target} ({wanted})"
            if source not in self._unsure and not fits(given.shape, wanted.shape):
                self._faults[target, "shape"] = (
                    f"{where}: the shapes differ. Change one, or put Mux or Select between them."
                )
            self._doubts[target] = unit_doubt(given.unit, wanted.unit)
            if remedy := unit_mismatch(given.unit, wanted.unit, beside=port.unit is None):
                text = f"{where}: the units differ.\n{remedy}"
                self._faults[target, "unit"] = Message.of(remedy).reworded(text)


def _typed(declared: Declaration, shape: Shape, inherited: SignalType) -> SignalType:
    labels = inherited.labels if declared.labels is None else tuple(declared.labels)
    if labels is not None and len(labels) != math.prod(shape):
        labels = None
    unit = inherited.unit if declared.unit is None else declared.unit
    return SignalType(tuple(shape), unit, labels, declared.bounds)
