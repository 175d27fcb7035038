"""Fitting a model of the plant to data with sensor noise, disturbances and feedback."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from loopwright.blocks.adp.data.episodes import held_out_rows
from loopwright.blocks.adp.identification.dynamics import DRAWS, FittedModel, ModelTerms, Steps
from loopwright.blocks.adp.identification.likelihood import (
    DRIFT_WINDOW,
    most_likely,
    sensor_noise,
    variance_inflation,
)
from loopwright.blocks.adp.numerics import (
    RANK_TOLERANCE,
    column_scales,
    least_squares,
    rms,
    spread_rows,
)
from loopwright.compose.support.arrays import Array, Indices

# The degrees of the drift and of the input's gain, tried in this order.
DEGREES = ((1, 1), (2, 0), (2, 1), (3, 0), (3, 2), (5, 0), (5, 4))
# The most terms of a nonlinear model, which bounds the work.
MAX_TERMS = 150
# The rows that each term needs, against overfitting.
ROWS_A_TERM = 8
# The most rows on which the degrees are compared.
SELECTION_ROWS = 3000
# Richer terms must cut the held-out error's variance by this share.
MIN_IMPROVEMENT = 0.02
# A model that misses this share of the motion is good enough.
EXACT = 2e-3
# Values times weights squared. Beyond it maximum likelihood is too slow, and instruments stand.
MAX_FILTER_WORK = 1e10


def identify(steps: Steps, anchored: bool) -> FittedModel:
    """The simplest model that predicts held-out steps about as well as any.

    When `anchored`, it has a constant term only if the data call for one.
    """
    model = _fit(steps, _linear_terms(steps))
    for _ in range(3):
        richer = _richer_terms(steps, model)
        if richer is None:
            break
        model = _fit(steps, richer)
    if anchored and not _has_load(steps, model):
        model = _fit(steps, replace(model.terms, constant=False))
    return model


def with_drift(steps: Steps, model: FittedModel, anchored: bool) -> FittedModel:
    """A model with a load that drifts, such as a day's demand, if it beats `model` by the BIC.

    Left out, such a load biases the weights, and passes for a nonlinear term.
    """
    if np.median(steps.position) < DRIFT_WINDOW:
        return model
    found = []
    linear = _linear_terms(steps)
    for terms in [linear] if model.terms.linear else [model.terms, linear]:
        drifting = _fit(steps, replace(terms, constant=True), drifts=True)
        if drifting.drifts:
            found.append(drifting)

    def criterion(fit: FittedModel) -> float:
        return fit.deviance + (fit.weights.size + 2 * fit.drifts) * np.log(len(steps))

    best = min([model, *found], key=criterion)
    if best.drifts and anchored and not _has_load(steps, best):
        return _fit(steps, replace(best.terms, constant=False), drifts=True)
    return best


def _linear_terms(steps: Steps) -> ModelTerms:
    both = np.vstack([steps.start, steps.end])
    return ModelTerms(both.min(axis=0), both.max(axis=0), uneven=bool(rms(steps.length - 1) > 1e-4))


def load_is_real(steps: Steps, model: FittedModel) -> bool:
    """Whether the constant term stays when the model may bend, or only stands in for a bend."""
    bent = replace(model.terms, degree=max(2, model.terms.degree))
    if bent.count(steps.u.shape[1]) > min(MAX_TERMS, len(steps) / 3):
        return True
    return _has_load(steps, _fit(steps, bent, model.drifts))


def _has_load(steps: Steps, model: FittedModel) -> bool:
    row = steps.start.shape[1] + steps.u.shape[1]
    return bool((np.abs(model.weights[row]) > 4 * model.draws[:, row].std(axis=0) + 1e-12).any())


def _richer_terms(steps: Steps, model: FittedModel) -> ModelTerms | None:
    """Terms that explain the model's errors on held-out steps, if there are any."""
    rows = spread_rows(len(steps), SELECTION_ROWS)
    z, u, length, errors = (
        a[rows] for a in (model.states, steps.u, steps.length, model.innovations)
    )
    floor = (EXACT * column_scales(steps.end - steps.start)) ** 2
    if (np.mean(errors**2, axis=0) < floor).all():
        return None
    held = held_out_rows(len(rows))

    def score(terms: ModelTerms) -> float:
        values = terms(z, u, length)
        left = errors[held] - values[held] @ least_squares(
            values[~held], errors[~held], RANK_TOLERANCE
        )
        return float(np.log(np.mean(left**2, axis=0) + floor).sum())

    best, least = None, score(model.terms)
    # The second term allows for the score's sampling error, which grows as the rows get fewer.
    margin = MIN_IMPROVEMENT * z.shape[1] + 12 / held.sum()
    for degree, gain_degree in DEGREES:
        terms = replace(model.terms, degree=degree, gain_degree=gain_degree)
        count = terms.count(u.shape[1])
        if len(model.weights) < count <= min(MAX_TERMS, len(rows) / ROWS_A_TERM):
            value = score(terms)
            if value < least - margin:
                best, least = terms, value
    return best


