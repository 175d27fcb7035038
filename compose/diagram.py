"""Blocks and the wires between them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

from loopwright.compose.core.block import Block
from loopwright.compose.core.names import Handle, name_of, port_name, split_element
from loopwright.compose.core.parameters import constructor_parameters, with_fields
from loopwright.compose.core.ports import SignalType
from loopwright.compose.errors import DiagramError, by_name, suggest
from loopwright.compose.model import matching
from loopwright.compose.model.elements import StateTap
from loopwright.compose.model.flat import Model
from loopwright.compose.model.flattening import flatten
from loopwright.compose.model.replacement import checked_ports, moved, only_rewiring


class Diagram:
    """Named blocks and their wires. With exposed ports, a diagram is itself a block.

    Parameters
    ----------
    solve_loops : bool
        Whether algebraic loops are solved by Newton's method. By default they are refused.
        If a subsystem asks for it, it holds for the whole diagram.

    Examples
    --------
    >>> from loopwright.blocks import Gain, Integrator, Step, Sum
    >>> d = Diagram()
    >>> r, e, k, plant = d.series(
    ...     {"r": Step(1.0), "e": Sum("+-"), "k": Gain(2.0), "plant": Integrator()}
    ... )
    >>> d.connect(plant, e.u2)
    >>> d
    <Diagram of 4 blocks and 4 wires>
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
        """Add a block, or a copy of a diagram as a subsystem.

        Parameters
        ----------
        name : str
            The block's name, which starts the names of its ports and parameters.
        block : Block or Diagram
            What to add.

        Returns
        -------
        Handle
            Its attributes name the ports, as `plant.y`, and `plant.y["speed"]` names an element.
        """
        name = name_of(name)
        _check_name(name, "block", self._blocks)
        if any(name[:i] in self._blocks for i, letter in enumerate(name) if letter == "."):
            raise DiagramError(f"{name!r} lies inside another block. Choose a name with no dot.")
        self._blocks[name] = _member(name, block)
        self._model = None
        return self._handle(name)

    def connect(
        self,
        source: str | Handle,
        target: str | Handle | Sequence[str | Handle],
        *others: str | Handle,
    ) -> None:
        """Wire an output to one or more inputs. Faults are reported together, when it is validated.

        Parameters
        ----------
        source : str or Handle
            An output, one element of it, or a block that has one output.
        target : str or Handle, or a list of them
            An input, one element of it, or a block that has one input still in need of a wire.
        *others : str or Handle
            More targets.

        Examples
        --------
        >>> from loopwright.blocks import Constant, Gain, Sum
        >>> d = Diagram()
        >>> pair = d.add("pair", Constant([1.0, 2.0], labels=["left", "right"]))
        >>> k, total = d.add("k", Gain(3.0)), d.add("total", Sum())
        >>> d.connect(pair.y["left"], k, total.u1)
        >>> d.connect(k, total)
        >>> d.wires
        [('pair.y[left]', 'k.u'), ('pair.y[left]', 'total.u1'), ('k.y', 'total.u2')]
        """
        start = self._output(source)
        ends = [*(target if isinstance(target, list | tuple) else [target]), *others]
        if not ends:
            raise DiagramError(f"{start} is connected to an empty list. Name an input.")
        self._wires += [(start, self._input(end)) for end in ends]
        self._model = None

    def series(self, *parts: str | Handle | Mapping[str, Block | Diagram]) -> tuple[Handle, ...]:
        """Wire blocks one after another, each into the first input that still needs a wire.

        Parameters
        ----------
        *parts : str, Handle or dict
            A block of this diagram, or new blocks by name, which are added. A port in a block's
            place says by which input the series enters it, or by which output it leaves.

        Returns
        -------
        tuple of Handle
            One for each block, in order.

        Examples
        --------
        >>> from loopwright.blocks import PID, Integrator, Step
        >>> d = Diagram()
        >>> _ = d.series({"r": Step(1.0), "pid": PID(2.0), "plant": Integrator()}, "pid")
        >>> d.wires
        [('r.y', 'pid.reference'), ('pid.y', 'plant.u'), ('plant.y', 'pid.measurement')]
        """
        # Built on a copy, so that a refusal leaves nothing half done.
        twin = self.copy()
        stops: list[tuple[str, str, str]] = []
        for part in parts:
            if isinstance(part, Mapping):
                stops += [twin._stop(twin.add(name, block)) for name, block in part.items()]
            else:
                stops.append(twin._stop(part))
        for (_, _, way_out), (_, way_in, _) in itertools.pairwise(stops):
            twin._wires.append((twin._output(way_out), twin._input(way_in, first=True)))
        self._blocks |= {n: block for n, block in twin._blocks.items() if n not in self._blocks}
        self._wires, self._model = twin._wires, None
        return tuple(self._handle(name) for name, _, _ in stops)

    def disconnect(self, target: str | Handle) -> None:
        """Remove the wire into an input.

        Parameters
        ----------
        target : str or Handle
            The input, or a block with one wired input.
        """
        target, driven = port_name(target), [end for _, end in self._wires]
        if target in self._blocks:
            wired = {end for end in driven if end.startswith(f"{target}.")}
            target = wired.pop() if len(wired) == 1 else target
        kept = [w for w in self._wires if split_element(w[1], target.__eq__)[0] != target]
        if len(kept) == len(driven):
            raise DiagramError(f"no wire ends at {target!r}. {suggest(target, driven)}")
        self._wires, self._model = kept, None

    def remove(self, name: str | Handle) -> None:
        """Take a block out of this diagram, with its wires and the ports that only it serves.

        Parameters
        ----------
        name : str or Handle
            The block, or its dotted path inside subsystems.
        """
        path = port_name(name)
        owner, local = self._find_block(path)
        for diagram, prefix in list(self._around(path)):
            diagram._rename(lambda port, own=f"{prefix}.": None if port.startswith(own) else port)  # type: ignore[misc]
        del owner._blocks[local]

    def expose_input(self, name: str, *targets: str | Handle) -> None:
        """Give the diagram an input.

        Parameters
        ----------
        name : str
            The new port's name.
        *targets : str or Handle
            The inputs that it drives, named as in `connect`.
        """
        _check_name(name, "port", self._inputs | self._outputs)
        self._inputs[str(name)] = tuple(map(self._input, targets))
        self._model = None

    def expose_output(self, name: str, source: str | Handle) -> None:
        """Give the diagram an output.

        Parameters
        ----------
        name : str
            The new port's name.
        source : str or Handle
            The output that drives it, named as in `connect`.
        """
        _check_name(name, "port", self._inputs | self._outputs)
        self._outputs[str(name)] = self._output(source)
        self._model = None

    def copy(self) -> Diagram:
        """A diagram that can be changed without changing this one."""
        twin = Diagram(self._solve_loops)
        twin._blocks = {name: _member(name, block) for name, block in self._blocks.items()}
        twin._wires = list(self._wires)
        twin._inputs = dict(self._inputs)
        twin._outputs = dict(self._outputs)
        return twin

    __copy__ = copy

    def replace(
        self,
        name: str | Handle,
        block: Block | Diagram,
        ports: Mapping[str, str | None] | None = None,
    ) -> Diagram:
        """A new, validated diagram with the same wires and another block.

        A wire stays on the port of the same name. The others go to the new block's remaining
        ports, if there is only one way to do that which is valid.

        Parameters
        ----------
        name : str or Handle
            The block, or its dotted path inside subsystems.
        block : Block or Diagram
            What takes its place.
        ports : dict, optional
            The new port, or element of one, for each old port. `None` drops that port's wires.

        Examples
        --------
        >>> from loopwright.blocks import Constant, Integrator
        >>> from loopwright.systems import DCMotor
        >>> d = Diagram()
        >>> _ = d.series({"v": Constant(1.0), "plant": Integrator(), "angle": Integrator()})
        >>> d.replace("plant", DCMotor(), {"y": "speed"}).wires
        [('v.y', 'plant.u'), ('plant.speed', 'angle.u')]
        """
        path = port_name(name)
        owner, local = self._find_block(path)
        old, new = owner._blocks[local], _member(path, block)
        given = checked_ports(path, old, new, by_name("ports", ports, '{"y": "speed"}'))
        ends = [end for d, prefix in self._around(path) for end in d._ends_on(prefix)]
        return only_rewiring(path, old, new, ends, given, partial(self._replaced, path, new))

    def with_params(self, params: Mapping[str, Any]) -> Diagram:
        """A new diagram whose blocks have other field values.

        Parameters
        ----------
        params : dict
            The values by dotted name, such as `{"k.gain": 3.0}`.
        """
        twin = self.copy()
        changes: dict[tuple[Diagram, str, str], list[tuple[list[str], Any]]] = {}
        for name, value in by_name("params", params, '{"k.gain": 3.0}').items():
            owner, local, rest = twin._locate(name := str(name))
            if not rest:
                raise DiagramError(f"{name!r} is a block. Name its parameter: '{name}.<field>'.")
            path = name[: -len(rest) - 1]
            changes.setdefault((owner, local, path), []).append((rest.split("."), value))
        for (owner, local, path), fields in changes.items():
            owner._blocks[local] = with_fields(owner._blocks[local], fields, path)
        return twin

    def flattened(self) -> Diagram:
        """The same diagram with no subsystems: their blocks have dotted names."""
        parts = flatten(self)
        flat = Diagram(parts.solve_loops)
        flat._blocks |= parts.blocks
        flat._wires, flat._inputs, flat._outputs = parts.wires, parts.inputs, parts.outputs
        return flat

    def validate(self) -> None:
        """Raise one `DiagramError` that lists every fault in the wiring."""
        model_of(self)

    def signals(self) -> dict[str, SignalType]:
        """The type of every output, input and state, by name."""
        model = model_of(self)
        aliases = model.aliases | model.input_aliases
        return model.types | {name: model.types[end] for name, end in aliases.items()}

    def parameters(self) -> dict[str, Any]:
        """The value of every numeric field that `params=` can set without compiling again."""
        return {
            f"{path}.{name}": value
            for path, block in self.flattened()._blocks.items()
            if isinstance(block, Block)
            for name, value in constructor_parameters(block).items()
        }

    def to_svg(self, opened: bool | str | Sequence[str] = False) -> str:
        """A picture of the diagram, left to right. A notebook shows it unasked.

        Parameters
        ----------
        opened : bool, str or list of str
            The subsystems whose blocks are drawn, inside an outline: all, none, or those named.
        """
        from loopwright.compose.drawing.svg import to_svg

        return to_svg(self, opened)

    def to_dot(self, opened: bool | str | Sequence[str] = False) -> str:
        """The diagram in Graphviz's DOT language.

        Parameters
        ----------
        opened : bool, str or list of str
            As in `to_svg`.
        """
        from loopwright.compose.drawing.dot import to_dot

        return to_dot(self, opened)

    def _repr_svg_(self) -> str:
        return self.to_svg()

    def __repr__(self) -> str:
        return f"<Diagram of {len(self._blocks)} blocks and {len(self._wires)} wires>"

    def __getstate__(self) -> dict[str, Any]:
        # Machine code does not travel between processes.
        return vars(self) | {"_model": None}

    def _handle(self, name: str) -> Handle:
        return Handle(name, partial(matching.ports_of, self._blocks[name]))

    def _output(self, source: str | Handle) -> str:
        block = self._block_named(source)
        return (
            port_name(source) if block is None else matching.only_output(port_name(source), block)
        )

    def _input(self, target: str | Handle, first: bool = False) -> str:
        if (block := self._block_named(target)) is None:
            return port_name(target)
        return matching.only_input(port_name(target), block, self._driven, first)

    def _driven(self) -> list[str]:
        return [*(end for _, end in self._wires), *itertools.chain(*self._inputs.values())]

    def _block_named(self, end: str | Handle) -> Block | Diagram | None:
        """The block, if this end of a wire names one and no port."""
        name = port_name(end)
        if name not in self._blocks and isinstance(end, Handle):
            raise DiagramError(f"there is no block {name!r}. {suggest(name, self._blocks)}")
        return self._blocks.get(name)

    def _stop(self, part: str | Handle) -> tuple[str, str, str]:
        """A block of a series, with the names by which it is entered and left."""
        if isinstance(part, Block | Diagram):
            raise DiagramError(f'a new block needs a name: {{"name": {type(part).__name__}(...)}}.')
        if self._block_named(part) is not None:
            return (port_name(part),) * 3
        text = port_name(part)
        name = next((n for n in self._blocks if text.startswith(f"{n}.")), text.partition(".")[0])
        block: Any = self._block_named(Handle(name))
        ports = matching.ports_of(block)
        port = split_element(text[len(name) + 1 :], ports.__contains__)[0]
        if port not in ports:
            raise DiagramError(f"{name} has no port {port!r}. {suggest(port, ports)}")
        return (name, text, name) if port in matching.inputs_of(block) else (name, name, text)

    def _replaced(self, path: str, block: Block | Diagram, ports: Mapping[str, Any]) -> Diagram:
        twin = self.copy()
        owner, local = twin._find_block(path)
        for diagram, prefix in twin._around(path):
            moves = {f"{prefix}.{old}": new and f"{prefix}.{new}" for old, new in ports.items()}
            diagram._rename(partial(moved, moves))
        owner._blocks[local] = block
        twin.validate()
        return twin

    def _rename(self, rename: Callable[[str], str | None]) -> None:
        """Move the ends of wires and of exposed ports. What is moved to `None` is dropped."""
        wires = ((rename(source), rename(target)) for source, target in self._wires)
        self._wires = [(source, target) for source, target in wires if source and target]
        self._inputs = {
            name: kept
            for name, ends in self._inputs.items()
            if (kept := tuple(filter(None, map(rename, ends)))) or not ends
        }
        self._outputs = {n: end for n, port in self._outputs.items() if (end := rename(port))}
        self._model = None

    def _ends_on(self, name: str) -> list[str]:
        """The ports of a block that are wired or exposed here."""
        ends = [*(source for source, _ in self._wires), *self._outputs.values(), *self._driven()]
        return [end[len(name) + 1 :] for end in ends if end.startswith(f"{name}.")]

    def _around(self, path: str) -> Iterator[tuple[Diagram, str]]:
        """Each diagram that encloses a block, with the block's path from there."""
        yield self, path
        for name, block in self._blocks.items():
            if isinstance(block, Diagram) and path.startswith(f"{name}."):
                yield from block._around(path[len(name) + 1 :])

    def _find_block(self, path: str) -> tuple[Diagram, str]:
        owner, local, rest = self._locate(path)
        if rest:
            raise DiagramError(f"{path!r} is not a block. Did you mean {local!r}?")
        return owner, local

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
    """The validated model of a diagram, kept until the diagram or its code changes."""
    if not isinstance(diagram, Diagram):
        remedy = "Pass its `diagram`." if hasattr(diagram, "diagram") else "Add it to one."
        raise DiagramError(f"expected a Diagram, not {type(diagram).__name__}. {remedy}")
    if diagram._model is None:
        diagram._model = Model(diagram)
    elif not diagram._model.still_holds():
        diagram._model = Model(diagram, diagram._model.findings)
    return diagram._model


