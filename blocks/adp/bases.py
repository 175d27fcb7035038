"""Bases for the critic and the actor. Any function from (..., n) to (..., k) is one too."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from loopwright.blocks.adp.errors import LearningError
from loopwright.blocks.checks import as_floats
from loopwright.compose import Signal, setting
from loopwright.compose.support.arrays import Array, Indices

Basis: TypeAlias = Callable[[Signal], Signal]

# Each iteration solves a dense system of this size, which then takes seconds.
MAX_WEIGHTS = 4000


@dataclass(frozen=True, eq=False)
class Polynomial:
    """All monomials up to `degree`, lowest first: x1, x2, x1², x1 x2, x2², and so on.

    A critic leaves out the linear ones, since a value is least at zero error.

    Parameters
    ----------
    degree : int
        The highest degree.
    projection : array_like, optional
        A matrix. The variables are then projection @ x, which keeps a large state affordable.

    Examples
    --------
    >>> Polynomial(2)(np.array([2.0, 3.0]))
    array([2., 3., 4., 6., 9.])
    """

    degree: int
    _: KW_ONLY
    projection: Any = setting(None)

    def __post_init__(self) -> None:
        if not isinstance(self.degree, numbers.Integral) or not 1 <= self.degree <= 30:
            raise LearningError(f"degree must be a whole number from 1 to 30, not {self.degree!r}.")
        if self.projection is not None:
            matrix = np.atleast_2d(as_floats(self.projection))
            if matrix.ndim != 2 or not np.isfinite(matrix).all():
                raise LearningError("projection must be a matrix with a column for each variable.")
            object.__setattr__(self, "projection", matrix)

    def __call__(self, x: Signal) -> Signal:
        if self.projection is not None:
            _check_columns(self.projection, "the projection", x)
            x = x @ self.projection.T
        terms = [x]
        for parents, factors in _monomial_steps(x.shape[-1], self.degree):
            terms.append(terms[-1][..., parents] * x[..., factors])
        return np.concatenate(terms, axis=-1)


@functools.cache
def _monomial_steps(size: int, degree: int) -> list[tuple[Indices, Indices]]:
    """For each degree above 1: which monomial of the degree below times which variable."""
    count = math.comb(size + degree, degree) - 1
    if count > MAX_WEIGHTS:
        raise LearningError(
            f"Polynomial({degree}) of {size} variables has {count} terms; the limit is "
            f"{MAX_WEIGHTS}. Lower the degree, or learn on fewer variables."
        )
    steps = []
    last = np.arange(size)
    for _ in range(degree - 1):
        parents, last = np.nonzero(last[:, None] <= np.arange(size))
        steps.append((parents, last))
    return steps


@dataclass(frozen=True, eq=False)
class Radial:
    """Gaussian bumps.

    Parameters
    ----------
    centers : array_like
        A row for each bump.
    width : float or array_like
        The standard deviation: a number, or one for each variable.

    Examples
    --------
    >>> Radial([0.0, 1.0], 1.0)(np.array([1.0])).round(3)
    array([0.607, 1.   ])
    """

    centers: Any
    width: Any

    def __post_init__(self) -> None:
        centers = as_floats(self.centers)
        centers = centers[:, None] if centers.ndim == 1 else centers
        width = as_floats(self.width)
        if centers.ndim != 2 or not centers.size or not np.isfinite(centers).all():
            raise LearningError("centers must hold finite numbers, one row for each bump.")
        if width.shape not in ((), centers.shape[1:]) or not (width > 0).all():
            raise LearningError("width must be a positive number, or one for each variable.")
        object.__setattr__(self, "centers", centers)
        object.__setattr__(self, "width", width * np.ones(centers.shape[1]))

    def __call__(self, x: Signal) -> Signal:
        _check_columns(self.centers, "centers", x)
        distance = (x[..., None, :] - self.centers) / self.width
        return np.exp(-0.5 * np.sum(distance * distance, axis=-1))


@dataclass(frozen=True, eq=False)
class Features:
    """The terms that a policy weighs: each function of the error times each of the reference.

    When `anchored`, the value and the feedback are zero at zero error, whatever the weights.
    """

    critic: Basis
    actor: Basis
    reference: Basis | None = None
    anchored: bool = True

    def of_critic(self, error: Signal) -> Signal:
        terms = _from_zero(self.critic, error)
        if self.anchored and isinstance(self.critic, Polynomial):
            projection = self.critic.projection
            return terms[..., error.shape[-1] if projection is None else len(projection) :]
        return terms

    def of_actor(self, error: Signal) -> Signal:
        terms = _from_zero(self.actor, error)
        return terms if self.anchored else _with_constant(terms)

    def of_reference(self, reference: Signal) -> Signal:
        if self.reference is None:
            return np.ones((*reference.shape[:-1], 1))
        return _with_constant(self.reference(reference))


def products(first: Signal, second: Signal) -> Signal:
    """Each term of `first` times each term of `second`, row by row."""
    outer = first[..., :, None] * second[..., None, :]
    return outer.reshape((*outer.shape[:-2], first.shape[-1] * second.shape[-1]))


def _check_columns(matrix: Array, name: str, x: Signal) -> None:
    if matrix.shape[1] != x.shape[-1]:
        raise LearningError(
            f"{name} has {matrix.shape[1]} columns but there are {x.shape[-1]} variables. "
            "Give one column for each."
        )


def _from_zero(basis: Basis, error: Signal) -> Signal:
    if isinstance(basis, Polynomial):
        return basis(error)
    return basis(error) - basis(np.zeros(error.shape[-1]))


def _with_constant(terms: Signal) -> Signal:
    return np.concatenate([np.ones((*terms.shape[:-1], 1)), terms], axis=-1)
