"""The Python engine: it calls the blocks' methods on the memory of a run."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.ports import Signal
from loopwright.compose.interpreter.routines import Routine
from loopwright.compose.interpreter.solvers import Rates
from loopwright.compose.model.equations import BoundCall, BoundLoop, Step, Values
from loopwright.compose.model.node import DELAYED
from loopwright.compose.runtime import delays
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import ModelCache
from loopwright.compose.runtime.faults import BlockFault, check_finite, guarded
from loopwright.compose.runtime.layout import Layout
from loopwright.compose.runtime.loops import run_loop
from loopwright.compose.support.arrays import Array, Indices, Mask

# The most solutions of algebraic loops that are kept within a step, which bounds their memory.
MAX_SOLUTIONS = 1000


class Schedule:
    """What all runs of a model share: its routines, each written when it is first needed."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._routines: dict[str, Routine] = {}
        self.stored = [*set(layout.between_ticks) - set(layout.equations.states)]
        # Those that need Newton's method, and whose results follow from their arguments alone.
        nodes = layout.model.nodes
        effectful = {path for path, node in nodes.items() if node.opaque or node.effect}
        self.reusable_loops = {
            loop
            for loop in layout.guesses
            if loop.tears and effectful.isdisjoint(member.call.path for member in loop.members)
        }

    @staticmethod
    def of(cache: ModelCache) -> Schedule:
        if cache.schedule is None:
            cache.schedule = Schedule(cache.layout)
        return cache.schedule

    def before(self, method: str) -> list[Step]:
        """The output calls that a kind of method, or the "delays", need between ticks."""
        layout, equations = self._layout, self._layout.equations
        if method == "delays":
            return equations.needed_for(map(layout.delay_source, layout.delays))
        return equations.needed_for(s for bound in equations.of(method) for s in bound.sources)

    def routine(self, name: str) -> Routine:
        """The routine of this name.

        "instant" gives every output, "settled" the rates from those, and "states" only unpacks the
        states. A kind of method, or "delays", runs the outputs that `before` lists. For
        "derivative" and "guard" it then gathers their results.
        """
        if name not in self._routines:
            layout, equations = self._layout, self._layout.equations
            if name == "instant":
                routine = Routine(layout, equations.steps)
            elif name == "settled":
                routine = Routine(layout, [], equations.of("derivative"), settled=True)
            else:
                gathered = equations.of(name) if name in ("derivative", "guard") else []
                routine = Routine(layout, self.before(name), gathered)
            self._routines[name] = routine
        return self._routines[name]


