"""A block as it runs beside an `Enable` or a `Trigger`.

A wrapper has one more input, and its methods call those of the block. `params` names stay the same.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from loopwright.compose import Block, Input, Output, SampledState, Signal, SignalType, State
from loopwright.compose.core.parameters import Wrapper
from loopwright.compose.core.protocol import has_jumps, period_of, polls, type_name
from loopwright.compose.model.node import field_value

Values = dict[str, Signal]


def _passed_on(name: str) -> Any:
    """An attribute of `Block` that a wrapper takes from its block."""
    return property(lambda self: getattr(self._lw_inner, name))


class Governed(Wrapper, Block):
    """What the two wrappers share. `_port` names the added input."""

    _lw_inner: Any
    _port: str

    traceable = _passed_on("traceable")
    ends_run = _passed_on("ends_run")
    fires_at_start = _passed_on("fires_at_start")
    _lw_inserted = _passed_on("_lw_inserted")
    _lw_time_stamps = _passed_on("_lw_time_stamps")

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "_lw_")):
            raise AttributeError(name)
        member = getattr(self._lw_inner, name)
        is_output = name.startswith("output_") and callable(member)
        return functools.partial(self._outputs, name) if is_output else member

    def declare(self) -> dict[str, Any]:
        return self._lw_inner.declare() | {self._port: Input(())}

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        if type(self._lw_inner).specialize is Block.specialize:
            return self
        own = {name: kind for name, kind in inputs.items() if name != self._port}
        return dataclasses.replace(self, _lw_inner=self._lw_inner.specialize(own))

    def jumps(self, t_end: float) -> Iterable[float]:
        return self._lw_inner.jumps(t_end) if has_jumps(self) else ()

    def violation(self) -> str:
        return self._lw_inner.violation()

    def caption(self) -> str:
        return type_name(self)

    def _lw_doubt(self) -> str | None:
        return self._lw_inner._lw_doubt()

    def output(self, *values: Signal) -> Signal:
        return self._outputs("output", *values)

    def _outputs(self, method: str, *values: Signal) -> Signal:
        raise NotImplementedError

    def _has(self, method: str) -> bool:
        return callable(getattr(self._lw_inner, method, None))

    def _names(self, *kinds: type) -> list[str]:
        declared = self._lw_inner.declare().items()
        return [name for kind in kinds for name, item in declared if isinstance(item, kind)]

    def _inner_reads(self, method: str) -> tuple[str, ...]:
        return self._lw_inner._lw_arguments(method) if self._has(method) else ()

    def _given(self, method: str, values: tuple[Signal, ...]) -> Values:
        return dict(zip(self.reads(method), values, strict=True))

    def _call(self, method: str, given: Values) -> Signal:
        return getattr(self._lw_inner, method)(*(given[name] for name in self._inner_reads(method)))

    def _next(self, method: str, given: Values, names: list[str]) -> Values:
        """What a method gives for each of these states, in the state's own shape."""
        values = self._call(method, given)
        parts = zip(names, values if len(names) > 1 else [values], strict=True)
        return {name: _like(value, given[name]) for name, value in parts}


