"""Choosing a port when the user names only its block."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

from loopwright.compose.core.block import Block
from loopwright.compose.core.names import split_element
from loopwright.compose.core.parameters import unwrapped
from loopwright.compose.core.ports import Input, Output
from loopwright.compose.errors import DiagramError

if TYPE_CHECKING:
    from loopwright.compose.diagram import Diagram


def inputs_of(block: Block | Diagram) -> list[str]:
    if not isinstance(block, Block):
        return list(block.inputs)
    return [name for name, port in block.declare().items() if isinstance(port, Input)]


def outputs_of(block: Block | Diagram) -> list[str]:
    if not isinstance(block, Block):
        return list(block.outputs)
    return [name for name, port in block.declare().items() if isinstance(port, Output)]


def ports_of(block: Block | Diagram) -> list[str]:
    return inputs_of(block) + outputs_of(block)


def needs_wire(block: Block | Diagram, port: str) -> bool:
    """Whether an input has no default."""
    if isinstance(block, Block):
        return getattr(block.declare().get(port), "default", None) is None
    ends = [end.rpartition(".") for end in block.inputs.get(port, ())]
    return any(n not in block.blocks or needs_wire(block.blocks[n], p) for n, _, p in ends)


def only_output(name: str, block: Block | Diagram) -> str:
    return _only(name, "output", outputs_of(block), outputs_of(block))


def only_input(
    name: str, block: Block | Diagram, driven: Callable[[], Iterable[str]], first: bool
) -> str:
    """The one input that still needs a wire or, if `first`, the first of those."""
    inputs = inputs_of(block)
    free = [port for port in inputs if needs_wire(block, port)] or inputs
    if len(free) > 1:
        own = {f"{name}.{port}" for port in free}
        taken = {split_element(end, own.__contains__)[0] for end in driven()}
        free = [port for port in free if f"{name}.{port}" not in taken] or free
    return _only(name, "input", free[:1] if first else free, inputs, wiring_hint(block, None))


def wiring_hint(block: Block | Diagram, port: str | None) -> str:
    """What a block adds to a message about an input that is missing, unknown or not named."""
    hint = unwrapped(block)._lw_wiring_hint(port) if isinstance(block, Block) else None
    return f" {hint}" if hint else ""


def _only(
    name: str, kind: str, choices: Sequence[str], ports: Sequence[str], hint: str = ""
) -> str:
    if not ports:
        raise DiagramError(f"{name!r} has no {kind}. A wire runs from an output to an input.")
    if len(choices) > 1:
        listed = ", ".join(f"{name}.{port}" for port in ports)
        raise DiagramError(
            f"{name!r} is a block with several {kind}s. Name its port: {listed}.{hint}"
        )
    return f"{name}.{choices[0]}"
