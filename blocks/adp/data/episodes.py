"""Recorded data: checking it, and cutting it into the intervals that learning uses."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from loopwright.blocks.adp.errors import LearningError
from loopwright.blocks.checks import as_floats
from loopwright.compose.support.arrays import Array, Indices, Mask

# The rows are cut into so many runs, of which every fifth is held out.
HELD_OUT_RUNS = 40


class Episode(NamedTuple):
    """One unbroken record, a row an instant. `u[k]` is held from `t[k]` to `t[k + 1]`.

    Parameters
    ----------
    t : array_like
        Rising times.
    x : array_like
        The plant's state.
    u : array_like
        The input that was really applied. In tracking, that less the feedforward.
    reference : array_like, optional
        In tracking, the state's reference.

    Examples
    --------
    >>> Episode(t=[0.0, 0.1], x=[1.0, 0.9], u=[-1.0, 0.0]).x
    [1.0, 0.9]
    """

    t: Any
    x: Any
    u: Any
    reference: Any = None


@dataclass(frozen=True, eq=False)
class Intervals:
    """All pairs of neighbouring rows. `error` and `reference` are (start or end, interval, n).

    `position` counts the intervals of the same episode that come before each one.
    """

    duration: Array
    error: Array
    reference: Array
    u: Array
    position: Indices

    @property
    def period(self) -> float:
        """The usual time between samples."""
        return float(np.median(self.duration))

    @property
    def regulating(self) -> bool:
        """Whether each episode's reference is constant, so that the loop has to come to rest."""
        return np.array_equal(*self.reference)

    @classmethod
    def of(cls, episodes: Iterable[Sequence[Any]]) -> Intervals:
        checked = [_checked(episode, number) for number, episode in enumerate(episodes)]
        if not checked:
            raise LearningError("there are no episodes. Give a list of (t, x, u).")
        widths = [tuple(part.shape[1] for part in episode[1:]) for episode in checked]
        for number, width in enumerate(widths):
            if width != widths[0]:
                raise LearningError(
                    f"x, u and the reference have {width} columns in episode {number} but "
                    f"{widths[0]} in episode 0. Record the same signals in each."
                )
        t, error, u, reference = zip(*checked, strict=True)
        return cls(
            np.concatenate([np.diff(times) for times in t]),
            _ends(error),
            _ends(reference),
            np.concatenate(u),
            np.concatenate([np.arange(len(held)) for held in u]),
        )


def held_out_rows(count: int) -> Mask:
    """A fifth of the rows, in whole runs, because neighbouring rows are nearly copies."""
    return np.arange(count) * HELD_OUT_RUNS // count % 5 == 2


def _ends(parts: Sequence[Array]) -> Array:
    return np.stack([np.concatenate([p[rows] for p in parts]) for rows in np.s_[:-1, 1:]])


def _checked(episode: Sequence[Any], number: int) -> tuple[Array, Array, Array, Array]:
    """The times, errors, held inputs and references of one episode."""
    where = f"episode {number}"
    if not isinstance(episode, tuple | list) or len(episode) not in (3, 4):
        raise LearningError(
            f"{where} is not (t, x, u) or (t, x, u, reference). "
            "Give a list of them, even for one episode: [(t, x, u)]."
        )
    given = Episode(*episode)
    t = as_rows(given.t, "t", where)
    if t.shape[1] != 1 or len(t) < 2:
        raise LearningError(f"{where}: t must be one column of at least two times.")
    x, u = as_rows(given.x, "x", where), as_rows(given.u, "u", where)
    tracking = given.reference is not None
    reference = as_rows(given.reference, "the reference", where) if tracking else x[:, :0]
    if len(x) != len(t) or len(reference) != len(t) or len(u) not in (len(t), len(t) - 1):
        raise LearningError(
            f"{where}: the lengths differ: t has {len(t)} rows, x {len(x)}, u {len(u)}"
            + (f", the reference {len(reference)}" if tracking else "")
            + ". Give one row for each instant."
        )
    if tracking and reference.shape != x.shape:
        raise LearningError(
            f"{where}: x has {x.shape[1]} columns but the reference has {reference.shape[1]}. "
            "Give a reference for each state."
        )
    u = u[: len(t) - 1]
    for name, values in (("t", t), ("x", x), ("u", u), ("the reference", reference)):
        bad = np.flatnonzero(~np.isfinite(values).all(axis=1))
        if bad.size:
            raise LearningError(
                f"{where}: {name} is NaN or infinite at row {bad[0]}. "
                "Cut the record at its gaps with adp.split_log(t, x, u)."
            )
    backwards = np.flatnonzero(np.diff(t[:, 0]) <= 0)
    if backwards.size:
        raise LearningError(
            f"{where}: t does not increase at row {backwards[0] + 1}. "
            "Sort the rows, or cut the record there with adp.split_log(t, x, u)."
        )
    return t[:, 0], x - reference if tracking else x, u, reference


def as_rows(values: ArrayLike, name: str, where: str) -> Array:
    array = as_floats(values)
    if array.ndim not in (1, 2) or not array.size:
        raise LearningError(f"{where}: {name} must be an array of numbers, one row an instant.")
    return array.reshape(len(array), -1)