def _fit(steps: Steps, terms: ModelTerms, drifts: bool = False) -> FittedModel:
    """Least squares on clean data. Under sensor noise, instruments and then maximum likelihood."""
    values, change = terms(steps.start, steps.u, steps.length), steps.end - steps.start
    plain = _regress(steps, terms, values, values, change, np.arange(len(steps)))
    later = np.flatnonzero(steps.position > 0)
    if len(later) < max(len(steps) / 5, 2 * values.shape[1] + 5):
        return _with_sensor_bias(steps, plain, values)
    if (rms(plain.innovations, axis=0) < 1e-6 * column_scales(change)).all():
        return plain
    before = np.column_stack([steps.start[later - 1], steps.u[later - 1], np.ones(len(later))])
    expected = before @ least_squares(before, steps.start[later], RANK_TOLERANCE)
    instruments = terms(expected, steps.u[later], steps.length[later])
    model = _regress(steps, terms, instruments, values, change, later)
    sensor, evidence = sensor_noise(steps, model)
    if evidence < 2.0:
        return _refined(steps, plain, True) if drifts else plain
    return _refined(steps, replace(model, sensor=sensor), drifts)


def _refined(steps: Steps, model: FittedModel, drifts: bool) -> FittedModel:
    if steps.start.size * model.weights.size**2 < MAX_FILTER_WORK:
        with suppress(np.linalg.LinAlgError, FloatingPointError), np.errstate(over="raise"):
            return most_likely(steps, model, drifts)
    return model


def _regress(
    steps: Steps, terms: ModelTerms, instruments: Array, values: Array, change: Array, rows: Indices
) -> FittedModel:
    scales = column_scales(values)
    basis, sizes, _ = np.linalg.svd(instruments / column_scales(instruments), full_matrices=False)
    basis = basis[:, sizes > RANK_TOLERANCE * sizes[0]]
    inverse = np.linalg.pinv(basis.T @ values[rows] / scales, RANK_TOLERANCE) / scales[:, None]
    weights = inverse @ (basis.T @ change[rows])
    errors, n = change - values @ weights, change.shape[1]
    variances, axes = np.linalg.eigh(errors.T @ errors / max(len(errors) - len(weights), 1))
    root = axes * np.sqrt(np.maximum(variances, 0.0)) * variance_inflation(steps, errors)[:, None]
    normal = np.random.default_rng(0).normal(size=(DRAWS, inverse.shape[1], n))
    draws = weights + inverse @ normal @ root.T
    deviance = len(errors) * np.sum(1 + np.log(np.maximum(variances, 0.0) + 1e-300)) - n * len(
        weights
    )
    return FittedModel(terms, weights, draws, steps.start, errors, np.zeros(n), np.eye(n), deviance)


def _with_sensor_bias(steps: Steps, model: FittedModel, values: Array) -> FittedModel:
    """Spread the draws over the errors-in-variables bias of least squares.

    Lone steps cannot tell a disturbance from sensor noise, which makes a plant look more stable
    than it is.
    """
    n = steps.start.shape[1]
    bias = np.zeros_like(model.weights)
    bias[:n] = np.mean(model.innovations**2, axis=0)[:, None] / 2 * (np.eye(n) + model.weights[:n])
    shift = np.linalg.pinv(values.T @ values / len(values)) @ bias
    return replace(model, draws=model.draws + np.linspace(0, 1, DRAWS)[:, None, None] * shift)
