"""A block as it runs beside an `Enable` or a `Trigger`.

Each wrapper has the fields of the block that it wraps, so `params` names stay the same. It has
one more input, and its methods call those of the block.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from loopwright.compose import Block, Input, Output, SampledState, Signal, SignalType, State
from loopwright.compose.core.protocol import period_of, polls
from loopwright.compose.model.node import field_value

Values = dict[str, Signal]
PASSED_ON = (
    "_lw_derived_starts",
    "_lw_aliases",
    "traceable",
    "_lw_inserted",
    "ends_run",
    "fires_at_start",
    "_lw_time_stamps",
)


@dataclass(frozen=True)
class Rule:
    """How a block is wrapped: the added input, the kind of wrapper's option, and a lost period."""

    port: str
    option: bool
    period: float | None = None


class _Unwrapped:
    """The wrapped block, with the wrapper's values. A property would be traced into."""

    def __get__(self, wrapper: Any, kind: Any) -> Any:
        if wrapper is None:
            return self
        inner = object.__new__(kind._base)
        vars(inner).update(vars(wrapper))
        if kind._rule.period is not None:
            vars(inner)["period"] = kind._rule.period
        return inner


class Governed(Block):
    """What the two kinds of wrapper share. `wrap` makes a subclass for each type of block."""

    _base: ClassVar[Any]
    _rule: ClassVar[Rule]

    _inner: ClassVar[Any] = _Unwrapped()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or (name == "period" and self._rule.period is not None):
            raise AttributeError(name)
        member = getattr(self._inner, name)
        return functools.partial(self._outputs, name) if name.startswith("output_") else member

    def __reduce__(self) -> tuple[Any, ...]:
        return _wrapped, (type(self).__bases__[0], self._inner, self._rule)

    def declare(self) -> dict[str, Any]:
        return self._inner.declare() | {self._rule.port: Input(())}

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        own = {name: kind for name, kind in inputs.items() if name != self._rule.port}
        return _wrapped(type(self).__bases__[0], self._inner.specialize(own), self._rule)

    def violation(self) -> str:
        return self._inner.violation()

    def _lw_doubt(self) -> str | None:
        return self._inner._lw_doubt()

    def output(self, *values: Signal) -> Signal:
        return self._outputs("output", *values)

    def _outputs(self, method: str, *values: Signal) -> Signal:
        raise NotImplementedError

    def _has(self, method: str) -> bool:
        return callable(getattr(self._inner, method, None))

    def _names(self, *kinds: type) -> list[str]:
        declared = self._inner.declare().items()
        return [name for kind in kinds for name, item in declared if isinstance(item, kind)]

    def _inner_reads(self, method: str) -> tuple[str, ...]:
        return tuple(self._inner.reads(method)) if self._has(method) else ()

    def _given(self, method: str, values: tuple[Signal, ...]) -> Values:
        return dict(zip(self.reads(method), values, strict=True))

    def _call(self, method: str, given: Values) -> Signal:
        if self._rule.period is not None:
            given = given | {"dt": self._rule.period}
        return getattr(self._inner, method)(*(given[name] for name in self._inner_reads(method)))

    def _next(self, method: str, given: Values, names: list[str]) -> Values:
        """What a method gives for each of these states, in the state's own shape."""
        values = self._call(method, given)
        parts = zip(names, values if len(names) > 1 else [values], strict=True)
        return {name: _like(value, given[name]) for name, value in parts}


