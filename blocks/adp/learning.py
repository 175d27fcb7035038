"""Off-policy integral reinforcement learning: Algorithm 1 of Chen et al., with a check."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from loopwright.blocks.adp.advice import with_tested_advice
from loopwright.blocks.adp.bases import Basis, Features
from loopwright.blocks.adp.data.episodes import Intervals
from loopwright.blocks.adp.errors import LearningError
from loopwright.blocks.adp.iteration.discounting import Progress, check_discount
from loopwright.blocks.adp.policy import Policy
from loopwright.blocks.adp.problem import Problem
from loopwright.blocks.adp.selection import FirstPolicy, Options, Selection
from loopwright.compose.errors import suggest
from loopwright.compose.support.arrays import Array

Method = Literal["auto", "direct", "model"]
METHODS = ("auto", "direct", "model")


def learn(
    episodes: Iterable[Sequence[Any]],
    *,
    q: Callable[[Array], ArrayLike],
    R: ArrayLike,
    critic: Basis,
    actor: Basis,
    bound: ArrayLike | None = None,
    reference: Basis | None = None,
    discount: float = 0.0,
    staged: bool = True,
    anchored: bool = True,
    progress: Progress | None = None,
    interval: float | None = None,
    initial: FirstPolicy | None = None,
    method: Method = "auto",
) -> Policy:
    """Learn the feedback that minimizes ∫ exp(-discount t) (q(x) + U(u)) dt.

    The plant is any x' = f(x) + s(x) u, and only its records are seen. Every policy is checked
    in closed loop on a model of those records, with its input held for their period.

    Parameters
    ----------
    episodes : iterable
        Each is (t, x, u), or (t, x, u, reference) for tracking, where `q` and the bases take
        the error x - reference.
    q : callable
        The state's cost, from (..., n) to (...).
    R : float or array_like
        U(u) is uᵀRu. A number, a diagonal or a matrix.
    critic, actor : callable
        Bases for the value and the feedback, such as `Polynomial(2)` and `Polynomial(1)`.
    bound : float or array_like, optional
        Keeps |u| below it: the feedback is a tanh, and U the penalty that leads to one.
    reference : callable, optional
        A basis of the reference, with which the weights vary.
    discount : float
        Per unit of time.
    staged : bool
        False starts at the final discount, as the paper does. The first policy must then be
        admissible.
    anchored : bool
        False frees the value and the feedback at zero error, to counter an unknown load.
    progress : callable, optional
        Called with the share of the work that is done.
    interval : float, optional
        The length Δt of the Bellman equation's intervals, rounded to whole samples. By default
        it is one sample, or several under sensor noise.
    initial : Policy, callable or array_like, optional
        An admissible first policy: a `Policy`, a function from errors (..., n) to inputs
        (..., m), or a gain K for u = -K x. By default it is zero.
    method : {"auto", "direct", "model"}
        "direct" takes the weights from the data alone, and "model" from a model fitted to them.
        "auto" goes through the model only where the direct way does worse.

    Returns
    -------
    Policy
        Its `report` says which way learning went, and what the check found. A finding
        that falls short of a refusal also gives a warning.

    Raises
    ------
    LearningError
        In place of a bad policy, with the likely cause and a remedy.

    Examples
    --------
    >>> import numpy as np
    >>> from loopwright.blocks import adp
    >>> u, x = np.random.default_rng(0).normal(size=200), [1.0]
    >>> for held in u[:-1]:  # x' = -x + u
    ...     x.append(held + (x[-1] - held) * np.exp(-0.01))
    >>> policy = adp.learn(
    ...     [(0.01 * np.arange(200), x, u)], q=lambda x: (x**2).sum(-1), R=1.0,
    ...     critic=adp.Polynomial(2), actor=adp.Polynomial(1),
    ... )
    >>> policy(1.0).round(3), policy.report.method
    (array([-0.414]), 'direct')
    """
    check_method(method)
    check_discount(discount)
    data = Intervals.of(episodes)
    features = Features(critic, actor, reference, anchored)
    problem = Problem(data.error[0], data.reference[0], data.u.shape[1], features, q, R, bound)
    selection = Selection(problem, data, Options(discount, staged, interval, initial), progress)
    try:
        policy = selection.choose(method)
    except LearningError as refusal:
        raise with_tested_advice(refusal, selection, method) from None
    assert policy.report is not None
    for note in policy.report.notes:
        warnings.warn(note, stacklevel=2)
    if progress is not None:
        progress(1.0)
    return policy


def check_method(method: object) -> None:
    if method not in METHODS:
        raise LearningError(f"there is no method {method!r}. {suggest(str(method), METHODS)}")