def model_with(model: Model, blocks: Mapping[str, Block]) -> Model:
    """A model built again with other blocks at these paths. Its signals keep their names."""
    flat = model.diagram.copy()
    flat._blocks |= blocks
    rebuilt = flat._model = Model(flat, model.findings)
    rebuilt.aliases, rebuilt.input_aliases = model.aliases, model.input_aliases
    return rebuilt


def with_source(
    diagram: Diagram, name: str, block: Block, called: str = "source"
) -> tuple[Diagram, str]:
    """A copy, not validated, in which the output `y` of `block` drives `name`; and its path.

    If `name` is a block, the new one takes its name and the wires from its output. If it is an
    exposed input, an input or an element of one, the new block is named after `called`.
    """
    twin = diagram.copy()
    if name in twin._blocks:
        ports = matching.outputs_of(twin._blocks[name])
        used = {split_element(end, ports.__contains__)[0] for end in twin._ends_on(name)}
        if len(wired := [f"{name}.{port}" for port in ports if port in used]) > 1:
            raise DiagramError(
                f"{name} gives {' and '.join(wired)}. Name the input ports to drive instead."
            )
        inputs = matching.inputs_of(twin._blocks[name])
        moves: dict[str, str | None] = {f"{name}.{port}": None for port in inputs}
        twin._rename(partial(moved, moves | dict.fromkeys(wired, f"{name}.y")))
        twin._blocks[name] = block
        return twin, name
    ends = twin._inputs.pop(name, (name,))
    twin._rename(partial(moved, dict.fromkeys(ends)))
    path = unused_name(twin, called)
    twin._blocks[path] = block
    twin._wires += [(f"{path}.y", end) for end in ends]
    return twin, path


