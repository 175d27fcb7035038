"""Calling a block's method on numbers: safely, and with little overhead in the usual case."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.compose.block import Block
from loopwright.compose.equations import Values, Wiring

Bound = Callable[[], None]

# Filled in with numbered names only, once for each pattern of scalars and arrays.
TEMPLATE = """
def bind(wiring, blocks, values, out, keys):
    path, method = wiring.call.path, wiring.call.method
    [{sources}], [{keys}], [{shapes}] = wiring.sources, keys, wiring.shapes

    def call():
        try:
            returned = getattr(blocks[path], method)({arguments})
            if {unpacks}:
                {results} = returned
                if {fit}:
                    {places} = {stored}
                    return
            [{places}] = wiring.fitted(returned)
        except Exception as error:
            raise fault(wiring, error) from error

    return call
"""


class BlockFault(Exception):
    """A block raised, or gave a value that cannot be used. The arguments are its path and why."""


def guarded(wiring: Wiring, blocks: Mapping[str, Block], arguments: list[Any]) -> list[Any]:
    """Call a block's method, and put its name on whatever it raises."""
    try:
        return wiring.apply(blocks[wiring.call.path], arguments)
    except Exception as error:
        raise _fault(wiring, error) from error


def bind(
    wiring: Wiring, blocks: Mapping[str, Block], values: Values, out: Any, keys: Sequence[Any]
) -> Bound:
    """`guarded` as a function that reads `values` and puts each result in `out[key]`."""
    if wiring.reshapes:

        def call() -> None:
            results = guarded(wiring, blocks, [values[source] for source in wiring.sources])
            for key, result in zip(keys, results, strict=True):
                out[key] = result

        return call
    binder = _binder(wiring.reads_array, tuple(map(bool, wiring.shapes)))
    return binder(wiring, blocks, values, out, keys)


def check_finite(wiring: Wiring, results: Sequence[Any]) -> None:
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


def _fault(wiring: Wiring, error: Exception) -> BlockFault:
    call = wiring.call
    return BlockFault(call.path, f"`{call.method}` raised {type(error).__name__}: {error}")


@functools.lru_cache(maxsize=256)
def _binder(reads_array: tuple[bool, ...], gives_array: tuple[bool, ...]) -> Callable[..., Bound]:
    """Straight-line code, since a loop over the arguments costs more than most methods do."""

    def each(arrays: tuple[bool, ...], array: str, scalar: str = "", between: str = ", ") -> str:
        forms = (array if is_array else scalar or array for is_array in arrays)
        return between.join(form.replace("#", str(i)) for i, form in enumerate(forms))

    count = len(gives_array)
    source = TEMPLATE.format(
        sources=each(reads_array, "source#"),
        arguments=each(reads_array, "values[source#].copy()", "values[source#]"),
        keys=each(gives_array, "key#"),
        shapes=each(gives_array, "shape#"),
        unpacks=count == 1 or f"type(returned) is tuple and len(returned) == {count}",
        results=each(gives_array, "y#"),
        fit=each(
            gives_array,
            "type(y#) is ndarray and y#.dtype is FLOAT and y#.shape == shape#",
            "isinstance(y#, float)",
            between=" and ",
        ),
        places=each(gives_array, "out[key#]"),
        stored=each(gives_array, "y#", "y# if type(y#) is float64 else float64(y#)"),
    )
    names: dict[str, Any] = {"ndarray": np.ndarray, "float64": np.float64, "fault": _fault}
    names["FLOAT"] = np.dtype(float)
    exec(compile(source, "<loopwright call>", "exec"), names)
    return names["bind"]