class Enabled(Governed):
    """Stands still while its added input is 0. With the rule's option, it then starts afresh."""

    _guard_size: ClassVar[int] = 0

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        special: Any = super().specialize(inputs)
        if special._restarts and special._has("guard"):
            vars(special)["_guard_size"] = _guard_size(special._inner, inputs)
        return special

    def reads(self, method: str) -> tuple[str, ...]:
        states = self._names(State, SampledState)
        more: list[str] = [] if method.startswith("output") else states
        if method == "reset":
            more = [*states, "t", "fired", *self._inner_reads("guard")]
        return tuple(dict.fromkeys([self._rule.port, *self._inner_reads(method), *more]))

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
        return polls(self._inner)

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
        return self._with_restart(self._inner.guard_direction, -1)

    @property
    def event_labels(self) -> Any:
        return self._with_restart(self._inner.event_labels, None)

    @property
    def exclusive_events(self) -> bool:  # type: ignore[override]
        return self._inner.exclusive_events or not self._has("guard")

    def _with_restart(self, own: Any, added: Any) -> Any:
        """A value for each element of the guard, whose last one is the restart."""
        if not self._restarts:
            return own
        items = np.ravel(np.array(own, dtype=object)).tolist()
        return (*(items * self._guard_size if len(items) == 1 else items), added)

    @property
    def _restarts(self) -> bool:
        return self._rule.option and bool(self._names(State, SampledState))

    def _if_any(self, method: str, wrapper: Any) -> Any:
        return wrapper if self._has(method) else None

    def _require(self, *values: Signal) -> Signal:
        return (values[0] <= 0) | np.all(self._call("require", self._given("require", values)))

    def _guard(self, *values: Signal) -> Signal:
        on, direction, parts = values[0], np.asarray(self._inner.guard_direction), []
        if self._has("guard"):
            guard = _array(self._call("guard", self._given("guard", values)))
            armed = -1.0 * np.reshape(direction, guard.shape if direction.size > 1 else ())
            parts.append(np.where((on > 0) | (armed == 0), guard, armed))
        if not self._restarts:
            return parts[0]
        parts.append(on - 0.5)
        return np.concatenate([np.ravel(part) for part in parts])

    def _reset(self, *values: Signal) -> Signal:
        given, inner = self._given("reset", values), self._inner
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
    """Ticks when its added input falls through 0 or, with the rule's option, crosses it."""

    event_labels: ClassVar[Any] = None
    exclusive_events: ClassVar[bool] = True

    def reads(self, method: str) -> tuple[str, ...]:
        if method == "guard":
            return (self._rule.port,)
        states = self._names(SampledState) if method == "reset" else ()
        reads = self._inner_reads("update" if method == "reset" else method)
        return tuple(dict.fromkeys([*reads, *states]))

    def _outputs(self, method: str, *values: Signal) -> Signal:
        return self._call(method, self._given(method, values))

    @property
    def update(self) -> None:
        return None

    @property
    def guard_direction(self) -> int:
        return 0 if self._rule.option else -1

    def guard(self, trigger: Signal) -> Signal:
        return trigger

    def reset(self, *values: Signal) -> Signal:
        given = self._given("reset", values)
        return _packed([*self._next("update", given, self._names(SampledState)).values()])


def wrap(kind: type[Governed], block: Block, option: bool) -> tuple[Block, str]:
    """The wrapped block, and the name of its added input."""
    port = "enabled" if kind is Enabled else "triggered"
    while port in block.declare():
        port += "_"
    period = period_of(block) if kind is Triggered else None
    return _wrapped(kind, block, Rule(port, option, period)), port


def _wrapped(kind: Any, block: Block, rule: Rule) -> Block:
    wrapper: Any = object.__new__(_wrapper_class(kind, type(block), rule))  # type: ignore[arg-type]
    vars(wrapper).update(vars(block))
    if rule.period is not None:
        vars(wrapper).pop("period", None)
    return wrapper


@functools.lru_cache(maxsize=1024)
def _wrapper_class(kind: type, base: Any, rule: Rule) -> type:
    fields = dict(base.__dataclass_fields__)
    lost = {"period": rule.period} if rule.period is not None and fields.pop("period", None) else {}

    def __init__(self: Governed, **values: Any) -> None:
        vars(self).update(vars(_wrapped(kind, base(**values, **lost), rule)))

    members = {name: getattr(base, name) for name in PASSED_ON if hasattr(base, name)}
    members |= {"_base": base, "_rule": rule, "__module__": base.__module__}
    if base.jumps is not Block.jumps:
        members["jumps"] = lambda self, t_end: self._inner.jumps(t_end)
    wrapper: Any = type(base.__name__, (kind,), members)
    wrapper.__dataclass_fields__, wrapper.__init__ = fields, __init__
    return wrapper


def _guard_size(block: Any, inputs: Mapping[str, SignalType]) -> int:
    declared, arguments = block.declare(), []
    for name in block.reads("guard"):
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
