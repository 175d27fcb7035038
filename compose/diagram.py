"""Blocks and the wires between them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import parameters_of, with_fields
from loopwright.compose.core.ports import SignalType
from loopwright.compose.errors import DiagramError, by_name, suggest
from loopwright.compose.model.flat import Model


@dataclass(frozen=True)
class Handle:
    """A block's place in a diagram. Each attribute is the name of a port: `plant.y`."""

    _name: str

    def __getattr__(self, port: str) -> str:
        if port.startswith("_"):
            raise AttributeError(port)
        return f"{self._name}.{port}"


class Diagram:
    """Named blocks and their wires. With exposed ports, a diagram is itself a block.

    Parameters
    ----------
    solve_loops : bool
        Whether algebraic loops are solved by Newton's method. By default they are refused.
        If a subsystem asks for it, it holds for the whole diagram.
    """

    def __init__(self, solve_loops: bool = False) -> None:
        self._solve_loops = bool(solve_loops)
        self._blocks: dict[str, Block | Diagram] = {}
        self._wires: list[tuple[str, str]] = []
        self._inputs: dict[str, tuple[str, ...]] = {}
        self._outputs: dict[str, str] = {}
        self._model: Model | None = None

    @property
    def solve_loops(self) -> bool:
        """Whether algebraic loops are solved, not refused."""
        return self._solve_loops

    @property
    def blocks(self) -> Mapping[str, Block | Diagram]:
        """The blocks and subsystems by name."""
        return MappingProxyType(self._blocks)

    @property
    def wires(self) -> list[tuple[str, str]]:
        """Each wire as (output, input)."""
        return list(self._wires)

    @property
    def inputs(self) -> Mapping[str, tuple[str, ...]]:
        """The exposed inputs, each with the ports that it drives."""
        return MappingProxyType(self._inputs)

    @property
    def outputs(self) -> Mapping[str, str]:
        """The exposed outputs, each with the port that drives it."""
        return MappingProxyType(self._outputs)

    def add(self, name: str, block: Block | Diagram) -> Handle:
        """Add a block, or a copy of a diagram as a subsystem."""
        _check_name(name, "block", self._blocks)
        if any(name[:i] in self._blocks for i, letter in enumerate(name) if letter == "."):
            raise DiagramError(f"{name!r} lies inside another block. Choose a name with no dot.")
        self._blocks[name] = _member(name, block)
        self._model = None
        return Handle(name)

    def connect(self, source: str, target: str) -> None:
        """Wire an output to an input. Faults are reported together, when it is validated."""
        self._wires.append((_port(source), _port(target)))
        self._model = None

    def disconnect(self, target: str) -> None:
        """Remove the wire into an input."""
        driven = [end for _, end in self._wires]
        if target not in driven:
            raise DiagramError(f"no wire ends at {target!r}. {suggest(target, driven)}")
        self._wires = [wire for wire in self._wires if wire[1] != target]
        self._model = None

    def expose_input(self, name: str, *targets: str) -> None:
        """Give the diagram an input that drives these ports."""
        _check_name(name, "port", self._inputs | self._outputs)
        self._inputs[name] = tuple(map(_port, targets))
        self._model = None

    def expose_output(self, name: str, source: str) -> None:
        """Give the diagram an output that this port drives."""
        _check_name(name, "port", self._inputs | self._outputs)
        self._outputs[name] = _port(source)
        self._model = None

    def copy(self) -> Diagram:
        """A diagram that can be changed without changing this one."""
        twin = Diagram(self._solve_loops)
        twin._blocks = {name: _member(name, block) for name, block in self._blocks.items()}
        twin._wires = list(self._wires)
        twin._inputs = dict(self._inputs)
        twin._outputs = dict(self._outputs)
        return twin

    def replace(self, name: str, block: Block | Diagram) -> Diagram:
        """A new, validated diagram with the same wires and another block at this name or path."""
        twin = self.copy()
        owner, local, rest = twin._locate(name)
        if rest:
            raise DiagramError(f"{name!r} is not a block. Did you mean {local!r}?")
        owner._blocks[local] = _member(name, block)
        twin.validate()
        return twin

    def with_params(self, params: Mapping[str, Any]) -> Diagram:
        """A new diagram whose blocks have these field values, such as `{"k.gain": 3.0}`."""
        twin = self.copy()
        changes: dict[tuple[Diagram, str, str], list[tuple[list[str], Any]]] = {}
        for name, value in by_name("params", params, '{"k.gain": 3.0}').items():
            owner, local, rest = twin._locate(name)
            if not rest:
                raise DiagramError(f"{name!r} is a block. Name its parameter: '{name}.<field>'.")
            path = name[: -len(rest) - 1]
            changes.setdefault((owner, local, path), []).append((rest.split("."), value))
        for (owner, local, path), fields in changes.items():
            owner._blocks[local] = with_fields(owner._blocks[local], fields, path)
        return twin

    def flattened(self) -> Diagram:
        """The same diagram with no subsystems: their blocks have dotted names."""
        parts = {n: b.flattened() for n, b in self._blocks.items() if isinstance(b, Diagram)}
        flat = Diagram(self._solve_loops or any(part.solve_loops for part in parts.values()))
        for name, block in self._blocks.items():
            if name in parts:
                flat._blocks |= {f"{name}.{n}": b for n, b in parts[name]._blocks.items()}
                flat._wires += [(f"{name}.{a}", f"{name}.{b}") for a, b in parts[name]._wires]
            else:
                flat._blocks[name] = block

        def source(port: str) -> str:
            name, _, rest = port.partition(".")
            inner = parts[name]._outputs.get(rest) if name in parts else None
            return f"{name}.{inner}" if inner else port

        def targets(port: str) -> list[str]:
            name, _, rest = port.partition(".")
            inner = parts[name]._inputs.get(rest) if name in parts else None
            return [port] if inner is None else [f"{name}.{end}" for end in inner]

        flat._wires += [(source(a), end) for a, b in self._wires for end in targets(b)]
        flat._outputs = {name: source(port) for name, port in self._outputs.items()}
        flat._inputs = {
            name: tuple(end for port in ports for end in targets(port))
            for name, ports in self._inputs.items()
        }
        return flat

    def validate(self) -> None:
        """Raise one `DiagramError` that lists every fault in the wiring."""
        model_of(self)

    def signals(self) -> dict[str, SignalType]:
        """The type of every output, input and state, by name."""
        model = model_of(self)
        return model.types | {name: model.types[end] for name, end in model.aliases.items()}

    def parameters(self) -> dict[str, Any]:
        """The value of every numeric field that `params=` can set without compiling again."""
        return {
            f"{path}.{name}": value
            for path, block in self.flattened()._blocks.items()
            if isinstance(block, Block)
            for name, value in parameters_of(block).items()
            if block.__dataclass_fields__[name.partition(".")[0]].init
        }

    def to_svg(self) -> str:
        """A picture of the diagram, left to right."""
        from loopwright.compose.drawing.svg import to_svg

        return to_svg(self)

    def to_dot(self) -> str:
        """The diagram in Graphviz's DOT language."""
        from loopwright.compose.drawing.dot import to_dot

        return to_dot(self)

    _repr_svg_ = to_svg

    def __repr__(self) -> str:
        return f"<Diagram of {len(self._blocks)} blocks and {len(self._wires)} wires>"

    def __getstate__(self) -> dict[str, Any]:
        # Machine code does not travel between processes.
        return vars(self) | {"_model": None}

    def _locate(self, path: str) -> tuple[Diagram, str, str]:
        """The diagram that holds the block on this path, its name there, and the path's rest."""
        parts = path.split(".")
        for length in range(len(parts), 0, -1):
            name, rest = ".".join(parts[:length]), ".".join(parts[length:])
            block = self._blocks.get(name)
            if block is not None:
                inside = rest and isinstance(block, Diagram)
                return block._locate(rest) if inside else (self, name, rest)  # type: ignore[union-attr]
        raise DiagramError(f"there is no block {parts[0]!r}. {suggest(parts[0], self._blocks)}")


