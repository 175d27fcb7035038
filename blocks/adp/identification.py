"""Fitting a model of the plant to data with sensor noise, disturbances and feedback."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from loopwright.blocks.adp.bases import Array
from loopwright.blocks.adp.dynamics import Dynamics, Steps, Terms
from loopwright.blocks.adp.episodes import held_out_rows
from loopwright.blocks.adp.kalman import Filtered, run_filter
from loopwright.blocks.adp.numerics import (
    column_scales,
    least_squares,
    positive_part,
    rms,
    spread_rows,
)

DRAWS = 100
# The degrees of the drift and of the input's gain, tried in this order.
DEGREES = ((1, 1), (2, 0), (2, 1), (3, 0), (3, 2), (5, 0), (5, 4))
MAX_TERMS = 150
ROWS_A_TERM = 8
SELECTION_ROWS = 3000
# Richer terms must cut the held-out error's variance by this share.
MIN_IMPROVEMENT = 0.02
# A model that misses this share of the motion is good enough.
EXACT = 2e-3
ROUNDS = 8
MAX_FILTER_WORK = 1e10
RANK = 1e-10


def identify(steps: Steps, anchored: bool) -> Dynamics:
    """The simplest model that predicts held-out steps about as well as any.

    When `anchored`, it has a constant term only if the data call for one.
    """
    both = np.vstack([steps.start, steps.end])
    terms = Terms(both.min(axis=0), both.max(axis=0), uneven=bool(rms(steps.length - 1) > 1e-4))
    model = _fit(steps, terms)
    for _ in range(3):
        richer = _richer_terms(steps, model)
        if richer is None:
            break
        model = _fit(steps, richer)
    if anchored and not _has_load(steps, model):
        model = _fit(steps, replace(model.terms, constant=False))
    return model


def load_is_real(steps: Steps, model: Dynamics) -> bool:
    """Whether the constant term stays when the model may bend, or only stands in for a bend."""
    bent = replace(model.terms, degree=max(2, model.terms.degree))
    if bent.count(steps.u.shape[1]) > min(MAX_TERMS, len(steps) / 3):
        return True
    return _has_load(steps, _fit(steps, bent))


def _has_load(steps: Steps, model: Dynamics) -> bool:
    row = steps.start.shape[1] + steps.u.shape[1]
    return bool((np.abs(model.weights[row]) > 4 * model.draws[:, row].std(axis=0) + 1e-12).any())


def _richer_terms(steps: Steps, model: Dynamics) -> Terms | None:
    """Terms that explain the model's errors on held-out steps, if there are any."""
    rows = spread_rows(len(steps), SELECTION_ROWS)
    z, u, length, errors = (
        a[rows] for a in (model.states, steps.u, steps.length, model.innovations)
    )
    floor = (EXACT * column_scales(steps.end - steps.start)) ** 2
    if (np.mean(errors**2, axis=0) < floor).all():
        return None
    held = held_out_rows(len(rows))

    def score(terms: Terms) -> float:
        values = terms(z, u, length)
        left = errors[held] - values[held] @ least_squares(values[~held], errors[~held], RANK)
        return float(np.log(np.mean(left**2, axis=0) + floor).sum())

    best, least = None, score(model.terms)
    # Chance alone moves the score of few held-out rows.
    margin = MIN_IMPROVEMENT * z.shape[1] + 12 / held.sum()
    for degree, gain_degree in DEGREES:
        terms = replace(model.terms, degree=degree, gain_degree=gain_degree)
        count = terms.count(u.shape[1])
        if len(model.weights) < count <= min(MAX_TERMS, len(rows) / ROWS_A_TERM):
            value = score(terms)
            if value < least - margin:
                best, least = terms, value
    return best


def _fit(steps: Steps, terms: Terms) -> Dynamics:
    """Least squares on clean data. Under sensor noise, instruments and then maximum likelihood."""
    values, change = terms(steps.start, steps.u, steps.length), steps.end - steps.start
    plain = _regress(steps, terms, values, values, change, np.arange(len(steps)))
    later = np.flatnonzero(steps.position > 0)
    if len(later) < max(len(steps) / 5, 2 * values.shape[1] + 5):
        return _doubting_the_sensor(steps, plain, values)
    if (rms(plain.innovations, axis=0) < 1e-6 * column_scales(change)).all():
        return plain
    before = np.column_stack([steps.start[later - 1], steps.u[later - 1], np.ones(len(later))])
    expected = before @ least_squares(before, steps.start[later], RANK)
    instruments = terms(expected, steps.u[later], steps.length[later])
    model = _regress(steps, terms, instruments, values, change, later)
    sensor, _, evidence = _noise(steps, terms, model.weights, _transitions(steps, model))
    if evidence < 2.0:
        return plain
    model = replace(model, sensor=sensor)
    if change.size * model.weights.size**2 < MAX_FILTER_WORK:
        with suppress(np.linalg.LinAlgError, FloatingPointError), np.errstate(over="raise"):
            return _most_likely(steps, model)
    return model