class Enabled(Governed):
    """Stands still while its added input is 0. If it `_resets`, it then starts afresh."""

    _resets: bool
    _guard_size: int = 0

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        special: Any = super().specialize(inputs)
        if special._restarts and special._has("guard"):
            return dataclasses.replace(special, _guard_size=_guard_size(special._lw_inner, inputs))
        return special

    def reads(self, method: str) -> tuple[str, ...]:
        states = self._names(State, SampledState)
        more: list[str] = [] if method.startswith("output") else states
        if method == "reset":
            more = [*states, "t", "fired", *self._inner_reads("guard")]
        return tuple(dict.fromkeys([self._port, *self._inner_reads(method), *more]))

    def _outputs(self, method: str, *values: Signal) -> Signal:
        returned = self._call(method, self._given(method, values))
        shared = [n for n in self._names(Output) if not self._has(f"output_{n}")]
        several = method == "output" and len(shared) > 1
        # An input may well be outside the block's domain while it is off.
        parts = [_array(part) for part in (returned if several else [returned])]
        return _packed([np.where((values[0] > 0) | (abs(y) < np.inf), y, 0.0) for y in parts])

    def derivative(self, *values: Signal) -> Signal:
        rates = self._next("derivative", self._given("derivative", values), self._names(State))
        # A state that holds a time keeps up with the clock, so that the pause does not count.
        stamps = self._lw_time_stamps
        return _packed([np.where(values[0] > 0, r, float(n in stamps)) for n, r in rates.items()])

    def _while_on(self, method: str, kind: type, *values: Signal) -> Signal:
        given = self._given(method, values)
        new = self._next(method, given, self._names(kind))
        return _packed([np.where(values[0] > 0, new[name], given[name]) for name in new])

    @property
    def update(self) -> Callable[..., Signal] | None:
        return self._if_any("update", functools.partial(self._while_on, "update", SampledState))

    @property
    def polls(self) -> bool | None:  # type: ignore[override]
        return polls(self._lw_inner)

    @property
    def constrain(self) -> Callable[..., Signal] | None:
        return self._if_any("constrain", functools.partial(self._while_on, "constrain", State))

    @property
    def require(self) -> Callable[..., Signal] | None:
        return self._if_any("require", self._require)

    @property
    def guard(self) -> Callable[..., Signal] | None:
        return self._guard if self._restarts else self._if_any("guard", self._guard)

    @property
    def reset(self) -> Callable[..., Signal] | None:
        return self._reset if self._restarts else self._if_any("reset", self._reset)

    @property
    def guard_direction(self) -> Any:
        return self._with_restart(self._lw_inner.guard_direction, -1)

    @property
    def event_labels(self) -> Any:
        return self._with_restart(self._lw_inner.event_labels, None)

    @property
    def exclusive_events(self) -> bool:  # type: ignore[override]
        return self._lw_inner.exclusive_events or not self._has("guard")

    def _with_restart(self, own: Any, added: Any) -> Any:
        """A value for each element of the guard, whose last one is the restart."""
        if not self._restarts:
            return own
        items = np.ravel(np.array(own, dtype=object)).tolist()
        return (*(items * self._guard_size if len(items) == 1 else items), added)

    @property
    def _restarts(self) -> bool:
        return self._resets and bool(self._names(State, SampledState))

    def _if_any(self, method: str, wrapper: Any) -> Any:
        return wrapper if self._has(method) else None

    def _require(self, *values: Signal) -> Signal:
        return (values[0] <= 0) | np.all(self._call("require", self._given("require", values)))

    def _guard(self, *values: Signal) -> Signal:
        on, direction, parts = values[0], np.asarray(self._lw_inner.guard_direction), []
        if self._has("guard"):
            guard = _array(self._call("guard", self._given("guard", values)))
            armed = -1.0 * np.reshape(direction, guard.shape if direction.size > 1 else ())
            parts.append(np.where((on > 0) | (armed == 0), guard, armed))
        if not self._restarts:
            return parts[0]
        parts.append(on - 0.5)
        return np.concatenate([np.ravel(part) for part in parts])

    def _reset(self, *values: Signal) -> Signal:
        given, inner = self._given("reset", values), self._lw_inner
        names = self._names(State, SampledState)
        new = off = {name: given[name] for name in names}
        if self._restarts:
            declared, stamps = inner.declare(), self._lw_time_stamps
            starts = {name: field_value(inner, declared[name].initial) for name in names}
            off = {n: _like(given["t"] if n in stamps else starts[n], given[n]) for n in names}
        if self._has("reset"):
            if self._restarts:
                shape = _array(self._call("guard", given)).shape
                given["fired"] = np.reshape(given["fired"][:-1], shape)[()]
            new, any_fired = self._next("reset", given, names), np.any(given["fired"] > 0)
            new = {name: np.where(any_fired, new[name], given[name]) for name in names}
        return _packed([np.where(values[0] > 0, new[name], off[name]) for name in names])


class Triggered(Governed):
    """Ticks when its added input falls through 0 or, with `_either_way`, crosses it."""

    _either_way: bool

    event_labels: ClassVar[Any] = None
    exclusive_events: ClassVar[bool] = True

    def reads(self, method: str) -> tuple[str, ...]:
        if method == "guard":
            return (self._port,)
        states = self._names(SampledState) if method == "reset" else ()
        reads = self._inner_reads("update" if method == "reset" else method)
        return tuple(dict.fromkeys([*reads, *states]))

    def _outputs(self, method: str, *values: Signal) -> Signal:
        return self._call(method, self._given(method, values))

    def _call(self, method: str, given: Values) -> Signal:
        period = period_of(self._lw_inner)
        return super()._call(method, given if period is None else given | {"dt": period})

    @property
    def period(self) -> None:
        return None

    @property
    def update(self) -> None:
        return None

    @property
    def guard_direction(self) -> int:
        return 0 if self._either_way else -1

    def guard(self, trigger: Signal) -> Signal:
        return trigger

    def reset(self, *values: Signal) -> Signal:
        given = self._given("reset", values)
        return _packed([*self._next("update", given, self._names(SampledState)).values()])


def unused_port(block: Block, name: str) -> str:
    """A name for a wrapper's added input."""
    while name in block.declare():
        name += "_"
    return name


def _guard_size(block: Any, inputs: Mapping[str, SignalType]) -> int:
    declared, arguments = block.declare(), []
    for name in block._lw_arguments("guard"):
        item = declared.get(name)
        like: Any = name if name in inputs else getattr(item, "source", getattr(item, "like", None))
        start = field_value(block, getattr(item, "initial", 0.5))
        arguments.append(start + np.zeros(inputs[like].shape if like in inputs else ()))
    try:
        return np.size(block.guard(*arguments))
    except Exception:  # these values are outside its domain, or a wire's shape is not yet known
        return 1


def _array(value: Signal) -> Signal:
    return value if hasattr(value, "shape") else np.asanyarray(value) + 0.0


def _like(value: Signal, state: Signal) -> Signal:
    value, shape = _array(value), np.shape(state)
    return np.reshape(value, shape) if value.size == np.size(state) else value + np.zeros(shape)


def _packed(values: list[Signal]) -> Signal:
    return tuple(values) if len(values) > 1 else values[0]