def model_of(diagram: Diagram) -> Model:
    """The validated model of a diagram, kept until the diagram changes."""
    if not isinstance(diagram, Diagram):
        remedy = "Pass its `diagram`." if hasattr(diagram, "diagram") else "Add it to one."
        raise DiagramError(f"expected a Diagram, not {type(diagram).__name__}. {remedy}")
    if diagram._model is None:
        diagram._model = Model(diagram)
    return diagram._model


def _member(name: str, block: Block | Diagram) -> Block | Diagram:
    if isinstance(block, Diagram):
        return block.copy()
    if isinstance(block, type) and issubclass(block, Block):
        raise DiagramError(f"{name!r} was given a class. Make a block: {block.__name__}(...).")
    if not isinstance(block, Block):
        raise DiagramError(
            f"{name!r} must be a Block or a Diagram, not {type(block).__name__}. "
            "Wrap a function in Function(...), or a python-control system in LTI(...)."
        )
    return block


def _check_name(name: str, kind: str, taken: Mapping[str, Any]) -> None:
    if not isinstance(name, str) or not all(name.split(".")):
        raise DiagramError(f"a {kind} needs a name, as text, not {name!r}.")
    if name in taken:
        raise DiagramError(f"there is already a {kind} named {name!r}. Choose another name.")


def _port(port: str) -> str:
    if isinstance(port, Handle):
        raise DiagramError(f"{port._name!r} is a block. Name its port, as in {port._name}.y.")
    if not isinstance(port, str):
        raise DiagramError(f"a port is named like 'plant.y', not {port!r}.")
    return port
