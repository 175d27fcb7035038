"""The Python engine: it calls the blocks' methods on the memory of a run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from loopwright.compose.block import Block
from loopwright.compose.engine import delays
from loopwright.compose.engine.layout import T_MID, Layout, T
from loopwright.compose.engine.solvers import Vector
from loopwright.compose.equations import Values, Wiring


class BlockFault(Exception):
    """A block raised, or gave a value that cannot be used. The arguments are its path and why."""


class Schedule:
    """The output calls that each kind of method needs between ticks."""

    def __init__(self, layout: Layout) -> None:
        equations = layout.equations
        self.before = {
            method: equations.needed_for(source for w in wirings for source in w.sources)
            for method, wirings in equations.methods.items()
        }
        self.before["delays"] = equations.needed_for(map(layout.delay_source, layout.delays))
        self.states = [(name, *self._place(layout, name)) for name in equations.states]

    @staticmethod
    def _place(layout: Layout, name: str) -> tuple[Any, Any]:
        start, shape = layout.slots[name]
        offset = start - layout.x.start
        where = slice(offset, layout.where(name).stop - layout.x.start) if shape else offset
        return where, shape if len(shape) > 1 else None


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
        self.strict = False

    def load(self) -> None:
        """Read the memory, after anything else has changed it."""
        read, memory = self.layout.read, self.memory
        self.values = {name: read(memory, name) for name in self.layout.between_ticks}
        self.values.update(self.resources)

    def settle(self, t: float, t_mid: float, step: int | None, preview: bool = False) -> Values:
        """Every output at an instant. Blocks tick if they are due at `step`.

        A preview leaves the memory alone.
        """
        self.load()
        self._move_to(t, t_mid, self.memory[self.layout.x])
        for wiring in self.equations.outputs:
            path = wiring.call.path
            period = self.periods.get(path)
            if period is None:
                self._evaluate([wiring])
            elif step is not None and step % period == 0:
                if self.layout.model.nodes[path].opaque:
                    self._tick_once(wiring, preview)
                else:
                    self._evaluate([wiring])
                if not preview:
                    for target in wiring.targets:
                        self.layout.write(self.memory, target, self.values[target])
        return self.values

    def check_outputs(self) -> None:
        values = [self.values[t] for wiring in self.equations.outputs for t in wiring.targets]
        if values and not np.isfinite(np.concatenate(values, axis=None)).all():
            for wiring in self.equations.outputs:
                check_finite(wiring, [self.values[target] for target in wiring.targets])

    def check_requirements(self, step: int) -> None:
        for wiring in self._due("require", step):
            if not self.invoke(wiring)[0]:
                raise BlockFault(wiring.call.path, self.blocks[wiring.call.path].violation())

    def update(self, step: int) -> None:
        """Advance the sampled states that are due, all from the same values."""
        self._keep_delayed(end=False)
        results = [(wiring, self.invoke(wiring)) for wiring in self._due("update", step)]
        for wiring, values in results:
            check_finite(wiring, values)
            self._store(wiring, values)

    def rates(self, t: float, t_mid: float, x: Vector) -> Vector:
        return self._gather("derivative", t, t_mid, x, x.size)

    def guards(self, t: float, t_mid: float, x: Vector) -> Vector:
        where = self.layout.guards
        return self._gather("guard", t, t_mid, x, where.stop - where.start)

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

    def finish_step(self, t: float, t_mid: float, x: Vector) -> None:
        """Keep the state that a step ended in, once constrained, and the delayed inputs."""
        self.memory[self.layout.x] = x
        if constraints := self.equations.of("constrain"):
            self._move_to(t, t_mid, x)
            self._evaluate(self.schedule.before["constrain"])
            for wiring, values in [(wiring, self.invoke(wiring)) for wiring in constraints]:
                self._store(wiring, values)
        if self.layout.delays:
            self._move_to(t, t_mid, self.memory[self.layout.x])
            self._evaluate(self.schedule.before["delays"])
            self._keep_delayed(end=True)

    def invoke(self, wiring: Wiring) -> list[Any]:
        results = guarded(wiring, self.blocks, [self.values[s] for s in wiring.sources])
        if self.strict:
            check_finite(wiring, results)
        return results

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

    def _gather(self, method: str, t: float, t_mid: float, x: Vector, size: int) -> Vector:
        self._move_to(t, t_mid, x)
        self._evaluate(self.schedule.before[method])
        gathered = np.empty(size)
        start = 0
        for wiring in self.equations.methods[method]:
            for value in self.invoke(wiring):
                gathered[start : start + value.size] = value if value.ndim < 2 else value.ravel()
                start += value.size
        return gathered

    def _move_to(self, t: float, t_mid: float, x: Vector) -> None:
        values, memory = self.values, self.memory
        memory[T], memory[T_MID] = t, t_mid
        values["t"], values["t_mid"] = memory[T], memory[T_MID]
        for name, where, shape in self.schedule.states:
            values[name] = x[where] if shape is None else x[where].reshape(shape)
        for name in self.layout.delays:
            values[name] = delays.delayed(self.layout, memory, name, lambda i: memory[int(i)])

    def _evaluate(self, wirings: Iterable[Wiring]) -> None:
        values = self.values
        for wiring in wirings:
            results = self.invoke(wiring)
            if len(results) == 1:
                values[wiring.targets[0]] = results[0]
            else:
                values.update(zip(wiring.targets, results, strict=True))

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


def guarded(wiring: Wiring, blocks: Mapping[str, Block], arguments: list[Any]) -> list[Any]:
    """Call a block's method, and put its name on whatever it raises."""
    call = wiring.call
    try:
        return wiring.apply(blocks[call.path], arguments)
    except Exception as error:
        raise BlockFault(
            call.path, f"`{call.method}` raised {type(error).__name__}: {error}"
        ) from error


def check_finite(wiring: Wiring, results: list[Any]) -> None:
    call = wiring.call
    for name, value in zip(call.gives, results, strict=True):
        if not np.isfinite(value).all():
            raise BlockFault(call.path, not_finite(f"`{call.method}` gave", name, value))


def not_finite(action: str, name: str, value: Any) -> str:
    if np.isnan(value).any():
        return f"{action} NaN for {name}. Look for 0/0, or a root or logarithm of a negative"
    return (
        f"{action} an infinite value for {name}. Look for a division by zero or an unstable "
        'loop; a stiff plant needs a smaller dt or solver="implicit"'
    )
