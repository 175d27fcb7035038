"""Refusing data that no method could learn from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from loopwright.blocks.adp.check import diagnosis
from loopwright.blocks.adp.data.episodes import Intervals
from loopwright.blocks.adp.errors import LearningError
from loopwright.blocks.adp.identification.surrogate import LocalPlant
from loopwright.blocks.adp.numerics import (
    WORST_CONDITION,
    column_scales,
    condition,
    least_squares,
    rms,
    spread_rows,
)
from loopwright.blocks.adp.problem import Problem

# The share of an input that the state must leave unexplained, or else it is mere feedback.
MIN_EXPLORATION = 1e-3
# An input's least effect on some state, in standard errors.
MIN_EFFECT = 3.0


def check_excitation(problem: Problem, data: Intervals) -> None:
    # A linear model needs fewer rows than the Bellman equation, unless the bases are tiny.
    variables = len(problem.coordinates.lift) + problem.inputs + 1
    needed = min(2 * (problem.size + 1), 4 * variables)
    if len(data.u) < needed:
        raise LearningError(
            f"too little data: {len(data.u)} intervals for {problem.size} weights. "
            f"Record at least {needed}, and many more if they are noisy."
        )
    terms = problem.actor_terms(problem.error, problem.reference)
    if len(data.u) < 2 * terms.shape[1]:
        terms = problem.error @ problem.coordinates.reduce
    known = np.column_stack([terms, np.ones(len(data.u))])
    unexplained = data.u - known @ least_squares(known, data.u)
    exploration = rms(unexplained, axis=0) / column_scales(data.u)
    if exploration.min() < MIN_EXPLORATION:
        raise LearningError(
            f"too little excitation: input {int(exploration.argmin())} is constant or a "
            "function of the state, so its effect cannot be told from the plant's own motion. "
            "Add exploration noise to it while recording."
        )
    sizes, axes = np.linalg.svd(unexplained / rms(unexplained, axis=0), full_matrices=False)[1:]
    if sizes[-1] < MIN_EXPLORATION * sizes[0]:
        first, second = sorted(np.argsort(np.abs(axes[-1]))[-2:])
        raise LearningError(
            f"too little excitation: inputs {first} and {second} always move together, so their "
            "effects cannot be told apart. Explore each input on its own."
        )
    number = condition(terms)
    if not number < WORST_CONDITION:
        idle = np.flatnonzero(~problem.error.any(axis=0))
        cause = f"state {idle[0]} is always zero" if idle.size else f"condition {number:.1e}"
        raise LearningError(
            f"too little excitation: the data cannot tell the {problem.size} weights "
            f"apart ({cause}). Start episodes from more varied states, "
            "explore each input on its own, or use smaller bases with no redundant terms."
        )


def check_effect(plants: Sequence[LocalPlant]) -> None:
    """The inputs must move some state, around some reference, by more than chance would."""
    for plant in plants:
        model, rows = plant.model, spread_rows(len(plant.steps), 200)
        z, u = model.states[rows], plant.steps.u[rows]
        moved = model.terms(z, u) - model.terms(z, 0 * u)
        error = rms(rms(moved @ (model.draws - model.weights), axis=0), axis=0)
        if (rms(moved @ model.weights, axis=0) > MIN_EFFECT * error).any():
            return
    for plant in plants:
        if plant.history is not None and plant.history.delay:
            raise LearningError(diagnosis.history(plant, plant.history))
    raise LearningError(diagnosis.no_effect())
