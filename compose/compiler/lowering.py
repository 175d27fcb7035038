"""Tracing a model: each signal as nodes of one graph, with what must happen before it is read."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from loopwright.compose.compiler.audit import SCATTERED_POINTS, Audit
from loopwright.compose.compiler.ir import Module
from loopwright.compose.compiler.methods import MethodTracer
from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import runs_user_code
from loopwright.compose.core.ports import Shape, Signal
from loopwright.compose.model.effects import warn_of_trials
from loopwright.compose.model.equations import BoundCall, BoundLoop, Step, Values
from loopwright.compose.model.node import DELAYED
from loopwright.compose.runtime import delays
from loopwright.compose.runtime.layout import DT, T_MID, Layout, T
from loopwright.compose.support.arrays import Array
from loopwright.compose.support.collector import collector_paused
from loopwright.compose.tracing.agreement import scattered
from loopwright.compose.tracing.graph.derivatives import is_affine
from loopwright.compose.tracing.graph.nodes import Graph
from loopwright.compose.tracing.graph.terms import Algebra, Term
from loopwright.compose.tracing.numpy.symbols import (
    Symbol,
    Untraceable,
    as_value,
    nodes_of,
    object_array,
    symbols,
    wrap,
)
from loopwright.compose.tracing.paths import SideEffect
from loopwright.compose.tracing.python.reach import Reach


@dataclass(eq=False)
class Callback:
    """A step that runs in Python.

    `inputs` are (slot, node) to store first. Each argument is a (slot, shape) or the name of a
    resource, and each result a slot. `due` has a slot for each block of a loop that may tick.
    """

    step: Step
    due: Mapping[str, int]
    inputs: list[tuple[int, int]] = field(default_factory=list)
    arguments: list[tuple[int, Shape] | str] = field(default_factory=list)
    results: list[int] = field(default_factory=list)


@dataclass(eq=False)
class Solve:
    """An algebraic loop, tears = g(tears), whose inputs have the values `size`.

    Newton's method must fill the slots of `tears`, and those of `inverse` with (I - g')⁻¹ by rows.
    """

    loop: BoundLoop
    tears: list[Term]
    g: list[Term]
    inverse: list[Term]
    size: list[Term]


@dataclass
class Lowered:
    """The results of a step, which are valid after `before`, if there is one."""

    results: list[Signal]
    before: Callback | Solve | None = None


class Lowering:
    """`lowered` has every step and method. A loop with sampled blocks is also in `ticking`.

    `reasons` says why a block is called back, as those in `barred` are. `module` holds the slots
    taken so far. `at_events` has, for each `reset` of the user's that is to be checked, the first
    of some slots and the slots that are copied after it at an event. The first is then set to 1.
    """

    @collector_paused()
    def __init__(
        self, layout: Layout, blocks: Mapping[str, Block], barred: Mapping[str, str] | None = None
    ) -> None:
        self.layout, self._blocks = layout, blocks
        self._barred = {**layout.model.findings.refuted, **(barred or {})}
        self.graph = Graph()
        self.module = Module(self.graph, 1, layout.size)
        self.methods = MethodTracer(self.graph, blocks, self._stored)
        self.callbacks: list[Callback] = []
        self.reasons: dict[str, str] = {}
        self.at_events: dict[Step, tuple[int, list[int]]] = {}
        self.lowered: dict[Step, Lowered] = {}
        self.ticking: dict[BoundLoop, Lowered] = {}
        self.due: dict[str, int] = {}
        self._f = Algebra(self.graph)
        self._values: Values = {}
        self._made: list[tuple[range, str]] = []
        equations = layout.equations
        self.fired = self.module.reserve("fired", layout.guards.stop - layout.guards.start)
        for path, shape in layout.model.guard_shapes.items():
            slot = self.fired + layout.slots[f"{path}.guard"][0] - layout.guards.start
            self._values[f"{path}.fired"] = symbols(self.graph, slot, shape)
        with np.errstate(all="ignore"):
            for step in equations.steps:
                self._output(step)
            for group in equations.methods.values():
                self.lowered |= {bound: self._lower(bound, {}) for bound in group}
        layout.model.untraced = {path for path in self.reasons if runs_user_code(blocks[path])}
        warn_of_trials(layout.model.nodes.values())

    def keep_events(self) -> None:
        """Have programs keep what the user's resets read, which is gone by the end of the step."""
        for trace in self.methods.user_traces:
            if trace.bound.call.method == "reset":
                read = sorted(self.graph.slots_read(trace.inputs))
                self.at_events[trace.bound] = self.module.reserve("event", 1 + len(read)), read

    def false_traces(self, start: Array, dt: float) -> dict[str, str]:
        """For code that is not run here: a block whose trace fails near the `start`, and why."""
        layout, centre = self.layout, np.zeros(self.module.size)
        centre[: layout.size], centre[DT] = start, dt
        for path in layout.timed:
            layout.write(centre, f"{path}.dt", layout.periods.get(path, dt))
        low, high = centre.copy(), centre.copy()
        signals = [
            layout.where(name) for name in layout.between_ticks if name in layout.model.types
        ]
        for where in (*signals, slice(layout.size, None)):
            low[where], high[where] = -np.inf, np.inf
        high[[T, T_MID]] = np.inf
        points = ((loads, self._blocks) for loads in scattered(centre, low, high, SCATTERED_POINTS))
        trace = Audit(self.graph, self.methods.user_traces).first_failure(points)
        return {trace.path: trace.refutation()} if trace else {}

    def readers_of_python(self) -> dict[str, str]:
        """Why some traced blocks must be called back too: they read what Python code may set."""
        found: dict[str, str] = {}
        model, traces = self.layout.model, self.methods.user_traces
        for writer in sorted(model.find_effects()) if traces else ():
            reach, keeps_state = Reach(self._blocks[writer]), model.nodes[writer].keeps_state
            for trace in traces:
                shadows, items = trace.traced_call.shadows, keeps_state or reach.changes_items
                if keeps_state and trace.path == writer:
                    found[writer] = self.reasons[writer]
                elif shadows and (what := shadows.readings.shared_with(reach, items)):
                    found.setdefault(trace.path, f"it reads {what}, which {writer} may set")
        return found

    def value(self, name: str) -> Signal:
        """A signal's symbols, or `None` for a resource."""
        if name not in self._values and name in self.layout.slots:
            self._values[name] = self._stored(name)
        return self._values.get(name)

    def terms(self, values: Iterable[Signal]) -> list[Term]:
        return [Term(self.graph, n) for value in values for n in nodes_of(self.graph, value)]

    def block_of(self, node: int) -> str | None:
        """The block whose method first made a node."""
        return next((path for nodes, path in self._made if node in nodes), None)

    @cached_property
    def has_linear_rates(self) -> bool:
        """Whether the rates are known to be linear in the states, between limits and switches."""
        if not self.layout.in_rates.isdisjoint(self.reasons):
            return False
        calls, x = self.layout.equations.of("derivative"), self.layout.x
        rates = self.terms(value for bound in calls for value in self.lowered[bound].results)
        # The solution of an algebraic loop is read from memory, which hides how it came about.
        solved = any(isinstance(each.before, Solve) for each in self.lowered.values())
        roots = [rate.node for rate in rates]
        return not solved and is_affine(self.graph, roots, range(x.start, x.stop), piecewise=True)

    def _stored(self, name: str) -> Signal:
        return symbols(self.graph, *self.layout.slots[name])

    def _symbols(self, terms: list[Term], shape: Shape) -> Signal:
        items = (Symbol(self.graph, term.node) for term in terms)
        return wrap(object_array(items, shape))

    def _output(self, step: Step) -> None:
        if isinstance(step, BoundLoop) and step.held:
            paths = dict.fromkeys(member.call.path for member in step.sampled)
            due = {path: self.module.reserve("due", 1) for path in paths if path not in self.due}
            self.due |= due
            self.ticking[step] = self._lower(step, {path: self.due[path] for path in paths})
        lowered = self.lowered[step] = self._lower(step, {})
        if not self.layout.equations.is_held(step):
            held = step.held if isinstance(step, BoundLoop) else ()
            given = zip(step.targets, lowered.results, strict=True)
            self._values.update((name, value) for name, value in given if name not in held)

    def _lower(self, step: Step, due: Mapping[str, int]) -> Lowered:
        arguments = [self.value(source) for source in step.sources]
        if isinstance(step, BoundCall) and step.call.method == DELAYED:
            return Lowered([self._delayed(step, arguments)])
        try:
            if isinstance(step, BoundLoop):
                return self._loop(step, dict(zip(step.sources, arguments, strict=True)), due)
            return Lowered(self._trace(step, arguments))
        except Untraceable:
            return self._call_back(step, arguments, due)

    def _trace(self, bound: BoundCall, arguments: list[Signal]) -> list[Signal]:
        node = self.layout.model.nodes[bound.call.path]
        try:
            if node.resources:
                raise Untraceable("it holds a resource")
            if node.opaque:
                raise Untraceable("it is declared untraceable")
            if node.keeps_state or node.path in self._barred:
                raise Untraceable(self._barred.get(node.path) or str(node.effect))
            first = len(self.graph.nodes)
            results = self.methods.trace(bound, arguments)
            self._made.append((range(first, len(self.graph.nodes)), bound.call.path))
            return results
        except Exception as error:
            self.reasons.setdefault(bound.call.path, str(error))
            if isinstance(error, SideEffect):
                node.note(error)
            raise Untraceable from error

    def _call_back(self, step: Step, arguments: list[Signal], due: Mapping[str, int]) -> Lowered:
        callback, reserve = Callback(step, due), self.module.reserve
        for source, argument in zip(step.sources, arguments, strict=True):
            if argument is None:
                callback.arguments.append(source)
                continue
            nodes = nodes_of(self.graph, argument)
            slot = reserve("argument", len(nodes))
            callback.inputs += enumerate(nodes, slot)
            callback.arguments.append((slot, argument.shape))
        shapes = step.shapes or [()]
        callback.results = [reserve("result", math.prod(shape)) for shape in shapes]
        self.callbacks.append(callback)
        places = zip(callback.results, shapes, strict=True)
        return Lowered([symbols(self.graph, *place) for place in places], callback)

    def _delayed(self, step: BoundCall, arguments: list[Signal]) -> Signal:
        f, layout, (name,) = self._f, self.layout, step.targets
        lag, allowed = delays.time_of(f, layout, name), f.term(1.0)
        if arguments:
            (lag,) = self.terms(arguments)
            allowed = delays.allows(f, layout, name, lag)
            lag = f.where(allowed, lag, f.load(DT))
        past = delays.delayed(f, layout, name, f.load(T), f.load(T_MID), lag)
        return self._symbols([f.where(allowed, value, math.nan) for value in past], step.shapes[0])

    def _loop(self, loop: BoundLoop, given: Values, due: Mapping[str, int]) -> Lowered:
        f = self._f

        def invoke(bound: BoundCall, arguments: list[Signal]) -> list[Signal]:
            if bound not in loop.sampled:
                return self._trace(bound, [self._as_symbols(a) for a in arguments])
            held = [given[target] for target in bound.targets]
            if not due:
                return held
            ticks = symbols(self.graph, due[bound.call.path], ()) > 0
            fresh = self._trace(bound, [self._as_symbols(a) for a in arguments])
            return [as_value(np.where(ticks, *pair)) for pair in zip(fresh, held, strict=True)]

        def swept(tears: list[Term]) -> Values:
            return loop.sweep(given | loop.unpack(self._symbols(tears, (loop.size,))), invoke)

        if not loop.tears:
            return Lowered([*map(self._as_symbols, map(swept([]).get, loop.targets))])
        size = loop.size
        first = self.module.reserve("loop", size * (size + 1))
        slots = [f.load(first + i) for i in range(size * (size + 1))]
        tears, inverse = slots[:size], slots[size:]
        g = self.terms(map(swept(tears).get, loop.tears))
        # One more Newton step from the solution changes no value, but has the derivatives that the
        # implicit function theorem gives it.
        residuals = [new - old for new, old in zip(g, tears, strict=True)]
        rows = (inverse[i * size : (i + 1) * size] for i in range(size))
        pairs = zip(tears, rows, strict=True)
        values = swept([old + sum(map(Term.__mul__, row, residuals)) for old, row in pairs])
        solve = Solve(loop, tears, g, inverse, self.terms(map(given.get, loop.signals)))
        # With no solution the tears are NaN, which a comparison in the loop would hide.
        solved = tears[0].equals(tears[0])
        results = [
            [f.where(solved, v, math.nan) for v in self.terms([values[t]])] for t in loop.targets
        ]
        return Lowered([*map(self._symbols, results, loop.shapes)], solve)

    def _as_symbols(self, value: Signal) -> Signal:
        return self._symbols(self.terms([value]), np.shape(value))
