"""What is to be exported: a diagram, a block, or one part of a larger diagram."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from loopwright.compose.compiler.c.source import Source
from loopwright.compose.core.block import Block
from loopwright.compose.core.names import Handle, name_of
from loopwright.compose.core.ports import Declaration, Input, Output, Signal, SignalType
from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, suggest
from loopwright.compose.model.flat import exposed_inputs
from loopwright.compose.model.matching import inputs_of, outputs_of
from loopwright.compose.runtime.settings import check_choice

PRECISIONS = ("double", "float")


class Inlet(Block):
    """Gives an exposed input the type that its wire had."""

    size: tuple[int, ...]
    unit: str | None
    labels: tuple[str, ...] | None

    def declare(self) -> dict[str, Declaration]:
        return {"u": Input(self.size, unit=self.unit, labels=self.labels), "y": Output(like="u")}

    def output(self, u: Signal) -> Signal:
        return u


def source_of(
    subject: Diagram | Block,
    dt: float,
    name: str | None,
    part: str | Handle | None,
    outputs: Sequence[str] | None,
    solver: str,
    precision: str,
) -> Source:
    """The C for the arguments of `export_c`. A block or a part is first put in a diagram alone."""
    check_choice("precision", precision, PRECISIONS)
    if not isinstance(name, str | None):
        raise DiagramError(f"name must be text, not {name!r}.")
    prefix, own = "", "model"
    if part is not None:
        path = name_of(part)
        found, own = _find(subject, path), path.rpartition(".")[2]  # type: ignore[arg-type]
        subject, prefix = _alone(found, own, _wired(subject, path, found)), f"{own}."  # type: ignore[arg-type]
    elif isinstance(subject, Block):
        subject, prefix = _alone(subject, own, {}), f"{own}."
    model = model_of(subject)
    if outputs is not None:
        listed = map(name_of, [outputs] if isinstance(outputs, str) else outputs)
        signals = {port: model.source(prefix + port) for port in listed}
    elif model.diagram.outputs:
        signals = {port: model.source(port) for port in model.diagram.outputs}
    else:
        every = [signal for signal in model.outputs() if signal.startswith(prefix)]
        signals = {signal.removeprefix(prefix): signal for signal in every}
    if not signals:
        raise DiagramError("there is no output to export. Give the diagram one: `expose_output`.")
    return Source(model, signals, name or own, dt, solver, precision == "float", prefix)


def _find(diagram: Diagram, path: str) -> Block | Diagram:
    model_of(diagram)
    parts = dict(_parts(diagram, ""))
    if not isinstance(path, str) or path not in parts:
        raise DiagramError(f"there is no block or subsystem {path!r}. {suggest(path, parts)}")
    return parts[path]


def _parts(diagram: Diagram, prefix: str) -> Iterator[tuple[str, Block | Diagram]]:
    for name, block in diagram.blocks.items():
        yield prefix + name, block
        if isinstance(block, Diagram):
            yield from _parts(block, f"{prefix}{name}.")


def _wired(diagram: Diagram, path: str, part: Block | Diagram) -> dict[str, SignalType]:
    """The type of each input of a part that has a wire."""
    model, inner = model_of(diagram), dict(exposed_inputs(diagram))
    found: dict[str, SignalType] = {}
    for port in inputs_of(part):
        for end in inner.get(f"{path}.{port}", [f"{path}.{port}"]):
            if end in model.drivers and end in model.types:
                found.setdefault(port, model.types[end])
    return found


def _alone(part: Block | Diagram, name: str, types: dict[str, SignalType]) -> Diagram:
    d = Diagram()
    d.add(name, part)
    for number, port in enumerate(inputs_of(part)):
        end = f"{name}.{port}"
        if kind := types.get(port):
            inlet = d.add(f"{name} input {number}", Inlet(kind.shape, kind.unit, kind.labels))
            d.connect(inlet.y, end)
            end = inlet.u
        d.expose_input(port, end)
    for port in outputs_of(part):
        d.expose_output(port, f"{name}.{port}")
    return d