class Interpreter:
    """Evaluates instants and rates. It also explains what stopped the compiled engine."""

    def __init__(
        self,
        layout: Layout,
        schedule: Schedule,
        memory: Array,
        blocks: Mapping[str, Block],
        clock: Clock,
        resources: Mapping[str, object],
        previewed: dict[BoundCall, list[Signal]],
    ) -> None:
        self.layout = layout
        self.equations = layout.equations
        self.schedule = schedule
        self.memory = memory
        self.blocks = blocks
        self.clock = clock
        self._numbers = delays.on_numbers(memory)
        self.resources = resources
        self.previewed = previewed
        self.values: Values = {}
        self._output_sum = 0.0
        self._routines: dict[str, Callable[..., Any]] = {}
        self._solutions: dict[tuple[BoundLoop, bytes], list[Signal]] = {}

    def blocks_changed(self) -> None:
        self._routines.clear()
        self._solutions.clear()

    def load(self) -> None:
        """Read the memory, after anything else has changed it."""
        for name in self.schedule.stored:
            self.values[name] = self.layout.read(self.memory, name)
        self.values.update(self.resources)

    def settle(self, t: float, t_mid: float, step: int | None, preview: bool = False) -> Values:
        """Every output at an instant. Blocks tick if they are due at `step`.

        A preview leaves the memory alone.
        """
        # A global that the user's code reads may have changed since the last instant.
        self._solutions.clear()
        tick = partial(self._tick, step, preview) if self.clock.periods else None
        self._output_sum = self._routine("instant")(t, t_mid, self.memory[self.layout.x], tick)
        if step is not None and not preview:
            self._keep_guesses()
        return self.values

    def _keep_guesses(self) -> None:
        """Newton's method will start each algebraic loop from its solution at this instant."""
        for loop, where in self.layout.guesses.items():
            if loop.tears:
                self.memory[where] = np.concatenate([np.ravel(self.values[n]) for n in loop.tears])

    def check_outputs(self) -> None:
        if not math.isfinite(self._output_sum):
            for step in self.equations.steps:
                check_finite(step, [self.values[target] for target in step.targets])

    def check_requirements(self, step: int) -> str | None:
        """Raise if a requirement fails. Gives the block that ends the run here, if any does."""
        ending = None
        for bound in self._due("require", step):
            if not self.invoke(bound)[0]:
                path = bound.call.path
                if not self.blocks[path].ends_run:
                    raise BlockFault(path, self.blocks[path].violation())
                ending = ending or path
        return ending

    def update(self, step: int) -> bool:
        """Advance the sampled states that are due, all from the same values. False if none is."""
        self._keep_delayed(step, end=False)
        if due := self._due("update", step):
            for bound, values in [(bound, self.invoke(bound)) for bound in due]:
                check_finite(bound, values)
                self._store(bound, values)
        return bool(due)

    def rates(self) -> Rates:
        """The derivative as a function, until the blocks change."""
        return self._routine("derivative")

    def settled_rates(self) -> Array:
        """The rates from the outputs that `settle` gave, if nothing has changed since."""
        return self._routine("settled")(None, None, None)

    def guards(self, t: float, t_mid: float, x: Array, strict: bool = True) -> Array:
        """The guards. Unless `strict`, the point may lie outside the blocks' domains."""
        try:
            guards = self._routine("guard")(t, t_mid, x)
        except BlockFault:
            if strict:
                raise
            return np.full(self.layout.guards.stop - self.layout.guards.start, np.nan)
        if strict and np.isnan(guards).any():
            self._find_fault("guard", t, t_mid, x)
        return guards

    def reset(
        self, t: float, t_mid: float, x: Array, elements: Indices | Mask
    ) -> tuple[Array, Array]:
        """The continuous and the sampled states after these elements of the guards fire."""
        layout = self.layout
        self._routine("reset")(t, t_mid, x)
        new = np.zeros(layout.guards.stop)
        new[layout.x], new[layout.z], new[layout.guards][elements] = x, self.memory[layout.z], 1.0
        for bound in self.equations.of("reset"):
            if (own := layout.read(new, f"{bound.call.path}.guard")).any():
                self.values[f"{bound.call.path}.fired"] = own
                self._apply(bound, new)
        return new[layout.x], new[layout.z]

    def constrained(self, t: float, t_mid: float, x: Array) -> Array:
        """The state to keep at a jump, an event or the end of a step."""
        if not (constraints := self.equations.of("constrain")):
            return x
        self._routine("constrain")(t, t_mid, x)
        new = np.empty(self.layout.x.stop)
        new[self.layout.x] = x
        for bound in constraints:
            self._apply(bound, new)
        return new[self.layout.x]

    def finish_step(self, step: int, t: float, t_mid: float) -> None:
        """Keep the delayed inputs as they are at the end of a step."""
        if self.layout.delays:
            self._routine("delays")(t, t_mid, self.memory[self.layout.x])
            self._keep_delayed(step, end=True)

    def invoke(self, step: Step) -> list[Signal]:
        values = self.values
        arguments = [values[source] for source in step.sources]
        if isinstance(step, BoundLoop) or step.call.method == DELAYED:
            return self._work_out(step, values["t"], values["t_mid"], arguments)
        return guarded(step, self.blocks, arguments)

    def find_fault(self, t: float, t_mid: float, x: Array) -> Array:
        """The rates, raising at the first call that gives a value which is not finite."""
        self._find_fault("derivative", t, t_mid, x)
        return self.settled_rates()

    def _find_fault(self, method: str, t: float, t_mid: float, x: Array) -> None:
        self._routine("states")(t, t_mid, x)
        for bound in self.schedule.before(method):
            check_finite(bound, results := self.invoke(bound))
            self.values.update(zip(bound.targets, results, strict=True))
        for bound in self.equations.of(method):
            results = self.invoke(bound)
            # An infinite guard only says that its event is far off.
            if method != "guard" or np.isnan(results[0]).any():
                check_finite(bound, results)

    def _routine(self, name: str) -> Callable[..., Any]:
        if name not in self._routines:
            routine = self.schedule.routine(name)
            self._routines[name] = routine.bind(self.blocks, self.values, self._work_out)
        return self._routines[name]

    def _work_out(
        self, step: Step, t: float, t_mid: float, arguments: list[Signal]
    ) -> list[Signal]:
        """The engine's own steps: solving a loop between ticks, or reading a delay."""
        if isinstance(step, BoundLoop):
            return self._solve_between_ticks(step, arguments)
        layout, numbers, (name,) = self.layout, self._numbers, step.targets
        lag = np.ravel(arguments[0]).item() if arguments else delays.time_of(numbers, layout, name)
        if not delays.allows(numbers, layout, name, lag):
            longest = delays.time_of(numbers, layout, name)
            raise BlockFault(
                step.call.path,
                f"its delay is {lag:g}, and must be from one step ({self.clock.dt:g}) to its "
                f"longest time ({longest:g}). Limit {step.sources[0]}, or change dt or `longest`",
            )
        past = delays.delayed(numbers, layout, name, float(t), float(t_mid), lag)
        return [np.reshape(past, step.shapes[0])[()]]

    def _solve_between_ticks(self, loop: BoundLoop, arguments: list[Signal]) -> list[Signal]:
        """An algebraic loop's signals. Recent solutions are reused.

        An implicit stage moves one state at a time for its Jacobian, and an event's search repeats
        its start, so most calls repeat the arguments of a recent one.
        """
        guess = self.memory[self.layout.guesses[loop]]
        if loop not in self.schedule.reusable_loops:
            return run_loop(loop, self.blocks, arguments, guess, lambda path: False)
        key = loop, b"".join([np.asarray(value, float).tobytes() for value in (guess, *arguments)])
        if key not in self._solutions:
            if len(self._solutions) >= MAX_SOLUTIONS:
                self._solutions.clear()
            results = run_loop(loop, self.blocks, arguments, guess, lambda path: False)
            self._solutions[key] = [value.copy() for value in results]
        return self._solutions[key]

    def _tick(self, step: int | None, preview: bool, bound: Step) -> None:
        def due(path: str) -> bool:
            return step is not None and step % self.clock.periods[path] == 0

        if isinstance(bound, BoundLoop):
            arguments, guess = [self.values[s] for s in bound.sources], self.layout.guesses[bound]
            results = run_loop(bound, self.blocks, arguments, self.memory[guess], due)
            self.values.update(zip(bound.targets, results, strict=True))
        elif not due(bound.call.path):
            return
        elif (node := self.layout.model.nodes[bound.call.path]).opaque or node.keeps_state:
            self._tick_once(bound, preview)
        else:
            self.values.update(zip(bound.targets, self.invoke(bound), strict=True))
        if not preview:
            for target in bound.held if isinstance(bound, BoundLoop) else bound.targets:
                self.layout.write(self.memory, target, self.values[target])

    def _tick_once(self, bound: BoundCall, preview: bool) -> None:
        """Call a method that has side effects once a tick, however often it is previewed."""
        inputs = self.layout.model.nodes[bound.call.path].inputs
        if preview and not inputs.keys().isdisjoint(bound.call.reads):
            return  # its inputs may still change before the tick
        results = self.previewed.pop(bound, None) or self.invoke(bound)
        if preview:
            self.previewed[bound] = results
        self.values.update(zip(bound.targets, results, strict=True))

    def _due(self, method: str, step: int) -> list[BoundCall]:
        calls = self.equations.of(method)
        return [bound for bound in calls if step % self.clock.period(bound.call.path) == 0]

    def _store(self, bound: BoundCall, results: list[Signal]) -> None:
        for target, value in zip(bound.targets, results, strict=True):
            self.layout.write(self.memory, target, value)
            self.values[target] = self.layout.read(self.memory, target)

    def _apply(self, bound: BoundCall, memory: Array) -> None:
        check_finite(bound, results := self.invoke(bound))
        for target, value in zip(bound.targets, results, strict=True):
            self.layout.write(memory, target, value)

    def _keep_delayed(self, step: int, end: bool) -> None:
        for name in self.layout.delays:
            start = int(delays.entry(self._numbers, self.layout, name, step, end))
            shape = self.layout.model.types[name].shape
            value = np.broadcast_to(self.values[self.layout.delay_source(name)], shape).ravel()
            self.memory[start : start + value.size] = value
