"""Dissolving a diagram's subsystems, and giving each wire to or from an element its block."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from loopwright.compose.core.block import Block
from loopwright.compose.core.names import split_element
from loopwright.compose.model.elements import ElementWiring

if TYPE_CHECKING:
    from loopwright.compose.diagram import Diagram


class Parts(NamedTuple):
    """What a diagram with no subsystems is made of."""

    blocks: dict[str, Block]
    wires: list[tuple[str, str]]
    inputs: dict[str, tuple[str, ...]]
    outputs: dict[str, str]
    solve_loops: bool


def flatten(diagram: Diagram) -> Parts:
    """The blocks of a diagram and of all its subsystems by dotted name, and their wires."""
    subsystems: dict[str, Parts] = {}
    blocks: dict[str, Block] = {}
    wires: list[tuple[str, str]] = []
    for name, block in diagram.blocks.items():
        if isinstance(block, Block):
            blocks[name] = block
        else:
            subsystems[name] = inner = flatten(block)
            blocks |= {f"{name}.{path}": each for path, each in inner.blocks.items()}
            wires += [(f"{name}.{start}", f"{name}.{end}") for start, end in inner.wires]
    elements = ElementWiring(blocks, wires)

    def behind(port: str, output: bool) -> list[str]:
        """The ports behind a subsystem's exposed port, or else the port itself."""
        name, _, rest = port.partition(".")
        if name not in subsystems:
            return [port]
        inner = subsystems[name]
        exposed = {n: (end,) for n, end in inner.outputs.items()} if output else inner.inputs
        rest, element = split_element(rest, exposed.__contains__)
        if rest not in exposed:
            return [port]
        return [
            f"{name}.{end}" + ("" if element is None else f"[{element}]") for end in exposed[rest]
        ]

    def source(port: str) -> str:
        return elements.source(behind(port, output=True)[0])

    def targets(*ports: str) -> tuple[str, ...]:
        return tuple(elements.target(end) for port in ports for end in behind(port, output=False))

    wires.extend([(source(start), end) for start, port in diagram.wires for end in targets(port)])
    outputs = {name: source(port) for name, port in diagram.outputs.items()}
    inputs = {name: targets(*ports) for name, ports in diagram.inputs.items()}
    for name, block in diagram.blocks.items():
        if isinstance(block, Block):
            block._lw_govern(name, blocks, wires, outputs)
    solve_loops = diagram.solve_loops or any(inner.solve_loops for inner in subsystems.values())
    return Parts(blocks, wires, inputs, outputs, solve_loops)
