"""Checks of a block's fields, for its `__post_init__`.

Each raises a `DiagramError` that names the block, the field and what it takes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any, NoReturn

import numpy as np

from loopwright.compose import Block, DiagramError
from loopwright.compose.core.parameters import is_parameter
from loopwright.compose.errors import suggest
from loopwright.compose.model.dependence import skip_check
from loopwright.compose.support.arrays import Array
from loopwright.compose.tracing.numpy.symbols import has_symbols

__all__ = [
    "choice",
    "count",
    "functions",
    "limits",
    "matrix",
    "numbers",
    "period",
    "positive",
    "semidefinite",
]


def refuse(block: Block, text: str) -> NoReturn:
    raise DiagramError(f"{type(block).__name__}: {text}")


def store(block: Block, **fields: Any) -> None:
    """Set fields of a block that is still being built."""
    vars(block).update(fields)


def as_floats(value: Any) -> Array:
    """A new array of floats, or one NaN if the value holds anything but numbers."""
    try:
        return np.array(value, dtype=float)
    except (ValueError, TypeError):
        return np.array(np.nan)


def numbers(block: Block, *names: str) -> None:
    """Each field holds finite numbers, in shapes that combine element by element.

    Parameters
    ----------
    block : Block
        The block that is being built.
    *names : str
        The fields.
    """
    for name in names:
        value = getattr(block, name)
        # A trace stands for finite parameters, and each test of a symbol would add a path.
        if has_symbols(value) and is_parameter(value):
            continue
        # A batch may build a block for each member, so plain numbers are kept away from NumPy.
        if (type(value) is float and math.isfinite(value)) or type(value) is int:
            continue
        if not is_parameter(value) or not np.size(value) or not np.isfinite(value).all():
            refuse(block, f"{name} takes finite numbers, not {value!r}.")
    _combine(block, names)


def scalars(block: Block, *names: str) -> None:
    for name in names:
        numbers(block, name)
        if np.ndim(getattr(block, name)):
            refuse(block, f"{name} takes one number, not {getattr(block, name)}.")


def positive(block: Block, *names: str, or_zero: bool = False) -> None:
    """Each field holds finite numbers above 0.

    Parameters
    ----------
    block : Block
        The block that is being built.
    *names : str
        The fields.
    or_zero : bool
        Whether 0 passes.
    """
    for name in names:
        numbers(block, name)
        value = getattr(block, name)
        wrong = value < 0 if or_zero else value <= 0
        if wrong is not False and np.any(wrong):
            refuse(block, f"{name} must be {'0 or more' if or_zero else 'positive'}, not {value}.")


def period(block: Block, optional: bool = False) -> None:
    """The field `period` is a positive, finite number.

    Parameters
    ----------
    block : Block
        The block that is being built.
    optional : bool
        Whether `None` passes.
    """
    value: Any = getattr(block, "period", None)
    if not (
        (value is None and optional) or (isinstance(value, Real) and 0 < float(value) < np.inf)
    ):
        refuse(block, f"period must be a positive, finite number, not {value!r}.")


def limits(block: Block) -> None:
    """The fields `lower` and `upper` are in order. Either may be `None` or infinite.

    Parameters
    ----------
    block : Block
        The block that is being built.
    """
    both = {name: getattr(block, name, None) for name in ("lower", "upper")}
    given = {name: value for name, value in both.items() if value is not None}
    for name, value in given.items():
        if not is_parameter(value) or np.isnan(value).any():
            refuse(block, f"{name} takes numbers, or None for no limit, not {value!r}.")
    _combine(block, given)
    if len(given) == 2 and np.any(given["lower"] > given["upper"]):
        refuse(block, f"lower ({given['lower']}) is above upper ({given['upper']}). Swap them.")


def count(block: Block, name: str, least: int = 1, most: int = 10_000) -> None:
    """A field annotated `int` holds a whole number.

    Parameters
    ----------
    block : Block
        The block that is being built.
    name : str
        The field.
    least, most : int
        Its range.
    """
    value = getattr(block, name)
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        refuse(block, f"{name} must be a whole number from {least} to {most}, not {value!r}.")


def kind(block: Block, name: str, wanted: Any, description: str) -> None:
    """The field holds an instance of `wanted`."""
    if not isinstance(value := getattr(block, name), wanted):
        refuse(block, f"{name} must be {description}, not {repr(value)[:60]}.")


def flags(block: Block, *names: str) -> None:
    for name in names:
        kind(block, name, bool | np.bool_, "True or False")


def functions(block: Block, *names: str) -> None:
    """Each field holds a function.

    Parameters
    ----------
    block : Block
        The block that is being built.
    *names : str
        The fields.
    """
    for name in names:
        kind(block, name, Callable, "a function")


def choice(block: Block, name: str, known: Collection[str]) -> None:
    """A field holds one of some words. A misspelt one gets a suggestion.

    Parameters
    ----------
    block : Block
        The block that is being built.
    name : str
        The field.
    known : collection of str
        The words.
    """
    value = getattr(block, name)
    if not isinstance(value, str) or value not in known:
        refuse(block, f"there is no {name} {value!r}. {suggest(value, known)}")


def increasing(block: Block, name: str, least: int = 1) -> None:
    numbers(block, name)
    grid = getattr(block, name)
    if np.ndim(grid) != 1 or len(grid) < least:
        refuse(block, f"{name} must be a list of {least} or more numbers.")
    if np.any(falls := np.diff(grid) <= 0):
        before, after = grid[np.argmax(falls)], grid[np.argmax(falls) + 1]
        refuse(block, f"{name} must increase, but {after:g} follows {before:g}.")


def matrix(block: Block, name: str, rows: int | None = None, columns: int | None = None) -> Array:
    """Store a field as a matrix, and give it. A flat list stands for one row or one column.

    Parameters
    ----------
    block : Block
        The block that is being built.
    name : str
        The field.
    rows, columns : int, optional
        The size that it must have.
    """
    numbers(block, name)
    value = np.atleast_2d(getattr(block, name))
    if np.ndim(getattr(block, name)) == 1 and (columns == 1 or rows not in (None, 1)):
        value = value.T
    wanted = (rows or value.shape[0], columns or value.shape[1])
    if value.shape != wanted:
        found = "×".join(map(str, value.shape))
        refuse(block, f"{name} must be {wanted[0]}×{wanted[1]}, not {found}.")
    store(block, **{name: value})
    return value


def symmetric(name: str, value: Any, size: int, definite: bool = False) -> Array:
    """A weight or covariance as a matrix, from a matrix, its diagonal or one number."""
    given = as_floats(value)
    if given.shape not in ((), (size,), (size, size)) or not np.isfinite(given).all():
        raise DiagramError(f"{name} takes one number, a list of {size} or a {size}×{size} matrix.")
    full = given if given.ndim == 2 else given * np.eye(size)
    if has_symbols(full):
        skip_check()  # eigenvalues cannot be traced
        return (full + full.T) / 2
    rounding = 1e-10 * abs(full).max()
    least = np.linalg.eigvalsh(full)[0]
    if abs(full - full.T).max() > rounding or (least <= 0 if definite else least < -rounding):
        semi = "" if definite else "semi"
        raise DiagramError(f"{name} must be symmetric and positive {semi}definite.")
    return (full + full.T) / 2


def semidefinite(block: Block, name: str, size: int, definite: bool = False) -> None:
    """Store a weight or covariance as a matrix, from a matrix, its diagonal or one number.

    Parameters
    ----------
    block : Block
        The block that is being built.
    name : str
        The field, which must be symmetric and positive semidefinite.
    size : int
        The rows of the matrix.
    definite : bool
        Whether it must also be invertible.
    """
    title = f"{type(block).__name__}: {name}"
    store(block, **{name: symmetric(title, getattr(block, name), size, definite)})


def initial_state(block: Block, size: int) -> None:
    """Store `x0` as a vector. Only 0 stands for all its elements: nothing else is padded."""
    if size or as_floats(vars(block)["x0"]).size:
        numbers(block, "x0")
    x0 = np.ravel(vars(block)["x0"])
    if x0.size != size and (x0.size != 1 or x0.any()):
        refuse(block, f"x0 needs one value for each of the {size} states, but has {x0.size}.")
    store(block, x0=x0 if x0.size == size else np.zeros(size))


def _combine(block: Block, names: Collection[str]) -> None:
    if len(names) < 2 or all(type(getattr(block, name)) is float for name in names):
        return
    shapes = {name: np.shape(getattr(block, name)) for name in names}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        refuse(block, f"the shapes of {listed} differ. Give one value, or one for each element.")
