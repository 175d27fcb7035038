"""The base class of every block."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, dataclass_transform

from loopwright.compose.core.parameters import fields_of
from loopwright.compose.core.ports import Input, SignalType
from loopwright.compose.core.subclassing import declarations_of, make_record
from loopwright.compose.errors import DiagramError


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Block:
    """An immutable value with typed ports: its fields are parameters and its methods are pure.

    A subclass declares `Input`, `Output`, `State` and `SampledState` attributes, and writes the
    methods that it needs. Each takes, by name, the inputs and states that it reads, and also
    `t`, `dt` or `t_mid`:

    - `output` or `output_<port>`: the outputs. Only the inputs that it takes feed through.
    - `derivative`: the rates of the continuous states.
    - `update`: the next sampled states. A block with a `period` runs at that period.
    - `guard` and `reset`: an event when the guard falls to zero, and the states after it.
    - `constrain`: the continuous states, corrected after each step.
    - `require`: a condition that stops the run when it is false.
    - `start(seed)`: the context manager that gives a `Resource`.

    These, and the members below, are all that the framework looks for on a block. Names that
    start with `_lw_` are reserved. A field, port or state may have any other name: where it
    would be taken for one of these members, the block is refused.

    Attributes
    ----------
    period : float or None
        The time between a sampled block's ticks. It may be a field, a property or absent.
    traceable : bool
        Set it to `False` to have the methods called in Python by the compiled engine.
    guard_direction : int or sequence of int
        The guard fires when it falls to zero (-1), rises to it (1), or does either (0). There may
        be one value for each element.
    event_labels : str, None or a sequence of these
        What `result.events` adds to the block's path. An event with `None` is not listed.
    fires_at_start : bool
        Whether a guard that starts at or past zero fires at t = 0.
    exclusive_events : bool
        Whether only the first of the elements that fire together counts. The others stay armed.
    ends_run : bool
        Whether a false `require` ends the run with no error.
    polls : bool or None
        For an `update` with no period. `True` says that it stands for something in continuous
        time, as a latch does, so a smaller `dt` only makes it more exact. `False` says that it
        counts steps. A subclass with another `update` must say so again.
    runs_code : bool
        Whether the block loads a program. A model file may then name it only if it is imported.

    Examples
    --------
    >>> from loopwright.compose import Diagram, Output, State, simulate
    >>> class Decay(Block):
    ...     rate: float
    ...     x = State(1.0)
    ...     y = Output()
    ...     def output(self, x):
    ...         return x
    ...     def derivative(self, x):
    ...         return -self.rate * x
    >>> d = Diagram()
    >>> decay = d.add("decay", Decay(rate=2.0))
    >>> print(simulate(d, t_end=1.0, dt=0.01)[decay.y][-1].round(4))
    0.1353
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    traceable: ClassVar[bool] = True
    guard_direction: ClassVar[Any] = -1
    event_labels: ClassVar[Any] = ""
    fires_at_start: ClassVar[bool] = False
    exclusive_events: ClassVar[bool] = False
    ends_run: ClassVar[bool] = False
    polls: ClassVar[bool | None] = None
    runs_code: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        make_record(cls)

    def declare(self) -> dict[str, Any]:
        """The ports and states by name. Override it when they depend on fields."""
        kind: type = type(self)
        return dict(_class_declarations(kind))

    def reads(self, method: str) -> tuple[str, ...]:
        """The names of the values that a method is called with, in order.

        Parameters
        ----------
        method : str
            Such as "output" or "derivative".
        """
        if method in fields_of(self):
            raise DiagramError(
                f"the field {method!r} holds a function, so it would be taken for the method "
                f"`{method}`. Rename the field, and call it from a method."
            )
        names: list[str] = []
        for name, variadic in _signature(getattr(type(self), method)):
            if variadic:
                declared = self.declare().items()
                names += [n for n, d in declared if isinstance(d, Input) and n not in names]
            else:
                names.append(name)
        return tuple(names)

    def specialize(self, inputs: Mapping[str, SignalType]) -> Block:
        """The block to run, once the types of its input wires are known.

        Parameters
        ----------
        inputs : mapping
            The `SignalType` of each input.
        """
        return self

    def jumps(self, t_end: float) -> Iterable[float]:
        """The times at which an output jumps or kinks. The engine splits its steps there.

        Parameters
        ----------
        t_end : float
            The end of the run. Later times are ignored.
        """
        return ()

    def violation(self) -> str:
        """What to tell the user when `require` is false."""
        return "its required condition is false"

    def caption(self) -> str | Sequence[str]:
        """The line or lines that a picture shows in the block. By default, the name of its type.

        The picture adds the block's `period`, and its limits if it has `lower` or `upper`.
        """
        return type(self).__name__

    # The hooks of the project's own blocks.

    # Flattening put this block in, so a run does not record its outputs by default.
    _lw_inserted: ClassVar[bool] = False
    # The states that hold a time. A paused block's follow the clock, and C keeps them as doubles.
    _lw_time_stamps: ClassVar[tuple[str, ...]] = ()
    # Pairs of (another name, field), for `params`.
    _lw_aliases: ClassVar[tuple[tuple[str, str], ...]] = ()
    # Pairs of (field, the start of a state that the constructor derives from it), if that is all.
    _lw_derived_starts: ClassVar[tuple[tuple[str, str], ...]] = ()
    # The outline in a picture: "block", "gain" or "sum".
    _lw_outline: ClassVar[str] = "block"
    # A picture draws the wire into a controller as the feedback of its loop.
    _lw_controller: ClassVar[bool] = False

    def _lw_arguments(self, method: str) -> tuple[str, ...]:
        """What a method is called with. That is `reads`, unless a subclass names other values.

        A `reads` gives the arguments by position for the methods of its own class. A subclass that
        replaces one of them, but not `reads`, gets what its arguments are named after.
        """
        reads, kind = tuple(self.reads(method)), type(self)
        if kind.reads is Block.reads:
            return reads
        owner = next(base for base in kind.__mro__ if "reads" in vars(base))
        new, old = getattr(kind, method, None), getattr(owner, method, None)
        if new is old or not inspect.isfunction(new):
            return reads
        names = tuple(name for name, _ in _signature(new))
        copied = inspect.isfunction(old) and _signature(new) == _signature(old)
        optional = len(new.__defaults__ or ())
        in_order = names[: len(reads)] == reads and len(names) - optional <= len(reads)
        by_name = not any(variadic for _, variadic in _signature(new))
        known = {*self.declare(), "t", "dt", "t_mid", "fired"}.issuperset(names)
        return names if by_name and known and not (copied or in_order) else reads

    def _lw_signs(self) -> str:
        """One of + - * / for each input, which a picture shows beside it."""
        return ""

    def _lw_doubt(self) -> str | None:
        """What may not be as the user meant, such as a guess of `specialize`. Validation warns."""
        return None

    def _lw_wiring_hint(self, port: str | None) -> str | None:
        """Advice for an input that has no wire or does not exist, or for a wire that names none."""
        return None

    def _lw_eager(self) -> Block:
        """A form with more feedthrough, which runs in its place if that closes no loop."""
        return self

    def _lw_saved(self) -> Block:
        """What a model file holds in its place: the same equations, from plain numbers."""
        return self

    def _lw_govern(
        self,
        name: str,
        blocks: dict[str, Block],
        wires: list[tuple[str, str]],
        outputs: dict[str, str],
    ) -> None:
        """Rewrite, in place, the flattened diagram in which this block is `name`."""


_class_declarations = functools.lru_cache(maxsize=1024)(declarations_of)


@functools.lru_cache(maxsize=1024)
def _signature(method: Callable[..., Any]) -> tuple[tuple[str, bool], ...]:
    arguments = list(inspect.signature(method).parameters.values())[1:]
    return tuple(
        (argument.name, argument.kind is argument.VAR_POSITIONAL)
        for argument in arguments
        if argument.kind not in (argument.VAR_KEYWORD, argument.KEYWORD_ONLY)
    )
