"""The Python engine: it calls the blocks' methods on the memory of a run."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.interpreter.routines import Routine
from loopwright.compose.model.equations import BoundCall, Values
from loopwright.compose.runtime import delays
from loopwright.compose.runtime.config import ModelCache
from loopwright.compose.runtime.faults import BlockFault, check_finite, guarded
from loopwright.compose.runtime.layout import T_MID, Layout, T
from loopwright.compose.runtime.solvers import Rates, Vector


class Schedule:
    """What all runs of a model share: its routines, each written when it is first needed."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._routines: dict[str, Routine] = {}
        self.stored = [*set(layout.between_ticks) - set(layout.equations.states)]

    @staticmethod
    def of(cache: ModelCache) -> Schedule:
        if cache.schedule is None:
            cache.schedule = Schedule(cache.layout)
        return cache.schedule

    def before(self, method: str) -> list[BoundCall]:
        """The output calls that a kind of method, or the "delays", need between ticks."""
        layout, equations = self._layout, self._layout.equations
        if method == "delays":
            return equations.needed_for(map(layout.delay_source, layout.delays))
        return equations.needed_for(name for w in equations.of(method) for name in w.sources)

    def routine(self, name: str) -> Routine:
        """For an "instant", the "settled" rates, what `before` takes, or only the "states"."""
        if name not in self._routines:
            layout, equations = self._layout, self._layout.equations
            if name == "instant":
                routine = Routine(layout, equations.outputs)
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
        memory: Vector,
        blocks: Mapping[str, Block],
        periods: Mapping[str, int],
        resources: Mapping[str, Any],
        previewed: dict[BoundCall, list[Any]],
    ) -> None:
        self.layout = layout
        self.equations = layout.equations
        self.schedule = schedule
        self.memory = memory
        self.blocks = blocks
        self.periods = periods
        self.resources = resources
        self.previewed = previewed
        self.values: Values = {}
        self._output_sum = 0.0
        self._routines: dict[str, Callable[..., Any]] = {}

    def blocks_changed(self) -> None:
        self._routines.clear()

    def load(self) -> None:
        """Read the memory, after anything else has changed it."""
        for name in self.schedule.stored:
            self.values[name] = self.layout.read(self.memory, name)
        self.values.update(self.resources)

    def settle(self, t: float, t_mid: float, step: int | None, preview: bool = False) -> Values:
        """Every output at an instant. Blocks tick if they are due at `step`.

        A preview leaves the memory alone.
        """
        tick = partial(self._tick, step, preview) if self.periods else None
        self._output_sum = self._run("instant", t, t_mid, self.memory[self.layout.x], tick)
        return self.values

    def check_outputs(self) -> None:
        if not math.isfinite(self._output_sum):
            for bound in self.equations.outputs:
                check_finite(bound, [self.values[target] for target in bound.targets])

    def check_requirements(self, step: int) -> None:
        for bound in self._due("require", step):
            if not self.invoke(bound)[0]:
                raise BlockFault(bound.call.path, self.blocks[bound.call.path].violation())

    def update(self, step: int) -> bool:
        """Advance the sampled states that are due, all from the same values. False if none is."""
        self._keep_delayed(end=False)
        if due := self._due("update", step):
            for bound, values in [(bound, self.invoke(bound)) for bound in due]:
                check_finite(bound, values)
                self._store(bound, values)
        return bool(due)

    def rates(self) -> Rates:
        """The derivative as a function, until the blocks change."""
        if self.layout.delays:
            return partial(self._run, "derivative")
        return self._routine("derivative")

    def settled_rates(self) -> Vector:
        """The rates from the outputs that `settle` gave, if nothing has changed since."""
        return self._routine("settled")(None, None, None)

    def guards(self, t: float, t_mid: float, x: Vector) -> Vector:
        guards = self._run("guard", t, t_mid, x)
        if np.isnan(guards).any():
            self._find_fault("guard", t, t_mid, x)
        return guards

    def reset(self, t: float, t_mid: float, x: Vector, fired: Any) -> Vector:
        """Apply the resets of the blocks whose guards fired, and give the new continuous state."""
        self._run("reset", t, t_mid, x)
        self.memory[self.layout.x] = x
        mask = np.zeros(self.layout.guards.stop)
        mask[self.layout.guards] = fired
        results = []
        for bound in self.equations.of("reset"):
            own = self.layout.read(mask, f"{bound.call.path}.guard")
            if own.any():
                self.values[f"{bound.call.path}.fired"] = own
                results.append((bound, self.invoke(bound)))
        for bound, values in results:
            check_finite(bound, values)
            self._store(bound, values)
        return self.memory[self.layout.x].copy()

    def keep(self, t: float, t_mid: float, x: Vector) -> None:
        """Keep the state at a jump, an event or the end of a step, once constrained."""
        self.memory[self.layout.x] = x
        if constraints := self.equations.of("constrain"):
            self._run("constrain", t, t_mid, x)
            for bound, values in [(bound, self.invoke(bound)) for bound in constraints]:
                check_finite(bound, values)
                self._store(bound, values)

    def finish_step(self, t: float, t_mid: float) -> None:
        """Keep the delayed inputs as they are at the end of a step."""
        if self.layout.delays:
            self._run("delays", t, t_mid, self.memory[self.layout.x])
            self._keep_delayed(end=True)

    def invoke(self, bound: BoundCall) -> list[Any]:
        return guarded(bound, self.blocks, [self.values[s] for s in bound.sources])

    def find_fault(self, t: float, t_mid: float, x: Vector) -> Vector:
        """The rates, raising at the first call that gives a value which is not finite."""
        self._find_fault("derivative", t, t_mid, x)
        return self.settled_rates()

    def _find_fault(self, method: str, t: float, t_mid: float, x: Vector) -> None:
        self._run("states", t, t_mid, x)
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
            self._routines[name] = self.schedule.routine(name).bind(self.blocks, self.values)
        return self._routines[name]

    def _run(self, name: str, t: float, t_mid: float, x: Vector, tick: Any = None) -> Any:
        if self.layout.delays:
            memory = self.memory
            memory[T], memory[T_MID] = t, t_mid
            for delay in self.layout.delays:
                past = delays.delayed(self.layout, memory, delay, lambda i: memory[int(i)])
                self.values[delay] = past
        return (self._routines.get(name) or self._routine(name))(t, t_mid, x, tick)

    def _tick(self, step: int | None, preview: bool, bound: BoundCall) -> None:
        path = bound.call.path
        if step is None or step % self.periods[path]:
            return
        if self.layout.model.nodes[path].opaque:
            self._tick_once(bound, preview)
        else:
            self.values.update(zip(bound.targets, self.invoke(bound), strict=True))
        if not preview:
            for target in bound.targets:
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
        bound_calls = self.equations.of(method)
        return [w for w in bound_calls if step % self.periods.get(w.call.path, 1) == 0]

    def _store(self, bound: BoundCall, results: list[Any]) -> None:
        for target, value in zip(bound.targets, results, strict=True):
            self.layout.write(self.memory, target, value)
            self.values[target] = self.layout.read(self.memory, target)

    def _keep_delayed(self, end: bool) -> None:
        for name in self.layout.delays:
            start = int(delays.entry_now(self.layout, self.memory, name, end))
            shape = self.layout.model.types[name].shape
            value = np.broadcast_to(self.values[self.layout.delay_source(name)], shape).ravel()
            self.memory[start : start + value.size] = value
