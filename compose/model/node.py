"""A block at its place in a flat diagram, with what each of its methods reads and gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import fields_of
from loopwright.compose.core.ports import (
    Delayed,
    Input,
    Output,
    Random,
    Resource,
    SampledState,
    State,
)
from loopwright.compose.core.protocol import METHODS, period_of, polls, type_name
from loopwright.compose.errors import DiagramError, Message, suggest
from loopwright.compose.tracing.paths import DisturbedState, HiddenState, SideEffect

TIMES = ("t", "dt", "t_mid")
# The method of the call that reads a delay's buffer, which is the engine's and not the block's.
DELAYED = "delayed"


class ResultError(DiagramError):
    """A method returned nothing, or not one value for each of its outputs or states."""


def fault_of(text: str, *subjects: str) -> Message:
    """A fault of a diagram, with the ports or blocks that it is about, the chief one first."""
    message = Message.of(text)
    return Message(text, message.kind, **message.fields, subjects=subjects)


@dataclass(frozen=True, eq=False)
class Call:
    """One method of one block: the local names that it `reads`, and those it `gives` values for."""

    path: str
    method: str
    reads: tuple[str, ...]
    gives: tuple[str, ...]

    def split(self, value: Any) -> tuple[Any, ...]:
        """What the method returned, as one value for each name in `gives`."""
        if value is None:
            raise ResultError(f"{self.path}: `{self.method}` returned None. Add a `return`.")
        if len(self.gives) == 1:
            return (value,)
        if not isinstance(value, tuple | list) or len(value) != len(self.gives):
            raise ResultError(
                f"{self.path}: `{self.method}` must return a tuple of ({', '.join(self.gives)})."
            )
        return tuple(value)


class Node:
    """A block, its declarations by kind, and its calls. `problems` lists what is wrong with it."""

    def __init__(self, path: str, block: Block) -> None:
        self.path = path
        self.block = block
        self.period = period_of(block)
        try:
            self.declared = block.declare()
        except DiagramError as error:
            raise DiagramError(fault_of(f"{path}: {error}", path)) from error
        if getattr(block.traceable, "size", 1) != 1:
            text = f"{self.title}: 'traceable' is a flag, which takes True or False. Rename yours."
            raise DiagramError(fault_of(text, path))
        self.inputs = self._of_kind(Input)
        self.outputs = self._of_kind(Output)
        self.states = self._of_kind(State)
        self.sampled = self._of_kind(SampledState)
        self.randoms = self._of_kind(Random)
        self.delays = self._of_kind(Delayed)
        self.resources = self._of_kind(Resource)
        self.problems: list[str] = []
        # What its methods are known to do beside giving values: see `effects.py`.
        self.effect: SideEffect | None = None
        # Whether a shape rests on a guess at what a generator or a device gives,
        self.has_guessed_shape = False
        # whether such a guess has proved wrong,
        self.needs_real_call = False
        # and whether a trial has reached its own state, of which the user is yet to be told.
        self.was_disturbed = False
        self.output_calls = self._output_calls()
        self.delay_calls = [self._delay_call(name) for name in self.delays]
        # What each method would give values for.
        self.gives: dict[str, tuple[str, ...]] = {
            "derivative": (*self.states,),
            "update": (*self.sampled,),
            "reset": (*self.states, *self.sampled),
            "constrain": (*self.states,),
            "guard": ("guard",),
            "require": ("require",),
        }
        self.calls = {
            method: self._call(method, self.gives[method])
            for method in METHODS
            if self.gives[method] and self._has(method)
        }
        self._check_methods()

    @property
    def title(self) -> str:
        return f"{self.path} ({type_name(self.block)})"

    @property
    def opaque(self) -> bool:
        """Whether the block must run as Python, and only when the run calls for it."""
        return bool(self.resources) or not self.block.traceable

    @property
    def keeps_state(self) -> bool:
        """Whether it is known to keep state outside the engine, so that each call counts."""
        return isinstance(self.effect, HiddenState)

    def note(self, effect: SideEffect | None) -> None:
        """Keep the first effect that is found, or the first hidden state."""
        self.was_disturbed |= isinstance(effect, DisturbedState)
        if effect and not self.keeps_state and (isinstance(effect, HiddenState) or not self.effect):
            # A new one, since a traceback would keep the traced code's values alive.
            self.effect = type(effect)(str(effect))

    @property
    def polls(self) -> bool | None:
        """What the block declares of its `update`: see `Block.polls`."""
        return polls(self.block)

    def _has(self, method: str) -> bool:
        return callable(getattr(self.block, method, None))

    def _of_kind(self, kind: type) -> dict[str, Any]:
        return {name: item for name, item in self.declared.items() if isinstance(item, kind)}

    def _fault(self, text: str) -> None:
        self.problems.append(fault_of(f"{self.title}: {text}", self.path))

    def _output_calls(self) -> list[Call]:
        own = [name for name in self.outputs if self._has(f"output_{name}")]
        calls = [self._call(f"output_{name}", (name,)) for name in own]
        rest = tuple(name for name in self.outputs if name not in own)
        if rest and self._has("output"):
            calls.append(self._call("output", rest))
        elif rest:
            self._fault(f"nothing computes {', '.join(rest)}. Write a method `output`.")
        return calls

    def _delay_call(self, name: str) -> Call:
        time = self.delays[name].time
        signals = self.inputs | self.states | self.sampled
        if isinstance(time, str) and time not in signals and not hasattr(self.block, time):
            known = [*signals, *fields_of(self.block)]
            self._fault(f"{name} takes its time from {time!r}. {suggest(time, known)}")
        is_signal = isinstance(time, str) and time in signals
        return Call(self.path, DELAYED, (time,) if is_signal else (), (name,))

    def _call(self, method: str, gives: tuple[str, ...]) -> Call:
        known = [*self.declared, *TIMES]
        if method.startswith("output"):
            known = [name for name in known if name not in self.outputs]
        elif method == "reset":
            known.append("fired")
        try:
            reads = self.block._lw_arguments(method)
        except DiagramError as error:
            raise DiagramError(fault_of(f"{self.path}: {error}", self.path)) from error
        for name in reads:
            if name not in known:
                self._fault(f"`{method}` cannot read {name!r}. {suggest(name, known)}")
        return Call(self.path, method, reads, gives)

    def _check_methods(self) -> None:
        if self.states and "derivative" not in self.calls:
            self._fault(f"the state {', '.join(self.states)} needs a method `derivative`.")
        if self.sampled and not {"update", "reset"} & set(self.calls):
            self._fault(f"the sampled state {', '.join(self.sampled)} needs a method `update`.")
        if self.resources and not self._has("start"):
            self._fault("a Resource needs a context manager `start(self, seed)`.")
        if "reset" in self.calls and "guard" not in self.calls:
            self._fault("`reset` needs a method `guard` that says when it happens.")
        for name, item in self.declared.items():
            if name in TIMES:
                self._fault(f"{name!r} is kept for time. Choose another name.")
            source = item.source if isinstance(item, Delayed) else getattr(item, "like", None)
            if source is not None and source not in self.declared:
                self._fault(f"{name} refers to {source!r}. {suggest(source, self.declared)}")
            initial = getattr(item, "initial", None)
            if isinstance(initial, str) and not hasattr(self.block, initial):
                self._fault(f"{name} starts from the field {initial!r}, which does not exist.")
        if self.resources:
            for name, port in self.outputs.items():
                if port.shape is None and port.like is None:
                    self._fault(f"a block with a Resource must state the shape of {name}.")


def field_value(block: Block, value: Any) -> Any:
    """A declared value, which may be given as the name of a field."""
    return getattr(block, value) if isinstance(value, str) else value
