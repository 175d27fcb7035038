"""What a block declares: its ports, its states, and what the engine keeps for it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from loopwright.compose.errors import DiagramError

Signal: TypeAlias = Any
"""A value in a block's method: a number or an array, or their symbolic twins while tracing."""

Shape: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class SignalType:
    """The type of a signal in a validated diagram. `None` means not stated.

    Parameters
    ----------
    shape : tuple of int
        Empty for a scalar.
    unit : str, optional
        Such as "m/s". Wires must agree in it.
    labels : sequence of str, optional
        A name for each element.
    bounds : (lower, upper), optional
        The range that checks and searches take it to have. It is not enforced.
    """

    shape: Shape = ()
    unit: str | None = None
    labels: tuple[str, ...] | None = None
    bounds: tuple[Any, Any] | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SignalType) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        edges = () if self.bounds is None else self.bounds
        return self.shape, self.unit, self.labels, *(tuple(np.ravel(edge)) for edge in edges)

    def __str__(self) -> str:
        size = "×".join(map(str, self.shape))
        text = f"{size} value{'' if size == '1' else 's'}" if self.shape else "a scalar"
        return f"{text}, {self.unit}" if self.unit else text


@dataclass(frozen=True, eq=False)
class Declaration:
    """What all declarations share. `like` names the input or state whose type this one takes."""

    _: KW_ONLY
    unit: str | None = None
    labels: Sequence[str] | None = None
    bounds: tuple[Any, Any] | None = None
    like: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.unit, str | None):
            raise DiagramError(f'a unit is text, such as "m/s", not {self.unit!r}.')
        if self.labels is not None and not (
            isinstance(self.labels, list | tuple) and all(isinstance(x, str) for x in self.labels)
        ):
            raise DiagramError(f"labels are a list of names, not {self.labels!r}.")
        if self.bounds is not None and not (
            hasattr(self.bounds, "__len__") and len(self.bounds) == 2
        ):
            raise DiagramError(f"bounds are (lower, upper), not {self.bounds!r}.")


@dataclass(frozen=True, eq=False)
class Input(Declaration):
    """An input port. With no `shape` it takes its wire's; with a `default` it needs no wire.

    Parameters
    ----------
    shape : int or tuple of int, optional
        `()` for a scalar, 3 for a vector, (2, 3) for a matrix. Its wire must have this shape.
    default : float or array, optional
        Its value if no wire drives it.
    unit : str, optional
        Such as "m/s". Wires must agree in it.
    labels : sequence of str, optional
        A name for each element.
    bounds : (lower, upper), optional
        The range that checks and searches take it to have. It is not enforced.
    like : str, optional
        The input or state whose shape, unit and labels it takes.
    """

    shape: int | Shape | None = None
    _: KW_ONLY
    default: Any = None


@dataclass(frozen=True, eq=False)
class Output(Declaration):
    """An output port. With no `shape` it has that of the value which its method returns.

    Parameters
    ----------
    shape : int or tuple of int, optional
        As for `Input`. Its method must return this shape.
    unit, labels, bounds, like
        As for `Input`.
    """

    shape: int | Shape | None = None


@dataclass(frozen=True, eq=False)
class State(Declaration):
    """A continuous state.

    Parameters
    ----------
    initial : float, array or str
        Its value at t = 0, or the name of the field that holds it.
    unit, labels, bounds, like
        As for `Input`.
    """

    initial: Any = 0.0


@dataclass(frozen=True, eq=False)
class SampledState(Declaration):
    """A state that `update` advances at each tick, or at each step if the block has no period.

    Parameters
    ----------
    initial : float, array or str
        Its value at t = 0, or the name of the field that holds it.
    unit, labels, bounds, like
        As for `Input`.
    """

    initial: Any = 0.0


@dataclass(frozen=True, eq=False)
class Random(Declaration):
    """Numbers drawn once a period: standard normal, or uniform on [0, 1).

    Parameters
    ----------
    shape : int or tuple of int
        As for `Input`. Each element is drawn independently.
    uniform : bool
        Whether the numbers are uniform on [0, 1), and not standard normal.
    unit, labels, bounds, like
        As for `Input`.
    """

    shape: int | Shape = ()
    _: KW_ONLY
    uniform: bool = False


@dataclass(frozen=True, eq=False)
class Delayed(Declaration):
    """The value that an input had some time ago. Methods read it by its name.

    Parameters
    ----------
    source : str
        The input to delay.
    time : float or str
        The delay in seconds, or the name of the field, input or state that holds it. It must be at
        least one step.
    history : float, array or str
        The value until `time` has passed, or the name of the field that holds it.
    longest : float or str, optional
        If `time` is a signal, the most that it may be. By default the whole run is kept.
    unit, labels, bounds, like
        As for `Input`. By default they are those of `source`.
    """

    source: str
    time: Any
    history: Any = 0.0
    _: KW_ONLY
    longest: Any = None


@dataclass(frozen=True, eq=False)
class Resource(Declaration):
    """An object that lasts for one run, from the block's context manager `start(seed)`.

    Parameters
    ----------
    unit, labels, bounds, like
        Accepted as by every declaration, but a resource is no signal, so they have no effect.
    """


def as_shape(shape: int | Sequence[int]) -> Shape:
    return tuple(shape) if isinstance(shape, Sequence) else (int(shape),)
