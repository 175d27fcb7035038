"""What the general blocks share."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY
from typing import Any, TypeVar

import numpy as np

from loopwright.blocks import checks
from loopwright.compose import Block, Output, Signal
from loopwright.compose.core.annotations import Numbers as Numbers

AnyBlock = TypeVar("AnyBlock", bound=Block)


class Typed(Block):
    """A block whose output `y` has the `unit` and `labels` that its user gives."""

    _: KW_ONLY
    unit: str | None = None
    labels: Sequence[str] | None = None

    def declare(self) -> dict[str, Any]:
        labels = (self.labels,) if isinstance(self.labels, str) else self.labels
        return super().declare() | {"y": Output(unit=self.unit, labels=labels)}


def numbered(prefix: str, count: int) -> list[str]:
    """Port names: `u` for one, and `u1`, `u2`, ... for several."""
    return [prefix] if count == 1 else [f"{prefix}{i + 1}" for i in range(count)]


def vector_shape(size: int) -> tuple[int, ...]:
    """The shape of a port with this many elements: a scalar for one."""
    return () if size == 1 else (size,)


def common_shape(*values: Numbers) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(np.shape, values))


def widened(start: Numbers, *fields: Numbers) -> Numbers:
    """An initial value with an element for each element of these fields."""
    return start + np.zeros(common_shape(*fields))


def limited(value: Signal, lower: Signal, upper: Signal) -> Signal:
    value = value if lower is None else np.maximum(value, lower)
    return value if upper is None else np.minimum(value, upper)


def bounds_of(lower: Numbers, upper: Numbers) -> tuple[Numbers, Numbers]:
    """The bounds that an output declares if it is kept within these limits."""
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def is_first_sample(t: Signal, t_mid: Signal) -> Signal:
    """Whether a run is starting. Analysis takes no step, so it sees the law of later samples."""
    return (t == 0) & (t_mid > t)


def specialized(block: AnyBlock, **fields: Any) -> AnyBlock:
    """A copy with the fields that follow from the types of its wires."""
    special = copy.copy(block)
    checks.store(special, **fields)
    return special


def required_arguments(block: Block, name: str) -> tuple[str, ...]:
    """The names of the arguments that the function in a field must be given."""
    checks.functions(block, name)
    function: Callable[..., Any] = getattr(block, name)
    if isinstance(function, np.ufunc):
        return tuple(numbered("u", function.nin))
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:  # some built-in functions have no signature
        return ("u",)
    return tuple(
        argument.name
        for argument in arguments
        if argument.default is argument.empty
        and argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
    )


def named_arguments(block: Block, name: str, known: Sequence[str]) -> tuple[str, ...]:
    """The arguments of the function in a field, each of which must be one of the known names."""
    names = required_arguments(block, name)
    if unknown := [argument for argument in names if argument not in known]:
        checks.refuse(
            block, f"{name} takes {unknown[0]!r}. Name its arguments from: {', '.join(known)}."
        )
    return names
