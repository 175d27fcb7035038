"""The part of a diagram that an analysis needs, as functions of its states and inputs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from loopwright.compose.analysis.methods import BlockMethod, unflattened
from loopwright.compose.analysis.packing import Packing
from loopwright.compose.core.parameters import fields_of
from loopwright.compose.core.ports import Signal
from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, Kind, Message, suggest
from loopwright.compose.model.equations import BoundCall, BoundLoop, Equations, Step, Values
from loopwright.compose.model.flat import exposed_inputs
from loopwright.compose.model.node import DELAYED, Node, field_value
from loopwright.compose.runtime.faults import BlockFault
from loopwright.compose.runtime.loops import solve_loop
from loopwright.compose.tracing.numpy.symbols import as_value

if TYPE_CHECKING:
    import networkx as nx

# A node of the wiring that is joined to all the ports that a search starts from.
OUTSIDE = object()


class UnsolvedLoopError(DiagramError):
    """An algebraic loop has no solution at some point."""


class Probe:
    """A diagram whose signals can be set and read by name.

    A name is an output (the whole wire), an input (that branch of it), or an exposed port.
    `action` says what is being done, for the error messages. `at_rest` says that only resting
    points matter, at which a rate limit is one of the `followers`: it passes its input on.
    """

    def __init__(self, diagram: Diagram, action: str, at_rest: bool = False) -> None:
        self.model = model_of(diagram)
        self.equations = Equations(self.model)
        self.action = action
        self._exposed = dict(exposed_inputs(diagram))
        self.signals = [*self.model.types, *self.model.aliases, *self._exposed]
        self._methods: dict[BoundCall, BlockMethod] = {}
        self._left_out: str | None = None
        self.followers: list[str] = []
        if at_rest:
            self.followers = [p for p in self.model.nodes if self._timed(p) and self._follows(p)]

    def _timed(self, path: str) -> bool:
        calls = self.model.nodes[path].calls
        return "constrain" in calls and "t" in calls["constrain"].reads

    def _follows(self, path: str) -> bool:
        """Whether, but for its limits, a block's outputs depend on its inputs alone."""
        return all(self.method(b).unlimited.reads_only_inputs for b in self.calls("output", [path]))

    @contextmanager
    def without(self, what: str | None) -> Iterator[None]:
        """For a while, leave out the blocks' "quantisers", or those and their "limits" too."""
        before, self._left_out = self._left_out, what
        try:
            yield
        finally:
            self._left_out = before

    def method(self, bound: BoundCall) -> BlockMethod:
        if bound not in self._methods:
            model, path = self.model, bound.call.path
            shapes = [model.types[n].shape if n in model.types else () for n in own_names(bound)]
            self._methods[bound] = BlockMethod.of(
                bound, model.nodes[path], model.blocks[path], shapes
            )
        method = self._methods[bound]
        if self._left_out == "limits" or bound.call.path in self.followers:
            return method.unlimited
        return method.unrounded if self._left_out and method.quantises else method

    def refuse(self, reason: str) -> DiagramError:
        return DiagramError(self._cannot(reason))

    def _cannot(self, cause: str) -> Message:
        return Message(f"cannot {self.action}: {cause}", Kind.NOT_ANALYSABLE, cause=cause)

    def ports(self, name: str) -> tuple[str, ...]:
        """The ports or the state that a name stands for."""
        ports = self._exposed.get(name) or (self.model.aliases.get(name, name),)
        if ports[0] not in self.model.types:
            raise self.refuse(f"there is no signal {name!r}. {suggest(name, self.signals)}")
        return ports

    def wires(self, names: Iterable[str]) -> list[str]:
        """The ports of names that must be inputs or outputs of blocks."""
        found = [port for name in names for port in self.ports(name)]
        for port in found:
            path, _, local = port.rpartition(".")
            if local not in self.model.nodes[path].inputs | self.model.nodes[path].outputs:
                raise self.refuse(f"{port} is not on a wire. Name a block's input or output.")
        return found

    def packing(self, names: Iterable[str]) -> Packing:
        return Packing({name: self.model.types[self.ports(name)[0]] for name in names})

    def by_port(self, values: Mapping[str, Signal]) -> Values:
        return {port: value for name, value in values.items() for port in self.ports(name)}

    def upstream(self, names: Iterable[str], cut: Iterable[str] = ()) -> list[str]:
        """The blocks that these signals depend on, when the ports `cut` are set from outside."""
        import networkx as nx

        wiring = self._wiring(cut)
        wiring.add_edges_from((self.ports(name)[0], OUTSIDE) for name in names)
        found = nx.ancestors(wiring, OUTSIDE)
        return [path for path, node in self.model.nodes.items() if node in found]

    def downstream(self, ports: Iterable[str], cut: Iterable[str] = ()) -> list[str]:
        """The blocks that a change at these ports reaches, passing none that is `cut`."""
        import networkx as nx

        wiring = self._wiring(cut)
        wiring.add_edges_from((OUTSIDE, port) for port in ports)
        found = nx.descendants(wiring, OUTSIDE)
        return [path for path, node in self.model.nodes.items() if node in found]

    def _wiring(self, cut: Iterable[str]) -> nx.DiGraph:
        """Edges from an input to its block, on to the block's other signals, and along the wires.

        Nothing leads into a port that is `cut`.
        """
        import networkx as nx

        edges: list[tuple[str | Node, str | Node]] = []
        for signal in self.model.types:
            path, _, local = signal.rpartition(".")
            node = self.model.nodes[path]
            edges.append((signal, node) if local in node.inputs else (node, signal))
        edges += [(source, target) for target, source in self.model.drivers.items()]
        cut = set(cut)
        wiring = nx.DiGraph([(source, target) for source, target in edges if target not in cut])
        wiring.add_node(OUTSIDE)
        return wiring

    def states(self, paths: Iterable[str]) -> tuple[list[str], list[str]]:
        """The continuous and the sampled states. One that only events change is a constant."""
        nodes = [self.model.nodes[path] for path in paths if path not in self.followers]
        for node in nodes:
            if self._timed(node.path):
                raise self.refuse(
                    f"{node.path} sets its state from the time after each step, which no rate "
                    "describes. Give it a period, or replace it with Gain(1)."
                )
        return (
            [f"{node.path}.{name}" for node in nodes for name in node.states],
            [f"{n.path}.{name}" for n in nodes if "update" in n.calls for name in n.sampled],
        )

    def period(self, paths: Iterable[str], dt: float | None) -> float | None:
        """The one period at which these blocks are sampled, if any of them is."""
        if dt is not None and not 0 < dt < np.inf:
            raise self.refuse(f"dt must be a positive number, not {dt!r}.")
        periods = {} if dt is None else {float(dt): "dt"}
        nodes = [self.model.nodes[path] for path in paths]
        for node in nodes:
            if node.period is not None:
                periods.setdefault(float(node.period), node.path)
        if periods and not np.isclose(min(periods), max(periods), rtol=1e-9, atol=0):
            rates = ", ".join(f"{path} {period:g} s" for period, path in periods.items())
            raise self.refuse(f"it has several periods ({rates}). Give them all the same one.")
        for node in nodes:
            if self.stepped(node.path) and node.period is None and dt is None:
                raise self.refuse(f"{node.path} advances at each step. Give that step as dt=.")
        return next(iter(periods), None)

    def stepped(self, path: str) -> bool:
        """Whether a block changes from one tick or step to the next."""
        node = self.model.nodes[path]
        return "update" in node.calls or any("dt" in call.reads for call in node.output_calls)

    def refuse_delays(self, paths: Iterable[str]) -> None:
        for path in paths:
            if self.model.nodes[path].delays:
                raise self.refuse(
                    f"{path} is a transport delay, which has no finite state. Replace it with "
                    "LTI(control.tf(*control.pade(time, order))), or with UnitDelay blocks. "
                    "`margins` takes it as it is."
                )

    def calls(self, method: str, paths: Iterable[str]) -> list[BoundCall]:
        paths = set(paths)
        bound_calls = self.equations.outputs if method == "output" else self.equations.of(method)
        return [bound for bound in bound_calls if bound.call.path in paths]

    def evaluate(
        self, paths: list[str], t: Signal, given: Values, dt: float | None, t_mid: Signal = None
    ) -> Values:
        """The signals of these blocks with no noise and each one due. `given` is by port."""
        model = self.model
        values = self.equations.initial()
        values |= {"t": as_value(t), "t_mid": as_value(t if t_mid is None else t_mid)}
        for path in paths:
            node = model.nodes[path]
            if node.resources:
                raise self.refuse(
                    f"{path} keeps its state outside the diagram, in a Resource. "
                    "Replace it with a block that has equations."
                )
            values[f"{path}.dt"] = np.float64(node.period or dt or 1.0)
            resting = {name: 0.5 * random.uniform for name, random in node.randoms.items()}
            resting |= {n: field_value(node.block, d.history) for n, d in node.delays.items()}
            for name, value in resting.items():
                shape = model.types[f"{path}.{name}"].shape
                values[f"{path}.{name}"] = np.full(shape, value, dtype=float)[()]
        values |= {port: as_value(value) for port, value in given.items()}
        for step, members in self.steps(paths):
            if isinstance(step, BoundLoop):
                found = self._solve(step, members, values)
            else:
                found = self._invoke(step, values)
            for target, value in found.items():
                values.setdefault(target, value)
        return values

    def steps(self, paths: Iterable[str]) -> Iterator[tuple[Step, list[BoundCall]]]:
        """The output calls and the loops of these blocks in order, each with its calls of them."""
        paths = set(paths)
        for step in self.equations.steps:
            calls = step.members if isinstance(step, BoundLoop) else [step]
            if own := [b for b in calls if b.call.path in paths and b.call.method != DELAYED]:
                yield step, own

    def _solve(self, loop: BoundLoop, members: list[BoundCall], values: Values) -> Values:
        """The outputs of these members of a loop. A port that has a value already cuts it."""

        def known(name: str) -> Signal:
            kind = self.model.types.get(name)
            return values[name] if name in values else np.zeros(kind.shape if kind else ())[()]

        def invoke(bound: BoundCall, arguments: list[Signal]) -> list[Signal]:
            if bound not in members:
                return [known(target) for target in bound.targets]
            found = self._invoke(bound, values | dict(zip(bound.sources, arguments, strict=True)))
            return [values.get(target, value) for target, value in found.items()]

        given = {source: known(source) for source in loop.sources}
        try:
            solved = solve_loop(loop, given, invoke, np.zeros(loop.size))
        except BlockFault as fault:
            raise UnsolvedLoopError(self._cannot(f"{fault.args[1]}.")) from None
        own = {target for bound in members for target in bound.targets}
        return {n: value for n, value in zip(loop.targets, solved, strict=True) if n in own}

    def apply(self, method: str, paths: list[str], values: Values) -> Values:
        """What `derivative`, `update` or `constrain` gives for these blocks, by state."""
        results: Values = {}
        for bound in self.calls(method, paths):
            results |= self._invoke(bound, values)
        return results

    def stopped(self, paths: list[str], values: Values) -> dict[str, np.ndarray]:
        """For the states of blocks with `constrain`, which elements are pushed against a limit."""
        bounded = [bound.call.path for bound in self.calls("constrain", paths)]
        bounded = [path for path in bounded if path not in self.followers]
        if not bounded:
            return {}
        rates = self.apply("derivative", bounded, values)
        ahead = {
            name: values[name] + np.sign(rate) * (1e-9 * abs(values[name]) + 1e-30)
            for name, rate in rates.items()
        }
        now, then = (self.apply("constrain", bounded, v) for v in (values, values | ahead))
        return {name: np.asarray((now[name] == then[name]) & (rates[name] != 0)) for name in now}

    def delays(self, paths: Iterable[str]) -> dict[str, str]:
        """The delayed signals of these blocks, each with the input that it delays."""
        return {
            f"{path}.{name}": f"{path}.{delay.source}"
            for path in paths
            for name, delay in self.model.nodes[path].delays.items()
        }

    def histories(self, paths: Iterable[str]) -> dict[str, str]:
        """For each delayed signal whose history is a parameter, the name of that parameter."""
        return {
            f"{path}.{name}": f"{path}.{field.name}"
            for path in paths
            for name, delay in self.model.nodes[path].delays.items()
            for field in fields_of(self.model.blocks[path]).values()
            if field.init and isinstance(delay.history, str) and field.name == delay.history
        }

    def named_by_delay(self, values: Mapping[str, Signal]) -> dict[str, Signal]:
        """These values, with each history under the name of its delayed signal."""
        histories = self.histories(self.model.nodes)
        renamed = {name: values[field] for name, field in histories.items() if field in values}
        return {n: value for n, value in values.items() if n not in histories.values()} | renamed

    def read(self, values: Values, name: str) -> Signal:
        port = self.ports(name)[0]
        return values[port] if port in values else values[self.model.drivers[port]]

    def arguments(self, bound: BoundCall, values: Values) -> list[Signal]:
        return [
            values[own] if own in values else values[source]
            for own, source in zip(own_names(bound), bound.sources, strict=True)
        ]

    def _invoke(self, bound: BoundCall, values: Values) -> Values:
        arguments = self.arguments(bound, values)
        if arguments and (self._left_out or bound.call.path in self.followers):
            flat = self.method(bound)(np.concatenate([*map(np.ravel, arguments)]))
            results = unflattened(flat, bound.shapes)
        else:
            results = bound.apply(self.model.blocks[bound.call.path], arguments)
        return dict(zip(bound.targets, results, strict=True))


def own_names(bound: BoundCall) -> list[str]:
    """A call's arguments as the block's own ports, not as the outputs that drive them."""
    return [f"{bound.call.path}.{name}" for name in bound.call.reads]