def _regress(
    steps: Steps, terms: Terms, instruments: Array, values: Array, change: Array, rows: Array
) -> Dynamics:
    scales = column_scales(values)
    basis, sizes, _ = np.linalg.svd(instruments / column_scales(instruments), full_matrices=False)
    basis = basis[:, sizes > RANK * sizes[0]]
    inverse = np.linalg.pinv(basis.T @ values[rows] / scales, RANK) / scales[:, None]
    weights = inverse @ (basis.T @ change[rows])
    errors, n = change - values @ weights, change.shape[1]
    variances, axes = np.linalg.eigh(errors.T @ errors / max(len(errors) - len(weights), 1))
    root = axes * np.sqrt(np.maximum(variances, 0.0)) * _persistence(steps, errors)[:, None]
    normal = np.random.default_rng(0).normal(size=(DRAWS, inverse.shape[1], n))
    draws = weights + inverse @ normal @ root.T
    return Dynamics(terms, weights, draws, steps.start, errors, np.zeros(n), np.eye(n))


def _persistence(steps: Steps, errors: Array) -> Array:
    """How much errors that neighbouring steps share widen each state's standard errors."""
    later = np.flatnonzero(steps.position > 0)
    if not later.size:
        return np.ones(errors.shape[1])
    shared = np.mean(errors[later] * errors[later - 1], axis=0) / column_scales(errors) ** 2
    shared = np.clip(shared, 0.0, 0.9)
    return np.sqrt(np.minimum((1 + shared) / (1 - shared), steps.position.max() + 1))


def _doubting_the_sensor(steps: Steps, model: Dynamics, values: Array) -> Dynamics:
    """Lone steps cannot tell a disturbance from sensor noise, which makes a plant look more
    stable than it is. So the draws range over both."""
    n = steps.start.shape[1]
    bias = np.zeros_like(model.weights)
    bias[:n] = np.mean(model.innovations**2, axis=0)[:, None] / 2 * (np.eye(n) + model.weights[:n])
    shift = np.linalg.pinv(values.T @ values / len(values)) @ bias
    return replace(model, draws=model.draws + np.linspace(0, 1, DRAWS)[:, None, None] * shift)


def _transitions(steps: Steps, model: Dynamics) -> Array:
    rows = slice(1 if model.terms.linear and not model.terms.uneven else None)
    at = model.states[rows], steps.u[rows], steps.length[rows]
    return model.terms.slopes(model.weights, *at)[0]


def _noise(
    steps: Steps, terms: Terms, weights: Array, transitions: Array
) -> tuple[Array, Array, float]:
    """The sensor's variances, the disturbance's covariance, and the evidence for sensor noise.

    A step's error is v[k + 1] - F v[k] + w[k], so neighbours share only the sensor's noise v.
    The evidence is in standard errors.
    """
    errors = steps.end - steps.start - terms(steps.start, steps.u, steps.length) @ weights
    later, f = np.flatnonzero(steps.position > 0), transitions.mean(axis=0)
    whole = errors.T @ errors / len(errors)
    variances = np.diag(whole) + 1e-9 * np.trace(whole) + 1e-300
    shared = errors[later].T @ errors[later - 1] / len(later)
    seen = np.sum(f**2 / variances[:, None], axis=0) + 1e-300
    sensor = -np.sum(f * shared / variances[:, None], axis=0) / seen
    evidence = np.max(sensor * np.sqrt(seen * len(later) / variances))
    sensor = np.clip(sensor, 1e-3 * variances, variances)
    process = whole - np.diag(sensor) - f * sensor @ f.T
    scale = np.sqrt(np.outer(variances, variances))
    doubt = np.diag(variances) / np.sqrt(len(later))
    return sensor, positive_part(process / scale) * scale + doubt, float(evidence)


def _most_likely(steps: Steps, model: Dynamics) -> Dynamics:
    """Gauss-Newton on the prediction errors, in turns with the noise's covariances."""
    terms, weights, share = model.terms, model.weights, 1.0
    for _ in range(ROUNDS):
        transitions = _transitions(steps, model)
        sensor, process, _ = _noise(steps, terms, weights, transitions)

        def filtered(at: Array, share: float, slopes: bool = False) -> Filtered:
            noise = sensor, share * process  # noqa: B023
            return run_filter(steps, terms, at, transitions, *noise, slopes=slopes)  # noqa: B023

        now = filtered(weights, share, slopes=True)
        scales = np.sqrt(np.diag(now.information)) + 1e-300
        sizes, axes = np.linalg.eigh(now.information / np.outer(scales, scales))
        root = axes / np.sqrt(np.maximum(sizes, 1e-13)) / scales[:, None]
        step = (root @ (now.score @ root)).reshape(weights.T.shape).T
        settled = np.sum((now.score @ root) ** 2) < 0.1 * weights.size
        for length in (1.0, 0.3, 0.1):
            after = filtered(weights + length * step, share)
            if settled or after.misfit < now.misfit:
                weights, now = weights + length * step, after
                break
        else:
            settled = True
        normal = np.random.default_rng(0).normal(size=(DRAWS, weights.size))
        draws = (normal @ root.T).reshape(DRAWS, *weights.T.shape).mT
        draws = weights + draws * _persistence(steps, now.innovations)
        model = Dynamics(terms, weights, draws, now.states, now.innovations, sensor, now.correction)
        # Moments cannot tell a small disturbance from none, but the likelihood can.
        if share > 1e-3 and filtered(weights, share / 10).misfit < now.misfit - 2:
            share /= 10
        elif settled:
            break
    return model
