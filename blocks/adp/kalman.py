"""Prediction errors under sensor noise, by a Kalman filter that runs on all episodes at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from loopwright.blocks.adp.bases import Array
from loopwright.blocks.adp.dynamics import Steps, Terms

# Longer episodes are cut, which loses little and keeps the loop over time short.
MAX_RUN = 100


class Filtered(NamedTuple):
    """`misfit` is twice the negative log-likelihood. The Gauss-Newton step for the weights, in
    the order of `weights.T.ravel()`, solves `information @ step = score`."""

    states: Array
    innovations: Array
    correction: Array
    misfit: float
    information: Array
    score: Array


def run_filter(
    steps: Steps,
    terms: Terms,
    weights: Array,
    transitions: Array,
    sensor: Array,
    process: Array,
    *,
    slopes: bool = False,
) -> Filtered:
    """Filter with the model's `transitions`: one matrix, or one for each step.

    `sensor` holds the variances of the measurements, and `process` is the covariance of the
    disturbance in a step. An innovation is independent of all earlier samples and inputs, so a
    fit to the innovations stays unbiased when the data were recorded under feedback.
    """
    first = np.flatnonzero(steps.position % MAX_RUN == 0)
    lengths = np.diff(first, append=len(steps))
    first = first[np.argsort(-lengths, kind="stable")]
    n, noise = len(sensor), np.diag(sensor)
    size = weights.size if slopes else 0
    z, covariance = _first_estimate(steps, first, sensor)
    sensitivity = np.zeros((len(first), n, size))
    states, innovations = np.empty_like(steps.start), np.empty_like(steps.start)
    information, score = np.zeros((size, size)), np.zeros(size)
    misfit, correction, diagonal = 0.0, np.zeros((n, n)), np.arange(n)
    for k in range(lengths.max()):
        count = np.count_nonzero(lengths > k)
        rows, z, covariance = first[:count] + k, z[:count], covariance[:count]
        f = transitions if len(transitions) == 1 else transitions[rows]
        values = terms(z, steps.u[rows], steps.length[rows])
        predicted, covariance = z + values @ weights, f @ covariance @ f.mT + process
        whiten = np.linalg.inv(np.linalg.cholesky(covariance + noise))
        gain = covariance @ whiten.mT @ whiten
        innovation = (steps.end[rows] - predicted)[..., None]
        white = whiten @ innovation
        states[rows], innovations[rows] = z, innovation[..., 0]
        share = count / len(whiten)
        misfit += np.vdot(white, white) - 2 * share * np.log(whiten[:, diagonal, diagonal]).sum()
        correction += share * gain.sum(axis=0)
        if slopes:
            sensitivity = f @ sensitivity[:count]
            sensitivity.reshape(count, n, n, -1)[:, diagonal, diagonal] += values[:, None]
            jacobian = (whiten @ sensitivity).reshape(-1, size)
            information += jacobian.T @ jacobian
            score += white.ravel() @ jacobian
            sensitivity -= gain @ sensitivity
        z, rest = predicted + (gain @ innovation)[..., 0], np.eye(n) - gain
        covariance = rest @ covariance @ rest.mT + gain * sensor @ gain.mT
    return Filtered(states, innovations, correction / len(steps), misfit, information, score)


def _first_estimate(steps: Steps, first: Array, sensor: Array) -> tuple[Array, Array]:
    """First samples, drawn toward their mean so that their errors are unrelated to them."""
    n = len(sensor)
    like = steps.start[first] if len(first) >= 10 * n else steps.start
    mean, deviation = like.mean(axis=0), np.sqrt(sensor) + 1e-12
    ratios, axes = np.linalg.eigh(np.atleast_2d(np.cov(((like - mean) / deviation).T)))
    kept = axes * (1 - 1 / np.maximum(ratios, 1.1)) @ axes.T
    z = mean + (steps.start[first] - mean) / deviation @ kept * deviation
    return z, (deviation[:, None] * kept * deviation)[None]
