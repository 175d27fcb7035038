"""A diagram as equations on one graph: where it starts, how it flows, and how it jumps."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.compiler.audit import SCATTERED_POINTS, Audit
from loopwright.compose.compiler.methods import MethodTracer
from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import map_parameters
from loopwright.compose.core.ports import SignalType
from loopwright.compose.model.equations import BoundCall, BoundLoop, Equations
from loopwright.compose.support.arrays import Array
from loopwright.compose.tracing.agreement import scattered
from loopwright.compose.tracing.graph import intervals
from loopwright.compose.tracing.graph.derivatives import tangents
from loopwright.compose.tracing.graph.intervals import ANY, NON_NEGATIVE, Interval
from loopwright.compose.tracing.graph.nodes import OPERATIONS, Graph
from loopwright.compose.tracing.graph.terms import Algebra, Term
from loopwright.compose.tracing.numpy.symbols import Symbol, nodes_of, wrap
from loopwright.compose.verify.proof.expressions import Unprovable, enclose, leaves, substitute
from loopwright.compose.verify.proof.scope import Scope

# The nodes of each signal's elements, by its name.
Signals = dict[str, list[int]]
KNOWN_METHODS = {"derivative", "update", "guard", "reset", "constrain", "require"}


@dataclass(frozen=True)
class Jump:
    """New values for some variables, which they may take at any time."""

    name: str
    new: dict[int, int]


class Computed(NamedTuple):
    """The results of one call, made `when` there is a row, or in the flow."""

    what: str
    nodes: list[int]
    when: str


class HybridSystem:
    """Each variable is a leaf of `graph`. Any sampled block may tick at any time.

    The state is the continuous states, which have `rates`, and the sampled states, held outputs
    and delayed signals, which only jump. `between` gives the signals between instants, and `row`
    those at an instant, from the state just before it. `start` is the state after the first
    instant, and `first` turns any row into the first. `facts` are true at all times.
    """

    def __init__(self, scope: Scope) -> None:
        self.graph, self.model = Graph(), scope.model
        self.f = Algebra(self.graph)
        self.facts: dict[int, Interval] = {}
        self.names: dict[int, str] = {}
        self.parameters: set[int] = set()
        self.rates: dict[int, int] = {}
        self.jumps: list[Jump] = []
        self.delayed: set[int] = set()
        # What each state is once its block has corrected it, if that needs nothing else.
        self.corrected: dict[int, int] = {}
        # What must be finite, and what must be true, for a run to go on.
        self.computed: list[Computed] = []
        self.required: list[tuple[str, int]] = []
        self._scope, self._equations = scope, Equations(self.model)
        self._slots = 0
        self._ranged = [self._parameter(*each) for each in scope.coordinates]
        self._given = functools.cache(self._given_value)
        self._tracer = MethodTracer(self.graph, scope.blocks, self._symbolic_parameter)
        self._check_methods()
        for group, total in scope.sums:
            summed = sum((self.term(self._ranged[i]) for i in group), self.f.term(0.0))
            self.facts[summed.node] = Interval(0.0, total)
        self.time = self.variable("t", NON_NEGATIVE)
        self.first: dict[int, int] = {self.time: self.graph.constant(0.0)}
        with np.errstate(all="ignore"):
            self.between = self._variables()
            self.row = dict(self.between)
            self._trace()
        scope.check_frozen(self._tracer)
        if trace := Audit(self.graph, self._tracer.user_traces).first_failure(self._points()):
            raise Unprovable(f"{trace.path} cannot be traced: {trace.refutation()}")

    def variable(self, name: str, within: Interval = ANY) -> int:
        node = self.graph.node("load", self._slots)
        self._slots += 1
        self.names[node] = name
        if within != ANY:
            self.facts[node] = within
        return node

    def term(self, node: int) -> Term:
        return Term(self.graph, node)

    def add_state(self, name: str, initial: int, rate: int | None = None) -> int:
        """A further state, for the specification's own use."""
        node = self.variable(name)
        self.first[node] = self.start[node] = initial
        if rate is not None:
            self.rates[node] = rate
        return node

    def is_state_function(self, node: int) -> bool:
        """Whether a node depends on the state and the parameters alone, and on no delay."""
        found = leaves(self.graph, [node]) - self.parameters
        return bool(found) and found <= self.start.keys() - self.delayed

    def rate_of(self, node: int) -> int:
        """A state function's derivative along the flow."""
        graph = self.graph
        slots = {graph.nodes[leaf][1]: leaf for leaf in leaves(graph, [node]) & self.rates.keys()}
        partials = tangents(graph, [node], slots)[0].items()
        terms = (
            self.term(partial) * self.term(self.rates[slots[slot]]) for slot, partial in partials
        )
        return substitute(graph, [sum(terms, self.f.term(0.0)).node], {})[0]

    def influences(self, roots: Iterable[int]) -> set[int]:
        """The variables that can affect these nodes, now or later."""
        found: set[int] = set()
        fresh = leaves(self.graph, roots)
        while fresh:
            found |= fresh
            laws = [self.rates, self.start, *(jump.new for jump in self.jumps)]
            fresh = leaves(self.graph, [law[n] for law in laws for n in fresh if n in law]) - found
        return found

    def _points(self) -> Iterator[tuple[Array, Mapping[str, Block]]]:
        """Values of the variables, at the start and over their ranges, with the blocks there."""
        graph, paths = self.graph, {trace.path for trace in self._tracer.user_traces}
        variables = [graph.node("load", slot) for slot in range(self._slots)]
        ranges = [self.facts.get(node, ANY) for node in variables]
        low, high = np.array(ranges).T
        centre = np.clip(0.0, low, high)
        centre[:] = graph.evaluate([self.first.get(n, n) for n in variables], centre, OPERATIONS)

        def at(loads: Array, path: str) -> Block:
            def value(name: str, old: Any) -> Any:
                flat = graph.evaluate(self._given(f"{path}:{name}"), loads, OPERATIONS)
                return np.reshape(flat, old.shape) if np.ndim(old) else type(old)(flat[0])

            block = self._scope.blocks[path]
            return block if path in self._tracer.frozen else map_parameters(block, value)

        for loads in scattered(centre, low, high, SCATTERED_POINTS):
            yield loads, {path: at(loads, path) for path in paths}

    def _check_methods(self) -> None:
        for loop in (step for step in self._equations.steps if isinstance(step, BoundLoop)):
            if loop.tears or loop.sampled:
                kind = "is solved numerically" if loop.tears else "has a sampled block"
                raise Unprovable(f"the algebraic loop {loop.ports} {kind}")
        for path, node in self.model.nodes.items():
            if node.opaque or node.keeps_state or path in self.model.findings.refuted:
                raise Unprovable(f"{path} runs as Python, so its equations are not known")
            for method in node.calls.keys() - KNOWN_METHODS:
                raise Unprovable(f"the prover does not know the method `{method}` of {path}")

    def _parameter(self, name: str, within: Interval) -> int:
        node = self.variable(name, within)
        self.parameters.add(node)
        return node

    def _given_value(self, name: str) -> list[int]:
        """The nodes of a parameter or an initial value."""
        nodes = []
        for source in self._scope.sources(name):
            if isinstance(source, int):
                nodes.append(self._ranged[source])
            elif source is None or math.isfinite(source):
                # Not a constant, which the graph would fold with rounding.
                nodes.append(self._parameter(name, ANY if source is None else intervals.of(source)))
            else:
                nodes.append(self.graph.constant(source))
        return nodes

    def _symbolic_parameter(self, name: str) -> Any:
        return self._symbols(self._given(name), self._scope.shape(name))

    def _symbols(self, nodes: list[int], shape: tuple[int, ...]) -> Any:
        items = np.fromiter((Symbol(self.graph, node) for node in nodes), object, len(nodes))
        return wrap(items.reshape(shape))

    def _vector(self, name: str, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> list[int]:
        kind = self.model.types[name]
        edges = zip(*(np.full(kind.shape, x).ravel().tolist() for x in (low, high)), strict=True)
        return [
            self.variable(element_name(name, kind, i), Interval(*e)) for i, e in enumerate(edges)
        ]

    def _variables(self) -> Signals:
        values = {"t": [self.time], "t_mid": [self.variable("t_mid", NON_NEGATIVE)]}
        step = self.variable("dt", Interval(math.ulp(0.0), math.inf))
        for path, node in self.model.nodes.items():
            period = None if node.period is None else self.graph.constant(float(node.period))
            values[f"{path}.dt"] = [step if period is None else period]
            for name in (
                f"{path}.{local}" for local in [*node.states, *node.sampled, *node.delays]
            ):
                values[name] = self._vector(name)
                self.first |= zip(values[name], self._given(name), strict=True)
            for local, random in node.randoms.items():
                limits = (0.0, 1.0) if random.uniform else ()
                values[f"{path}.{local}"] = self._vector(f"{path}.{local}", *limits)
            for name in (f"{path}.{local}" for local in node.inputs):
                if name not in self.model.drivers:
                    values[name] = self._given(name)
            for name in (f"{path}.{local}" for local in node.outputs if period is not None):
                values[name] = self._vector(name)
        return values | {n: self._vector(n, *edges) for n, edges in self._scope.inputs.items()}

    def _trace(self) -> None:
        nodes, equations, between, row = self.model.nodes, self._equations, self.between, self.row
        due = {period: self._flag() for period in {node.period for node in nodes.values()}}
        self.first |= dict.fromkeys(due.values(), self.graph.constant(1.0))
        tick: dict[int, int] = {}
        for bound in self._output_calls():
            period = nodes[bound.call.path].period
            fresh = self._call(bound, row)
            if period is None:
                between |= self._call(bound, between)
                row |= fresh
                continue
            for name, new in fresh.items():
                ranges = enclose(self.graph, new, self.facts)
                assert ranges is not None
                self.facts |= {held: ranges[n] for held, n in zip(between[name], new, strict=True)}
                changes = self._if(due[period], {name: new})
                row[name] = list(changes.values())
                tick |= changes
        for bound in equations.of("update"):
            tick |= self._if(due[nodes[bound.call.path].period], self._call(bound, row))
        self.jumps.append(Jump("a tick", tick))
        self.start = {n: x for n, x in self.first.items() if n not in (self.time, *due.values())}
        self.start |= zip(tick, substitute(self.graph, [*tick.values()], self.first), strict=True)
        for bound in equations.of("derivative"):
            for name, rates in self._call(bound, between).items():
                self.rates |= zip(between[name], rates, strict=True)
        for bound in equations.of("require"):
            (condition,) = self._call(bound, row)[bound.targets[0]]
            if not self.model.blocks[bound.call.path].ends_run:
                self.required.append((bound.call.path, condition))
        self._trace_jumps()

    def _output_calls(self) -> Iterator[BoundCall]:
        outputs = set(self._equations.outputs)
        for step in self._equations.steps:
            if isinstance(step, BoundLoop):
                # No element needs itself, so enough passes leave nothing of these unknowns.
                for name in step.targets:
                    self.between[name] = self.row[name] = self._vector(name)
                members = {member.call: member for member in step.members}
                loop = next(each for each in self.model.loops if step.call in each.calls)
                yield from (members[call] for call, _ in loop.stages)
            elif step in outputs and step.targets[0] not in self._scope.inputs:
                yield step

    def _trace_jumps(self) -> None:
        model, between = self.model, self.between
        events: dict[int, int] = {}
        for bound in self._equations.of("guard"):
            self._call(bound, between)
        for bound in self._equations.of("reset"):
            path = bound.call.path
            fired = [self._flag() for _ in range(math.prod(model.guard_shapes[path]))]
            reset = self._call(bound, between | {f"{path}.fired": fired})
            events |= self._if(functools.reduce(self._either, fired), reset)
        corrections: dict[int, int] = {}
        for bound in self._equations.of("constrain"):
            results = self._call(bound, between)
            corrections |= self._if(self._flag(), results)
            own = {n: x for k, xs in results.items() for n, x in zip(between[k], xs, strict=True)}
            if leaves(self.graph, own.values()) <= own.keys() | self.parameters:
                self.corrected |= own
        self.jumps += [Jump("an event", events), Jump("a correction", corrections)]
        for path, node in model.nodes.items():
            for local, delay in node.delays.items():
                source, past = model.source(f"{path}.{delay.source}"), between[f"{path}.{local}"]
                self.delayed.update(past)
                for values in (between, self.row):
                    new = np.broadcast_to(values[source], len(past)).tolist()
                    self.jumps.append(Jump("a delay", dict(zip(past, new, strict=True))))

    def _flag(self) -> int:
        return self.variable("a switch", Interval(0.0, 1.0))

    def _either(self, a: int, b: int) -> int:
        return self.graph.apply("maximum", a, b)

    def _if(self, flag: int, new: Mapping[str, list[int]]) -> dict[int, int]:
        pairs = (
            pair for n, nodes in new.items() for pair in zip(self.between[n], nodes, strict=True)
        )
        return {old: self.graph.apply("where", flag, value, old) for old, value in pairs}

    def _call(self, bound: BoundCall, values: Signals) -> Signals:
        path, method, types = bound.call.path, bound.call.method, self.model.types
        shapes = {f"{path}.fired": self.model.guard_shapes.get(path, ())}
        try:
            arguments = [
                self._symbols(values[n], types[n].shape if n in types else shapes.get(n, ()))
                for n in bound.sources
            ]
            traced = self._tracer.trace(bound, arguments)
        except Exception as error:
            reason = str(error.__cause__ or error).rstrip(".")
            raise Unprovable(f"`{method}` of {path} cannot be traced: {reason}") from error
        results = [substitute(self.graph, nodes_of(self.graph, value), {}) for value in traced]
        flat, when = (
            [n for nodes in results for n in nodes],
            "rows" if values is self.row else "flow",
        )
        self.computed.append(Computed(f"`{method}` of {path}", flat, when))
        results = [substitute(self.graph, nodes, {}, defined=True) for nodes in results]
        return dict(zip(bound.targets, results, strict=True))


def element_name(name: str, kind: SignalType, index: int) -> str:
    return f"{name}[{kind.labels[index] if kind.labels else index}]" if kind.shape else name
