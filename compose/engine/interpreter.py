"""The Python engine: it calls the blocks' methods on the memory of a run."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from loopwright.compose.block import Block
from loopwright.compose.engine import delays
from loopwright.compose.engine.calls import BlockFault, Bound, bind, check_finite, guarded
from loopwright.compose.engine.layout import T_MID, Layout, T
from loopwright.compose.engine.solvers import Vector
from loopwright.compose.equations import Values, Wiring


class Schedule:
    """The output calls that each kind of method needs between ticks, and where values live."""

    def __init__(self, layout: Layout) -> None:
        equations = layout.equations
        self.before = {
            method: equations.needed_for(source for w in wirings for source in w.sources)
            for method, wirings in equations.methods.items()
        }
        self.before["delays"] = equations.needed_for(map(layout.delay_source, layout.delays))
        self.states = [self.place(layout, name, layout.x.start) for name in equations.states]
        stored = set(layout.between_ticks) - set(equations.states)
        self.stored = [self.place(layout, name, 0) for name in stored]
        outputs = [target for wiring in equations.outputs for target in wiring.targets]
        self.scalars = [name for name in outputs if not layout.model.types[name].shape]
        self.arrays = [name for name in outputs if layout.model.types[name].shape]

    @staticmethod
    def place(layout: Layout, name: str, origin: int) -> tuple[str, Any, Any]:
        """The name, its index or slice counted from `origin`, and its shape if it is a matrix."""
        start, shape = layout.slots[name]
        offset = start - origin
        where = slice(offset, offset + math.prod(shape)) if shape else offset
        return name, where, shape if len(shape) > 1 else None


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
        previewed: dict[Wiring, list[Any]],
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
        self._bound: dict[Wiring, Bound] = {}
        self._gatherers: dict[str, tuple[Vector, list[Bound], list[Bound]]] = {}

    def load(self) -> None:
        """Read the memory, after anything else has changed it."""
        values, memory = self.values, self.memory
        for name, where, shape in self.schedule.stored:
            values[name] = memory[where] if shape is None else memory[where].reshape(shape)
        values.update(self.resources)

    def settle(self, t: float, t_mid: float, step: int | None, preview: bool = False) -> Values:
        """Every output at an instant. Blocks tick if they are due at `step`.

        A preview leaves the memory alone.
        """
        self.load()
        self._move_to(t, t_mid, self.memory[self.layout.x])
        for wiring, period, call in self._outputs:
            if period is None:
                call()
            elif step is not None and step % period == 0:
                if self.layout.model.nodes[wiring.call.path].opaque:
                    self._tick_once(wiring, preview)
                else:
                    call()
                if not preview:
                    for target in wiring.targets:
                        self.layout.write(self.memory, target, self.values[target])
        return self.values

    def check_outputs(self) -> None:
        values, schedule = self.values, self.schedule
        total = sum(map(values.__getitem__, schedule.scalars))
        if schedule.arrays:
            joined = np.concatenate([values[name] for name in schedule.arrays], axis=None)
            total += joined.dot(joined)
        if not math.isfinite(total):
            for wiring in self.equations.outputs:
                check_finite(wiring, [values[target] for target in wiring.targets])

    def check_requirements(self, step: int) -> None:
        for wiring in self._due("require", step):
            if not self.invoke(wiring)[0]:
                raise BlockFault(wiring.call.path, self.blocks[wiring.call.path].violation())

    def update(self, step: int) -> bool:
        """Advance the sampled states that are due, all from the same values. False if none is."""
        self._keep_delayed(end=False)
        results = [(wiring, self.invoke(wiring)) for wiring in self._due("update", step)]
        for wiring, values in results:
            check_finite(wiring, values)
            self._store(wiring, values)
        return bool(results)

    def rates(self, t: float, t_mid: float, x: Vector) -> Vector:
        self._move_to(t, t_mid, x)
        return self._gather("derivative")

    def settled_rates(self) -> Vector:
        """The rates from the outputs that `settle` gave, if nothing has changed since."""
        return self._gather("derivative", settled=True)

    def guards(self, t: float, t_mid: float, x: Vector) -> Vector:
        self._move_to(t, t_mid, x)
        return self._gather("guard")

    def reset(self, t: float, t_mid: float, x: Vector, fired: Any) -> Vector:
        """Apply the resets of the blocks whose guards fired, and give the new continuous state."""
        self._move_to(t, t_mid, x)
        self._evaluate(self.schedule.before.get("reset", ()))
        self.memory[self.layout.x] = x
        mask = np.zeros(self.layout.guards.stop)
        mask[self.layout.guards] = fired
        results = []
        for wiring in self.equations.of("reset"):
            own = self.layout.read(mask, f"{wiring.call.path}.guard")
            if own.any():
                self.values[f"{wiring.call.path}.fired"] = own
                results.append((wiring, [value.copy() for value in self.invoke(wiring)]))
        for wiring, values in results:
            check_finite(wiring, values)
            self._store(wiring, values)
        return self.memory[self.layout.x].copy()

    def keep(self, t: float, t_mid: float, x: Vector) -> None:
        """Keep the state that a sub-step ended in, once constrained."""
        self.memory[self.layout.x] = x
        if constraints := self.equations.of("constrain"):
            self._move_to(t, t_mid, x)
            self._evaluate(self.schedule.before["constrain"])
            for wiring, values in [(wiring, self.invoke(wiring)) for wiring in constraints]:
                self._store(wiring, values)

    def finish_step(self, t: float, t_mid: float) -> None:
        """Keep the delayed inputs as they are at the end of a step."""
        if self.layout.delays:
            self._move_to(t, t_mid, self.memory[self.layout.x])
            self._evaluate(self.schedule.before["delays"])
            self._keep_delayed(end=True)

    def invoke(self, wiring: Wiring) -> list[Any]:
        return guarded(wiring, self.blocks, [self.values[s] for s in wiring.sources])

    def find_fault(self, t: float, t_mid: float, x: Vector) -> Vector:
        """`rates`, raising at the first call that gives a value which is not finite."""
        self._move_to(t, t_mid, x)
        for wiring in self.schedule.before["derivative"]:
            self._evaluate([wiring])
            check_finite(wiring, [self.values[target] for target in wiring.targets])
        for wiring in self.equations.of("derivative"):
            check_finite(wiring, self.invoke(wiring))
        return self.settled_rates()

    @cached_property
    def _outputs(self) -> list[tuple[Wiring, int | None, Bound]]:
        return [(w, self.periods.get(w.call.path), self._call(w)) for w in self.equations.outputs]

    def _call(self, wiring: Wiring) -> Bound:
        if wiring not in self._bound:
            values = self.values
            self._bound[wiring] = bind(wiring, self.blocks, values, values, wiring.targets)
        return self._bound[wiring]

    def _tick_once(self, wiring: Wiring, preview: bool) -> None:
        """Call a method that has side effects once a tick, however often it is previewed."""
        inputs = self.layout.model.nodes[wiring.call.path].inputs
        if preview and not inputs.keys().isdisjoint(wiring.call.reads):
            return  # its inputs may still change before the tick
        results = self.previewed.pop(wiring, None) or self.invoke(wiring)
        if preview:
            self.previewed[wiring] = results
        self.values.update(zip(wiring.targets, results, strict=True))

    def _due(self, method: str, step: int) -> list[Wiring]:
        wirings = self.equations.of(method)
        return [w for w in wirings if step % self.periods.get(w.call.path, 1) == 0]

    def _gather(self, method: str, settled: bool = False) -> Vector:
        """The results of every block's `derivative` or `guard`, as one vector."""
        gathered, outputs, calls = self._gatherers.get(method) or self._gatherer(method)
        if not settled:
            for call in outputs:
                call()
        for call in calls:
            call()
        return gathered.copy()

    def _gatherer(self, method: str) -> tuple[Vector, list[Bound], list[Bound]]:
        region = self.layout.guards if method == "guard" else self.layout.x
        gathered = np.empty(region.stop - region.start)
        calls = []
        for wiring in self.equations.of(method):
            places = [Schedule.place(self.layout, name, region.start) for name in wiring.targets]
            keys = [w if shape is None else np.r_[w].reshape(shape) for _, w, shape in places]
            calls.append(bind(wiring, self.blocks, self.values, gathered, keys))
        outputs = [self._call(wiring) for wiring in self.schedule.before.get(method, ())]
        self._gatherers[method] = gathered, outputs, calls
        return gathered, outputs, calls

    def _move_to(self, t: float, t_mid: float, x: Vector) -> None:
        values, memory = self.values, self.memory
        memory[T], memory[T_MID] = t, t_mid
        values["t"], values["t_mid"] = memory[T], memory[T_MID]
        for name, where, shape in self.schedule.states:
            values[name] = x[where] if shape is None else x[where].reshape(shape)
        for name in self.layout.delays:
            values[name] = delays.delayed(self.layout, memory, name, lambda i: memory[int(i)])

    def _evaluate(self, wirings: Iterable[Wiring]) -> None:
        for wiring in wirings:
            self._call(wiring)()

    def _store(self, wiring: Wiring, results: list[Any]) -> None:
        for target, value in zip(wiring.targets, results, strict=True):
            self.layout.write(self.memory, target, value)
            self.values[target] = self.layout.read(self.memory, target)

    def _keep_delayed(self, end: bool) -> None:
        for name in self.layout.delays:
            start = int(delays.entry_now(self.layout, self.memory, name, end))
            shape = self.layout.model.types[name].shape
            value = np.broadcast_to(self.values[self.layout.delay_source(name)], shape).ravel()
            self.memory[start : start + value.size] = value
