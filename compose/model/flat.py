"""A diagram made ready to run: flat, checked, ordered and typed."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import runs_user_code, unwrapped
from loopwright.compose.core.ports import Shape
from loopwright.compose.errors import DiagramError, Message, suggest
from loopwright.compose.model.eager import make_eager
from loopwright.compose.model.effects import Findings, warn_of_calls, warn_of_trials
from loopwright.compose.model.elements import StateTap
from loopwright.compose.model.feedthrough import Feedthrough, Pattern, staged
from loopwright.compose.model.inference import TypeInference
from loopwright.compose.model.matching import wiring_hint
from loopwright.compose.model.mistakes import collisions, misspellings
from loopwright.compose.model.node import DELAYED, Call, Node, fault_of
from loopwright.compose.model.schedule import Loop, output_calls, schedule_of
from loopwright.compose.model.shapes import tracing_error
from loopwright.compose.support.collector import collector_paused
from loopwright.compose.tracing.paths import DisturbedState, SideEffect
from loopwright.compose.tracing.python.reach import CHANGES_SOMETHING, Reach

if TYPE_CHECKING:
    from loopwright.compose.diagram import Diagram


class Model:
    """The validated form of a diagram. Building one raises `DiagramError` with every fault.

    `nodes` maps paths to blocks, `drivers` maps each wired input to its output, and `types` gives
    the type of every signal. `schedule` lists calls and `loops` of calls by dependency, and `order`
    is the same as a flat list of output calls. `findings` may come from an earlier model.
    """

    @collector_paused()
    def __init__(self, diagram: Diagram, findings: Findings | None = None) -> None:
        self.diagram = flat = diagram.flattened()
        self.findings = findings or Findings()
        self.nodes = {
            path: Node(path, block)
            for path, block in flat.blocks.items()
            if isinstance(block, Block)
        }
        self.aliases = dict(_exposed_outputs(diagram, ""))
        # A subsystem's exposed input is another name for the first port that it drives.
        self.input_aliases = {
            name: ports[0]
            for name, ports in exposed_inputs(diagram)
            if ports and name not in diagram.inputs
        }
        self.open_inputs = {end: name for name, ends in flat.inputs.items() for end in ends}
        self.drivers: dict[str, str] = {}
        # What the engine works out once and keeps for later runs.
        self.cache: Any = None
        self.recordings: dict[Any, Any] = {}
        # Diagrams that are made from this one, such as one with a cost.
        self.derived: dict[Any, Any] = {}
        self._problems: list[str] = []
        for node in self.nodes.values():
            self._check_names(node)
        self._subsystem_ports = [*self.aliases, *dict(exposed_inputs(diagram))]
        self._check_wires()
        make_eager(self.nodes, self.drivers, self.open_inputs)
        self.schedule = schedule_of(self.nodes, self.drivers)
        self.order = output_calls(self.schedule)
        inference = self._infer_types()
        self.types = inference.types
        self.blocks = inference.blocks
        self.guard_shapes = inference.guard_shapes
        self.loops = [item for item in self.schedule if isinstance(item, Loop)]
        self._patterns: dict[str, dict[Call, Pattern]] = {}
        # Those that rest on a trace of the user's code.
        self._users_feedthrough: dict[Call, Feedthrough] = {}
        self._guessed = [path for path, node in self.nodes.items() if node.has_guessed_shape]
        self._has_old_shapes = False
        # The blocks with user code that runs as Python, once a compiler or `find_effects` knows.
        self.untraced: set[str] | None = None
        for loop in self.loops:
            self._resolve(loop)
        for node in self.nodes.values():
            self._check_delays(node)
        if self._problems or inference.problems:
            raise DiagramError(*dict.fromkeys(self._problems + inference.problems))
        warn_of_trials(self.nodes.values())
        looped = dict.fromkeys(self.nodes[call.path] for loop in self.loops for call in loop.calls)
        warn_of_calls(looped, "is called many times at each instant, in an algebraic loop")

    def still_holds(self) -> bool:
        """Whether its order and its shapes still fit the user's code, which may have changed."""
        for call, feedthrough in self._users_feedthrough.items():
            if call.path in self.findings.refuted or not feedthrough.still_holds():
                return False
        return not self._has_old_shapes and self.findings.misjudged.isdisjoint(self._guessed)

    def reconsider(self, path: str) -> bool:
        """After a block has given a result that does not fit: whether a new model may mend that."""
        if path in self._guessed:
            self.findings.misjudged.add(path)
            return True
        if path not in self.nodes or self.nodes[path].keeps_state or self.nodes[path].opaque:
            return False
        try:
            with warnings.catch_warnings(action="ignore"):
                fresh = Model(self.diagram, self.findings)
            self._has_old_shapes = fresh._shapes() != self._shapes()
        except DiagramError:
            self._has_old_shapes = True
        return self._has_old_shapes

    def _shapes(self) -> dict[str, Shape]:
        return {name: kind.shape for name, kind in self.types.items()} | self.guard_shapes

    def find_effects(self) -> set[str]:
        """Complete each node's `effect` with what only some branch does, and give `untraced`."""
        if self.untraced is None:
            users = (path for path, block in self.blocks.items() if runs_user_code(block))
            self.untraced = {path for path in users if not self._traces(self.nodes[path])}
            warn_of_trials(self.nodes.values())
        return self.untraced

    def _traces(self, node: Node) -> bool:
        if node.opaque or node.keeps_state:
            return False
        shapes = {
            name: self.types[f"{node.path}.{name}"].shape
            for name in node.declared
            if f"{node.path}.{name}" in self.types
        }
        shapes["fired"] = self.guard_shapes.get(node.path, ())
        reach = Reach(self.blocks[node.path])
        errors = [
            tracing_error(self.blocks[node.path], call, [shapes.get(n, ()) for n in call.reads])
            for call in (*node.output_calls, *node.calls.values())
        ]
        if reach.has_changed():
            errors.append(DisturbedState(CHANGES_SOMETHING))
        for error in errors:
            node.note(error if isinstance(error, SideEffect) else None)
        return not any(errors)

    def _infer_types(self) -> TypeInference:
        """If a guess at what a generator gives leads to a fault, a real call takes its place."""
        for path, node in self.nodes.items():
            node.has_guessed_shape, node.needs_real_call = False, path in self.findings.misjudged
        inference = TypeInference(self.nodes, self.order, self.drivers, self.open_inputs)
        guessed = {path for path, node in self.nodes.items() if node.has_guessed_shape}
        if guessed and inference.problems and not self._problems:
            self.findings.misjudged |= guessed
            return self._infer_types()
        return inference

    def outputs(self) -> list[str]:
        """The outputs of the user's blocks, not of those that flattening put in."""
        own = {p: n for p, n in self.nodes.items() if not n.block._lw_inserted}
        return [f"{path}.{name}" for path, node in own.items() for name in node.outputs]

    def source(self, name: str) -> str:
        """The output or state behind a signal's name, which may be an input or an exposed port."""
        if not isinstance(name, str):
            raise DiagramError(f"a signal is named like 'plant.y', not {name!r}.")
        signal = self.aliases.get(name) or self.input_aliases.get(name, name)
        if signal not in self.types:
            known = [*self.types, *self.aliases, *self.input_aliases]
            raise DiagramError(f"there is no signal {name!r}. {suggest(name, known)}")
        return self.drivers.get(signal, signal)

    def _fault(self, text: str, *subjects: str) -> None:
        self._problems.append(fault_of(text, *subjects))

    def _check_names(self, node: Node) -> None:
        """A likely misspelling is a warning, unless it may explain a fault of its block."""
        wrapped = node
        if (own := unwrapped(node.block)) is not node.block:
            node = Node(node.path, own)
        # A wrapper has each fault of its block, in other words.
        self._problems += node.problems or wrapped.problems
        for text in collisions(node):
            self._fault(f"{node.title}: {text}", node.path)
        for hint in misspellings(node, ticks="update" in wrapped.calls):
            if node.problems:
                self._fault(f"{node.title}: {hint}", node.path)
            else:
                warnings.warn(f"{node.title}: {hint}", stacklevel=2)

    def _check_wires(self) -> None:
        sources: dict[str, list[str]] = {}
        for source, target in self.diagram.wires:
            where = f"cannot connect {source} to {target}"
            reader = self.diagram.blocks.get(target.rpartition(".")[0])
            found = isinstance(reader, StateTap) or self._has_port(
                source, "output", where, source, target
            )
            if self._has_port(target, "input", where, source, target):
                sources.setdefault(target, []).append(source)
                if found:
                    self.drivers.setdefault(target, source)
        for name, targets in self.diagram.inputs.items():
            for target in targets:
                if self._has_port(target, "input", f"cannot expose {target} as {name}", target):
                    sources.setdefault(target, []).append(f"the exposed input {name}")
        for name, source in self.aliases.items():
            self._has_port(source, "output", f"cannot expose {source} as {name}", source)
        for path, node in self.nodes.items():
            for name, port in node.inputs.items():
                driving = sources.get(f"{path}.{name}", [])
                if len(driving) > 1:
                    self._fault(
                        f"{path}.{name} is driven by both {' and '.join(driving)}. "
                        "Keep one wire, or add them with a Sum.",
                        f"{path}.{name}",
                        *driving,
                    )
                elif not driving and port.default is None:
                    self._fault(
                        f"{path}.{name} is not connected. Wire an output to it, or a Constant."
                        + wiring_hint(node.block, name),
                        path,
                    )

    def _has_port(self, port: str, kind: str, where: str, *subjects: str) -> bool:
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
            fault += wiring_hint(node.block, name) if kind == "input" else ""
        self._fault(f"{where}: {fault}", *subjects)
        return False

    def keeps_its_order(self, path: str, block: Block) -> bool:
        """Whether the schedule holds with other parameter values: a gain of 0 may have left 0."""
        return all(
            all(map(frozenset.issuperset, pattern, self._feedthrough(call, block).pattern))
            for call, pattern in self._patterns.get(path, {}).items()
        )

    def _feedthrough(self, call: Call, block: Block) -> Feedthrough:
        in_python = call.path in self.findings.refuted or self.nodes[call.path].keeps_state
        return Feedthrough(call, block, self.types, may_trace=not in_python)

    def _resolve(self, loop: Loop) -> None:
        """Order the calls by element if no element needs itself, or else tear the loop."""
        remedy = "Break it with a block that has no feedthrough, such as UnitDelay or Integrator"
        once = [c.path for c in loop.calls if c.method == DELAYED or self.nodes[c.path].resources]
        found = {} if once else {c: self._feedthrough(c, self.blocks[c.path]) for c in loop.calls}
        for call, feedthrough in found.items():
            if feedthrough.traced and runs_user_code(self.blocks[call.path]):
                self._users_feedthrough[call] = feedthrough
        patterns = {call: feedthrough.pattern for call, feedthrough in found.items()}
        stages = staged(patterns, self.types, self.drivers) if patterns else None
        if stages is not None:
            loop.stages = stages
            for call, pattern in patterns.items():
                self._patterns.setdefault(call.path, {})[call] = pattern
        elif once:
            why = f"It cannot be solved, as {once[0]} cannot be asked twice"
            self._fault(f"algebraic loop: {loop.ports}. {why}. {remedy}.", *loop.cycle)
        elif self.diagram.solve_loops:
            loop.tear()
        else:
            # A model file has another way to ask for it, which it puts after the `lead_in`.
            lead_in = f"algebraic loop: {loop.ports}. {remedy}, or have it solved: "
            text = f"{lead_in}Diagram(solve_loops=True)."
            self._problems.append(Message(text, subjects=loop.cycle, lead_in=lead_in))

    def _check_delays(self, node: Node) -> None:
        for call in node.delay_calls:
            for name in call.reads:
                if (kind := self.types[f"{node.path}.{name}"]).shape not in ((), (1,)):
                    self._fault(
                        f"{node.path}.{name} is the time of a delay, so it must be a scalar, not "
                        f"{kind}. Use one delay for each element.",
                        node.path,
                    )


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
