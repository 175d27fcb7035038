"""A diagram made ready to run: flat, checked, ordered and typed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from loopwright.compose.core.block import Block
from loopwright.compose.errors import DiagramError, suggest
from loopwright.compose.model.inference import TypeInference
from loopwright.compose.model.node import Call, Node
from loopwright.compose.support.collector import collector_paused

if TYPE_CHECKING:
    from loopwright.compose.diagram import Diagram


class Model:
    """The validated form of a diagram. Building one raises `DiagramError` with every fault.

    `nodes` maps paths to blocks, `order` lists the output calls by dependency, `drivers` maps
    each wired input to its output, and `types` gives the type of every signal.
    """

    @collector_paused()
    def __init__(self, diagram: Diagram) -> None:
        self.diagram = flat = diagram.flattened()
        self.nodes = {
            path: Node(path, block)
            for path, block in flat.blocks.items()
            if isinstance(block, Block)
        }
        self.aliases = dict(_exposed_outputs(diagram, ""))
        self.open_inputs = {end: name for name, ends in flat.inputs.items() for end in ends}
        self.drivers: dict[str, str] = {}
        # What the engine works out once and keeps for later runs.
        self.cache: Any = None
        self.recordings: dict[Any, Any] = {}
        self._problems = [text for node in self.nodes.values() for text in node.problems]
        self._subsystem_ports = [*self.aliases, *dict(exposed_inputs(diagram))]
        self._check_wires()
        self.order = self._ordered_calls()
        inference = TypeInference(self.nodes, self.order, self.drivers, self.open_inputs)
        self.types = inference.types
        self.blocks = inference.blocks
        self.guard_shapes = inference.guard_shapes
        if self._problems or inference.problems:
            raise DiagramError(*dict.fromkeys(self._problems + inference.problems))

    def outputs(self) -> list[str]:
        return [f"{path}.{name}" for path, node in self.nodes.items() for name in node.outputs]

    def source(self, name: str) -> str:
        """The output or state behind a signal's name, which may be an input or an exposed port."""
        if not isinstance(name, str):
            raise DiagramError(f"a signal is named like 'plant.y', not {name!r}.")
        signal = self.aliases.get(name, name)
        if signal not in self.types:
            known = [*self.types, *self.aliases]
            raise DiagramError(f"there is no signal {name!r}. {suggest(name, known)}")
        return self.drivers.get(signal, signal)

    def _check_wires(self) -> None:
        sources: dict[str, list[str]] = {}
        for source, target in self.diagram.wires:
            where = f"cannot connect {source} to {target}"
            found = self._has_port(source, "output", where)
            if self._has_port(target, "input", where):
                sources.setdefault(target, []).append(source)
                if found:
                    self.drivers.setdefault(target, source)
        for name, targets in self.diagram.inputs.items():
            for target in targets:
                if self._has_port(target, "input", f"cannot expose {target} as {name}"):
                    sources.setdefault(target, []).append(f"the exposed input {name}")
        for name, source in self.aliases.items():
            self._has_port(source, "output", f"cannot expose {source} as {name}")
        for path, node in self.nodes.items():
            for name, port in node.inputs.items():
                driving = sources.get(f"{path}.{name}", [])
                if len(driving) > 1:
                    self._problems.append(
                        f"{path}.{name} is driven by both {' and '.join(driving)}. "
                        "Keep one wire, or add them with a Sum."
                    )
                elif not driving and port.default is None:
                    self._problems.append(
                        f"{path}.{name} is not connected. Wire an output to it, or a Constant."
                    )

    def _has_port(self, port: str, kind: str, where: str) -> bool:
        path, _, name = port.rpartition(".")
        node = self.nodes.get(path)
        if node is None:
            ports = [f"{p}.{n}" for p, x in self.nodes.items() for n in getattr(x, f"{kind}s")]
            fault = f"there is no {kind} {port!r}. {suggest(port, ports + self._subsystem_ports)}"
        elif name in getattr(node, f"{kind}s"):
            return True
        elif name in node.inputs or name in node.outputs:
            fault = f"{port} is not an {kind}. A wire runs from an output to an input."
        else:
            fault = f"{path} has no {kind} {name!r}. {suggest(name, getattr(node, f'{kind}s'))}"
        self._problems.append(f"{where}: {fault}")
        return False

    def _ordered_calls(self) -> list[Call]:
        import networkx as nx

        calls = [call for node in self.nodes.values() for call in node.output_calls]
        producer = {f"{c.path}.{name}": i for i, c in enumerate(calls) for name in c.gives}
        graph = nx.DiGraph()
        graph.add_nodes_from(range(len(calls)))
        for index, call in enumerate(calls):
            for name in call.reads:
                target = f"{call.path}.{name}"
                source = self.drivers.get(target)
                if source in producer:
                    graph.add_edge(producer[source], index, wire=f"{source} -> {target}")
        if not nx.is_directed_acyclic_graph(graph):
            for group in list(nx.strongly_connected_components(graph)):
                if len(group) > 1 or graph.has_edge(min(group), min(group)):
                    cycle = nx.find_cycle(graph.subgraph(group), min(group))
                    ports = " -> ".join(graph.edges[edge]["wire"] for edge in cycle)
                    self._problems.append(
                        f"algebraic loop: {ports} -> {ports.partition(' -> ')[0]}. Break it with "
                        "a block that has no feedthrough, such as UnitDelay or Integrator."
                    )
                    graph.remove_nodes_from(group)
        return [calls[index] for index in nx.lexicographical_topological_sort(graph)]


def _exposed_outputs(diagram: Diagram, prefix: str) -> Iterator[tuple[str, str]]:
    if diagram.outputs:
        for name, source in diagram.flattened().outputs.items():
            yield prefix + name, prefix + source
    for name, block in diagram.blocks.items():
        if not isinstance(block, Block):
            yield from _exposed_outputs(block, f"{prefix}{name}.")


def exposed_inputs(diagram: Diagram, prefix: str = "") -> Iterator[tuple[str, tuple[str, ...]]]:
    """The inputs of a diagram and of its subsystems, each with the ports that it drives."""
    if diagram.inputs:
        for name, ports in diagram.flattened().inputs.items():
            yield prefix + name, tuple(prefix + port for port in ports)
    for name, block in diagram.blocks.items():
        if not isinstance(block, Block):
            yield from exposed_inputs(block, f"{prefix}{name}.")
