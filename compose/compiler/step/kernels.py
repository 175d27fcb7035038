"""The model's own equations as functions of the IR, which the step calls."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import IRBuilder, Terms
from loopwright.compose.compiler.ir import Index
from loopwright.compose.compiler.lowering import Callback, Lowered, Lowering, Solve
from loopwright.compose.compiler.step.newton import Newton, SparseJacobian
from loopwright.compose.model.equations import BoundCall, BoundLoop, Step
from loopwright.compose.runtime import delays
from loopwright.compose.runtime.loops import OTHER_STARTS
from loopwright.compose.tracing.graph.derivatives import tangents
from loopwright.compose.tracing.graph.nodes import PROPAGATING
from loopwright.compose.tracing.graph.terms import Term
from loopwright.compose.tracing.numpy.symbols import plain

# The number of the engine's step.
STEP = Index.of("step")
# The number of the step of `dt` that it lies in, as `substeps` may cut those.
TICK = Index.of("tick")
# Which part of that it is.
PART = Index.of("part")
# Past this many terms, an exact Jacobian takes longer to compile than differences take to run.
MAX_JACOBIAN_TERMS = 300_000
# Larger rates are not copied into each stage, as that would slow compiling more than it saves.
MAX_FUSED_NODES = 1000
# Lanes gain only while a stage is straight code. Larger rates are rolled, and pass through memory.
MAX_FUSED_NODES_IN_LANES = 200
# With more states, the stage's vectors no longer fit in registers.
MAX_FUSED_STATES_IN_LANES = 12


class Kernels:
    """Each method writes statements.

    Those for use between ticks read the time and the states in memory, and write only their own
    results.
    """

    def __init__(self, b: IRBuilder, lowering: Lowering, periods: Mapping[str, int]) -> None:
        self._b, self._lowering, self._periods = b, lowering, periods
        self._layout = layout = lowering.layout
        self._equations = layout.equations
        self._solves: dict[Solve, str] = {}
        self.x, self.z = b.slots(layout.x), b.slots(layout.z)
        self.rates = b.vector("rates", len(self.x))
        self.guards = b.slots(layout.guards)
        self.fired = b.slots(slice(lowering.fired, lowering.fired + len(self.guards)))
        self.finite, self.satisfied = b.variable("finite"), b.variable("satisfied")
        self._rate_terms = self._results("derivative")
        self._constrained: Terms = []

    def instant(self, recorded: Iterable[str], with_rates: bool) -> Terms:
        """Every output, with due blocks ticking. Gives the row, and sets `finite`."""
        b, lowering, steps = self._b, self._lowering, self._equations.steps
        row = lowering.terms(map(lowering.value, recorded))
        computed = list({term.node: term for term in row if b.graph.operands(term.node)}.values())
        kept = b.vector("row", len(computed))

        def write() -> None:
            self._ticks(steps)
            names = [name for step in steps for name in step.targets]
            outputs = lowering.terms(map(lowering.value, names))
            stores = [([self.finite], [self._all_finite(outputs)]), (kept, computed)]
            for loop, where in self._layout.guesses.items():
                stores.append((b.slots(where), lowering.terms(map(lowering.value, loop.tears))))
            if with_rates:
                stores.append((self.rates, self._rate_terms))
            b.set(*stores)

        b.call(b.define("instant", write))
        slots = {term.node: slot for term, slot in zip(computed, kept, strict=True)}
        return [slots.get(term.node, term) for term in row]

    def instant_can_give_rates(self) -> bool:
        """Whether the rates follow from an instant's outputs, so that they share expressions."""
        graph, layout = self._b.graph, self._layout
        updated = {n.node for bound in self._equations.of("update") for n in self._places(bound)}
        if any(lowered.before for lowered in self._steps_of("derivative")):
            return False
        for index in graph.needed(term.node for term in self._rate_terms) if updated else ():
            is_span = graph.nodes[index][0] == "span"
            if index in updated or (is_span and min(graph.slots_of(index)) < layout.z.stop):
                return False
        return True

    def require(self, calls: Sequence[BoundCall] | None = None) -> None:
        """Set `satisfied`, for these conditions or for all."""
        b = self._b
        b.set((self.satisfied, 1.0))
        for bound in calls or self._equations.of("require"):
            with self._when_due(bound):
                (holds,) = self._run(self._lowering.lowered[bound])
                b.set((self.satisfied, self.satisfied * holds))

    def update(self, fail: Callable[[Term], None]) -> None:
        """Advance the sampled states that are due, all from the same values, or else `fail`."""
        b, lowered = self._b, self._lowering.lowered

        def write() -> None:
            by_period: dict[int, list[BoundCall]] = {}
            groups: list[tuple[int, Terms, Terms]] = []
            for bound in self._equations.of("update"):
                by_period.setdefault(self._period(bound), []).append(bound)
                with self._when_due(bound):
                    self._prepare(lowered[bound])
            for period, calls in by_period.items():
                places = [place for bound in calls for place in self._places(bound)]
                values = self._lowering.terms(v for bound in calls for v in lowered[bound].results)
                updated = b.vector("updated", len(places))
                groups.append((period, places, updated))
                with self._every(period):
                    b.set((updated, values))
                    fail(~b.finite(updated))
            for period, places, values in groups:
                with self._every(period):
                    b.set((places, values))

        b.call(b.define("update", write))

    def find_rates(self) -> None:
        self._between_ticks("derivative", self.rates)

    def can_fuse_rates(self) -> bool:
        """Whether `rates_at` can stand for `find_rates`, and is worth a copy in each stage."""
        graph, x = self._b.graph, self._layout.x
        needed = graph.needed(term.node for term in self._rate_terms)
        spans = (graph.slots_of(index) for index in needed if graph.nodes[index][0] == "span")
        small = len(needed) <= MAX_FUSED_NODES_IN_LANES and len(self.x) <= MAX_FUSED_STATES_IN_LANES
        return (
            (small if self._b.module.lanes > 1 else len(needed) <= MAX_FUSED_NODES)
            and not any(lowered.before for lowered in self._steps_of("derivative"))
            and all(min(slots[0], slots[-1]) >= x.stop for slots in spans)
        )

    def slots_in_rates(self) -> set[int]:
        """The slots that the rates read, if they can be fused."""
        return self._b.graph.slots_read(term.node for term in self._rate_terms)

    def rates_at(self, point: Terms) -> Terms:
        swaps = {state.node: other.node for state, other in zip(self.x, point, strict=True)}
        nodes = ir.substituted(self._b.graph, [term.node for term in self._rate_terms], swaps)
        return [Term(self._b.graph, node) for node in nodes]

    def find_guards(self) -> None:
        self._between_ticks("guard", self.guards)

    def constrained(self) -> tuple[Terms, Terms]:
        """The states that `constrain` concerns, and their new values."""
        calls = self._equations.of("constrain")
        places = [place for bound in calls for place in self._places(bound)]
        self._constrained = self._constrained or self._b.vector("constrained", len(places))
        self._between_ticks("constrain", self._constrained)
        return places, self._constrained

    def reset(self, x: Terms, z: Terms) -> None:
        """Put into `x` and `z` the states after the resets of the guards in `fired`."""
        b, lowering, layout = self._b, self._lowering, self._layout

        def write() -> None:
            new = {state.node: state for state in self.x + self.z}
            for step in self._needed("reset"):
                self._prepare(lowering.lowered[step])
            for bound in self._equations.of("reset"):
                where = layout.where(f"{bound.call.path}.guard")
                first = layout.guards.start
                fires = b.any(self.fired[where.start - first : where.stop - first])
                with b.when(fires):
                    values = self._run(lowering.lowered[bound])
                    if bound in lowering.at_events:
                        flag, read = lowering.at_events[bound]
                        kept = b.slots(slice(flag, flag + 1 + len(read)))
                        b.set((kept, [1.0, *map(b.f.load, read)]))
                for place, value in zip(self._places(bound), values, strict=True):
                    new[place.node] = b.f.where(fires, value, place)
            b.set((x + z, list(new.values())))

        b.call(b.define("reset", write))

    def keep_delayed(self, end: bool) -> None:
        """Keep the delayed inputs as they are at the start or the end of the step."""
        b, layout, lowering = self._b, self._layout, self._lowering

        def write() -> None:
            if end:
                for step in self._equations.needed_for(map(layout.delay_source, layout.delays)):
                    self._prepare(lowering.lowered[step])
            stores = []
            for name in layout.delays:
                source = plain(lowering.value(layout.delay_source(name)))
                values = lowering.terms([np.resize(source, layout.model.types[name].shape)])
                start = delays.entry(b.f, layout, name, b.count(STEP), end)
                stores.append(([b.f.at(start + i) for i in range(len(values))], values))
            b.set(*stores)

        b.call(b.define(f"keep_delayed_{'end' if end else 'start'}", write))

    def rate_jacobian(self) -> SparseJacobian | None:
        """The Jacobian of the rates, unless something on the way is called back."""
        if any(isinstance(lowered.before, Callback) for lowered in self._steps_of("derivative")):
            return None
        return self._jacobian(self._rate_terms, self.x)

    def _jacobian(self, values: Terms, by: Terms) -> SparseJacobian | None:
        """The exact Jacobian by some consecutive slots, unless it would be too large."""
        graph, first = self._b.graph, self._b.slot_of(by[0])
        roots, slots = [value.node for value in values], range(first, first + len(by))
        # For each node, a bit for each slot that it depends on. That counts the terms beforehand.
        columns: dict[int, int] = {}
        work = 0
        for index in graph.needed(roots):
            bits = sum([1 << slot - first for slot in graph.slots_of(index) if slot in slots])
            for operand in graph.operands(index):
                bits |= columns[operand]
                work += columns[operand].bit_count()
            columns[index] = bits
        if work > MAX_JACOBIAN_TERMS:
            return None
        rows = enumerate(tangents(graph, roots, slots))
        return [(i, slot - first, Term(graph, n)) for i, row in rows for slot, n in row.items()]

    def _results(self, method: str) -> Terms:
        lowered, calls = self._lowering.lowered, self._equations.of(method)
        return self._lowering.terms(value for bound in calls for value in lowered[bound].results)

    def _needed(self, method: str) -> list[Step]:
        calls = self._equations.of(method)
        return self._equations.needed_for(source for bound in calls for source in bound.sources)

    def _steps_of(self, method: str) -> list[Lowered]:
        steps = [*self._needed(method), *self._equations.of(method)]
        return [self._lowering.lowered[step] for step in steps]

    def _between_ticks(self, method: str, results: Terms) -> None:
        def write() -> None:
            for lowered in self._steps_of(method):
                self._prepare(lowered)
            self._b.set((results, self._results(method)))

        self._b.call(self._b.define(method, write))

    def _places(self, step: Step, names: Sequence[str] | None = None) -> Terms:
        places = (self._layout.where(name) for name in (step.targets if names is None else names))
        return [slot for where in places for slot in self._b.slots(where)]

    def _when_due(self, bound: Step) -> AbstractContextManager[None]:
        return self._every(self._period(bound))

    def _period(self, step: Step) -> int:
        return self._periods.get(step.call.path, 1)

    @contextmanager
    def _every(self, period: int) -> Iterator[None]:
        with self._b.when(Index(1) - PART), self._b.when(ir.Multiple(TICK, period)):
            yield

    def _ticks(self, steps: Sequence[Step]) -> None:
        """Tick the sampled blocks. Stores wait until one is read, to share the test of a period."""
        b, lowering = self._b, self._lowering
        waiting: dict[int, list[tuple[Terms, Terms]]] = {}
        stale: set[str] = set()

        def flush() -> None:
            for period, stores in waiting.items():
                with self._every(period):
                    b.set(*stores)
            waiting.clear()
            stale.clear()

        for step in steps:
            lowered, held = lowering.lowered[step], self._equations.is_held(step)
            needs_them = not stale.isdisjoint(step.sources)
            if needs_them and (held or lowered.before or step in lowering.ticking):
                flush()
            elif needs_them:
                stale.update(step.targets)
            if held:
                with self._when_due(step):
                    values = self._run(lowered)
                waiting.setdefault(self._period(step), []).append((self._places(step), values))
                stale.update(step.targets)
                continue
            if isinstance(step, BoundLoop) and step.held:
                self._tick_loop(step)
            self._prepare(lowered)
        flush()

    def _tick_loop(self, loop: BoundLoop) -> None:
        b, lowering = self._b, self._lowering
        for member in loop.sampled:
            b.set((due := b.f.load(lowering.due[member.call.path]), 0.0))
            with self._when_due(member):
                b.set((due, 1.0))
        self._prepare(lowered := lowering.ticking[loop])
        results: Mapping[str, object] = dict(zip(loop.targets, lowered.results, strict=True))
        b.set((self._places(loop, loop.held), lowering.terms(map(results.get, loop.held))))

    def _run(self, lowered: Lowered) -> Terms:
        self._prepare(lowered)
        return self._lowering.terms(lowered.results)

    def _prepare(self, lowered: Lowered) -> None:
        """Write the call-back or the loop's solution that a step's results need, if any."""
        b, before = self._b, lowered.before
        if isinstance(before, Callback):
            b.set(*((b.f.load(slot), Term(b.graph, node)) for slot, node in before.inputs))
            b.add(ir.CallPython(self._lowering.callbacks.index(before)))
        elif before is not None:
            name = self._solves.setdefault(before, f"loop{len(self._solves)}")
            with b.passive():
                b.call(b.define(name, lambda: self._solve(name, before)))

    def _solve(self, name: str, solve: Solve) -> None:
        """Solve an algebraic loop, and store the inverse of I - g' at the solution."""
        b, tears = self._b, solve.tears
        jacobian = self._jacobian(solve.g, tears)
        newton = Newton(b, f"{name}_newton", tears, lambda: None, solve.g, jacobian, slides=False)
        size = b.fold("maximum", [0.0, *map(abs, solve.size)])
        b.set((tears, b.slots(self._layout.guesses[solve.loop])))
        newton.solve(size)
        for start in OTHER_STARTS:
            with b.where(~newton.solved):
                b.set((tears, start))
                newton.solve(size, wanted=~newton.solved)
        newton.refresh()
        system, count = newton.system, len(tears)
        with b.each(0, count) as column:
            b.set((system.vector, [b.count(column).equals(row) for row in range(count)]))
            system.solve()
            first = column + b.slot_of(solve.inverse[0])
            places = [b.item(ir.MEMORY, first + row * count) for row in range(count)]
            # Where I - g' is singular, as at a double root, the last Newton step is left out.
            b.set((places, [b.f.where(abs(v) < math.inf, v, 0.0) for v in system.vector]))
        b.set((tears, [b.f.where(newton.solved, tear, math.nan) for tear in tears]))

    def _all_finite(self, values: Terms) -> Term:
        """Whether these are all finite. A value that propagates into another needs no test."""
        graph, x = self._b.graph, self._layout.x
        wanted, covered, tested = {value.node for value in values}, set(), []
        for index in reversed(graph.needed(wanted)):
            operation, *operands = graph.nodes[index]
            is_state = operation == "load" and x.start <= operands[0] < x.stop
            if index in wanted and index not in covered and not is_state:
                tested.append(Term(graph, index))
            if operation in PROPAGATING and (index in wanted or index in covered):
                covered.update(operands)
        return self._b.finite(tested[::-1])