def with_tap(
    diagram: Diagram, name: str, block: Block, taps: Mapping[str, str]
) -> tuple[Diagram, str]:
    """A flat copy with a block whose inputs read any `signals()`, even states; and its path.

    The block is named after `name`, and `taps` has the signal for each of its inputs.
    """
    model, flat = model_of(diagram), diagram.flattened()
    path = unused_name(flat, name)
    flat._blocks[path] = block
    for port, signal in taps.items():
        source, target = model.source(signal), f"{path}.{port}"
        owner, _, local = source.rpartition(".")
        if local in model.nodes[owner].outputs:
            flat._wires.append((source, target))
        elif local not in model.nodes[owner].inputs:
            flat._blocks[tap := f"{path}[{port}]"] = StateTap()
            flat._wires += [(source, f"{tap}.u"), (f"{tap}.y", target)]
        elif source in model.open_inputs:
            flat._inputs[model.open_inputs[source]] += (target,)
        else:
            raise DiagramError(f"{source} has no wire. Write its value instead.")
    return flat, path


def unused_name(diagram: Diagram, name: str) -> str:
    """A name for one more block: this one, with underscores added while it is taken."""
    taken = {path.partition(".")[0] for path in diagram.blocks}
    while name in taken:
        name += "_"
    return name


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
