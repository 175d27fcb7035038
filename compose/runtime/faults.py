"""Putting a block's name on what goes wrong in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.model.equations import BoundCall, Step


class BlockFault(Exception):
    """A block raised, or gave a value that cannot be used. The arguments are its path and why."""


class OutOfStepsError(Exception):
    """A run under error control has tried as many steps as it may."""


def guarded(bound: BoundCall, blocks: Mapping[str, Block], arguments: list[Any]) -> list[Any]:
    """Call a block's method, and put its name on whatever it raises.

    The results are copies, as the method may hand out an array that it changes later.
    """
    try:
        results = bound.apply(blocks[bound.call.path], arguments)
        return [value.copy() if value.ndim else value for value in results]
    except Exception as error:
        raise fault_of(bound, error) from error


def check_finite(step: Step, results: Sequence[Any]) -> None:
    for target, value in zip(step.targets, results, strict=True):
        if not np.isfinite(value).all():
            path, _, name = target.rpartition(".")
            raise BlockFault(path, not_finite(f"`{step.call.method}` gave", name, value))


def not_finite(action: str, name: str, value: Any) -> str:
    if np.isnan(value).any():
        return f"{action} NaN for {name}. Look for 0/0, or a root or logarithm of a negative"
    return (
        f"{action} an infinite value for {name}. Look for a division by zero or an unstable "
        'loop; a stiff plant needs a smaller dt or solver="implicit"'
    )


def fault_of(bound: BoundCall, error: Exception) -> BlockFault:
    call = bound.call
    return BlockFault(call.path, f"`{call.method}` raised {type(error).__name__}: {error}")
