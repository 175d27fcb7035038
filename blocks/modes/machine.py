"""Named modes, and the conditions on which they change."""

from __future__ import annotations

import keyword
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.modes import conditions
from loopwright.compose import (
    Block,
    DiagramError,
    Input,
    Output,
    SampledState,
    Signal,
    State,
    setting,
)
from loopwright.compose.core.parameters import Parameters
from loopwright.compose.errors import suggest
from loopwright.compose.support.arrays import Array

ANY = "*"
TIMERS = ("t", "elapsed")
RESERVED = (*TIMERS, "state", "active", "entered", "dt", "t_mid", "fired", "guard", "require")
# Each is an element of the guard, and a source "*" multiplies them.
MAX_TRANSITIONS = 1000


class StateMachine(Block):
    """Is in one of its `states`, and changes at the moment when a transition's condition is true.

    A condition is text, such as "level > high and elapsed >= 60". `elapsed` is the time in the
    present state, `t` is the time, and any other name that is no constant is a scalar input.
    The output `state` counts the states from 0. Each change is located inside the step, and is
    listed in `result.events`. There is no feedthrough.

    Parameters
    ----------
    states : list of str
        The names of the states.
    transitions : list of (source, target, condition)
        The first that applies wins. The source "*" stands for every state but the target.
    outputs : dict, optional
        More outputs by name. Each has a value for every state: a list, or a dictionary in which
        a state that is left out has 0. In `params` it is "machine.outputs.heat".
    constants : dict, optional
        Numbers that conditions use by name. In `params` one is "machine.constants.high".
    initial : str, optional
        The state at t = 0. By default, the first.

    Examples
    --------
    >>> from loopwright.compose import Diagram, simulate
    >>> d = Diagram()
    >>> changes = [("red", "green", "elapsed >= 2.5"), ("green", "red", "elapsed >= 2")]
    >>> light = d.add("light", StateMachine(["red", "green"], changes, {"go": {"green": 1}}))
    >>> result = simulate(d, 5.0, 1.0)
    >>> result[light.go]
    array([0., 0., 0., 1., 1., 0.])
    """

    states: Sequence[str] = setting()
    transitions: Sequence[tuple[str, str, str]] = setting()
    outputs: Any = None
    _: KW_ONLY
    constants: Any = None
    initial: str | None = None
    edges: Any = field(init=False, repr=False, metadata={"setting": True})
    inputs: Any = field(init=False, repr=False, metadata={"setting": True})

    fires_at_start: ClassVar[bool] = True
    exclusive_events: ClassVar[bool] = True
    _lw_time_stamps = ("entered",)
    _lw_controller = True

    def __post_init__(self) -> None:
        states = self.states
        if not (_is_list_of_text(states) and states and len({ANY, *states}) > len(states)):
            checks.refuse(self, f"states takes a list of different names, not {states!r}.")
        checks.store(self, states=tuple(states))
        if self.initial is not None:
            self._index(self.initial)
        outputs = {n: self._by_state(n, v) for n, v in self._named("outputs").items()}
        constants = {n: checks.as_floats(v) for n, v in self._named("constants").items()}
        for name, value in constants.items():
            if value.ndim or np.isnan(value):
                checks.refuse(self, f"the constant {name} takes one number.")
        edges = self._edges()
        try:
            read = [name for _, _, text in edges for name in conditions.parse(text).names]
        except DiagramError as error:
            checks.refuse(self, str(error))
        inputs = tuple(name for name in dict.fromkeys(read) if name not in (*TIMERS, *constants))
        names = [*inputs, *outputs, *constants]
        for name in names:
            if name in RESERVED or names.count(name) > 1:
                checks.refuse(self, f"the name {name!r} is taken. Choose another.")
        checks.store(
            self,
            transitions=tuple(map(tuple, self.transitions)),
            outputs=Parameters(outputs) or None,
            constants=Parameters({name: float(value) for name, value in constants.items()}) or None,
            edges=edges,
            inputs=inputs,
        )

    def _index(self, state: Any) -> int:
        if state not in self.states:
            checks.refuse(self, f"there is no state {state!r}. {suggest(state, self.states)}")
        return self.states.index(state)

    def _named(self, name: str) -> dict[str, Any]:
        checks.kind(self, name, Mapping | None, "a dictionary by name")
        values = dict(getattr(self, name) or {})
        for key in values:
            if not (isinstance(key, str) and key.isidentifier()) or keyword.iskeyword(key):
                checks.refuse(self, f"{name}: {key!r} is no plain name, such as 'flow_limit'.")
        return values

    def _by_state(self, name: str, given: Any) -> Array:
        if isinstance(given, Mapping):
            by_index = {self._index(state): value for state, value in given.items()}
            zero = np.zeros_like(checks.as_floats(next(iter(given.values()), 0.0)))
            given = [by_index.get(index, zero) for index in range(len(self.states))]
        values = checks.as_floats(given)
        if values.shape[:1] != (len(self.states),) or not np.isfinite(values).all():
            checks.refuse(self, f"the output {name} takes a finite value for each state.")
        values.flags.writeable = False
        return values

    def _edges(self) -> tuple[tuple[int, int, str], ...]:
        """Each transition by the numbers of its states, with one for each source behind "*"."""
        checks.kind(self, "transitions", list | tuple, "a list of (source, target, condition)")
        edges: list[tuple[int, int, str]] = []
        for transition in self.transitions:
            if not (_is_list_of_text(transition) and len(transition) == 3):
                checks.refuse(
                    self, f'a transition is like ("off", "on", "u > 1"), not {transition!r}.'
                )
            source, target, text = transition
            sources = [s for s in self.states if s != target] if source == ANY else [source]
            if len(edges) + len(sources) > MAX_TRANSITIONS:
                checks.refuse(self, f"it has more than {MAX_TRANSITIONS} transitions. Split it.")
            edges += [(self._index(state), self._index(target), text) for state in sources]
        if not edges:
            checks.refuse(self, "it needs a transition. For a value that stays, use Constant.")
        return tuple(edges)

    @property
    def event_labels(self) -> tuple[str, ...]:
        return tuple(f"{self.states[a]} -> {self.states[b]}" for a, b, _ in self.edges)

    def declare(self) -> dict[str, Any]:
        first = 0 if self.initial is None else self._index(self.initial)
        return {
            **dict.fromkeys(self.inputs, Input(())),
            "state": Output((), bounds=(0.0, len(self.states) - 1.0)),
            **dict.fromkeys(self.outputs or (), Output()),
            "active": SampledState(float(first)),
            "entered": State(0.0),
        }

    def output(self, active: Signal) -> Signal:
        chosen = [active]
        for values in (self.outputs or {}).values():
            value = values[0]
            for index in range(1, len(self.states)):
                value = np.where(active == index, values[index], value)
            chosen.append(value)
        return tuple(chosen) if self.outputs else active

    def derivative(self) -> Signal:
        return 0.0

    def guard(self, t: Signal, active: Signal, entered: Signal, *inputs: Signal) -> Signal:
        values = dict(zip(self.inputs, inputs, strict=True), t=t, elapsed=t - entered)
        values |= self.constants or {}
        return np.stack(
            [
                np.where(active == source, -conditions.parse(text).margin(values), 1.0)
                for source, _, text in self.edges
            ]
        )

    def reset(self, t: Signal, active: Signal, fired: Signal) -> Signal:
        for index, (_, target, _) in reversed(list(enumerate(self.edges))):
            active = np.where(fired[index] > 0, float(target), active)
        return t, active

    def caption(self) -> list[str]:
        return [type(self).__name__, ", ".join(self.states)]


def _is_list_of_text(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
