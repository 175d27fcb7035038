"""Blocks that would rather have feedthrough, but can do without: an FMU starts on its input."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from loopwright.compose.model.node import Node


def make_eager(
    nodes: dict[str, Node], drivers: Mapping[str, str], open_inputs: Collection[str]
) -> None:
    """Put `block.eager()` in place of each block that has it, where that makes no loop.

    Nor is it done behind an exposed input, which a stepped run sets after it has read the outputs.
    """
    for path, node in nodes.items():
        if callable(eager := getattr(type(node.block), "eager", None)):
            sources = _direct_sources(nodes, drivers, path)
            own = {f"{path}.{name}" for name in node.outputs}
            if sources.isdisjoint(open_inputs) and sources.isdisjoint(own):
                nodes[path] = Node(path, eager(node.block))


def _direct_sources(nodes: Mapping[str, Node], drivers: Mapping[str, str], path: str) -> set[str]:
    """The ports whose values reach a block's inputs at the same instant."""
    found: set[str] = set()
    pending = [f"{path}.{name}" for name in nodes[path].inputs]
    while pending:
        if (port := pending.pop()) not in found:
            found.add(port)
            owner, _, name = port.rpartition(".")
            calls = [call for call in nodes[owner].output_calls if name in call.gives]
            pending += [f"{owner}.{read}" for call in calls for read in call.reads]
            pending += [drivers[port]] if port in drivers else []
    return found
