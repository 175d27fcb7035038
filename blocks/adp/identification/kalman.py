"""Prediction errors under sensor noise, by a Kalman filter that runs on all episodes at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from loopwright.blocks.adp.identification.dynamics import ModelTerms, Steps
from loopwright.compose.support.arrays import Array, Indices

# Longer episodes are cut, which loses little and keeps the loop over time short.
MAX_RUN = 100


class NoiseModel(NamedTuple):
    """The sensor's variances, and the covariance of the disturbance in a step.

    A load that drifts has the covariance `drift`, and keeps the share `memory` in each step.
    """

    sensor: Array
    process: Array
    drift: Array | None = None
    memory: float = 0.0


class Filtered(NamedTuple):
    """`deviance` is twice the negative log-likelihood. The Gauss-Newton step for the weights, in
    the order of `weights.T.ravel()`, solves `information @ step = score`."""

    states: Array
    innovations: Array
    correction: Array
    deviance: float
    information: Array
    score: Array


def run_filter(
    steps: Steps,
    terms: ModelTerms,
    weights: Array,
    transitions: Array,
    noise: NoiseModel,
    *,
    with_score: bool = False,
) -> Filtered:
    """Filter with the model's `transitions`: one matrix, or one for each step.

    An innovation is independent of all earlier samples and inputs, so a fit to the innovations
    stays unbiased when the data were recorded under feedback.
    """
    first = np.flatnonzero(steps.position % MAX_RUN == 0)
    lengths = np.diff(first, append=len(steps))
    first = first[np.argsort(-lengths, kind="stable")]
    n, size = len(noise.sensor), weights.size if with_score else 0
    z, covariance = _first_estimate(steps, first, noise.sensor)
    process, sensor = noise.process, np.diag(noise.sensor)
    if noise.drift is not None:
        z, covariance = np.hstack([z, 0 * z]), _block_diagonal(covariance, noise.drift)
        process = _block_diagonal(process, (1 - noise.memory**2) * noise.drift)
        transitions = _block_diagonal(transitions, noise.memory * np.eye(n))
        transitions[:, :n, n:] = np.eye(n)
    eye, diagonal = np.eye(len(process)), np.arange(n)
    sensitivity = np.zeros((len(first), len(process), size))
    states, innovations = np.empty_like(steps.start), np.empty_like(steps.start)
    information, score = np.zeros((size, size)), np.zeros(size)
    deviance, correction = 0.0, np.zeros((n, n))
    for k in range(lengths.max()):
        count = np.count_nonzero(lengths > k)
        rows, z, covariance = first[:count] + k, z[:count], covariance[:count]
        f = transitions if len(transitions) == 1 else transitions[rows]
        states[rows], load = z[:, :n], z[:, n:]
        values = terms(z[:, :n], steps.u[rows], steps.length[rows])
        predicted = z[:, :n] + values @ weights
        if noise.drift is not None:
            predicted = np.hstack([predicted + load, noise.memory * load])
        covariance = f @ covariance @ f.mT + process
        whiten = np.linalg.inv(np.linalg.cholesky(covariance[:, :n, :n] + sensor))
        gain = covariance[..., :n] @ whiten.mT @ whiten
        innovation = (steps.end[rows] - predicted[:, :n])[..., None]
        white, innovations[rows] = whiten @ innovation, innovation[..., 0]
        share = count / len(whiten)
        deviance += np.vdot(white, white) - 2 * share * np.log(whiten[:, diagonal, diagonal]).sum()
        correction += share * gain[:, :n].sum(axis=0)
        if with_score:
            sensitivity = f @ sensitivity[:count]
            sensitivity.reshape(count, len(eye), n, -1)[:, diagonal, diagonal] += values[:, None]
            jacobian = (whiten @ sensitivity[:, :n]).reshape(-1, size)
            information += jacobian.T @ jacobian
            score += white.ravel() @ jacobian
            sensitivity -= gain @ sensitivity[:, :n]
        z, rest = predicted + (gain @ innovation)[..., 0], eye - gain @ eye[:n]
        covariance = rest @ covariance @ rest.mT + gain * noise.sensor @ gain.mT
    return Filtered(states, innovations, correction / len(steps), deviance, information, score)


def _block_diagonal(matrices: Array, other: Array) -> Array:
    """Block-diagonal matrices."""
    n = len(other)
    both = np.zeros((*matrices.shape[:-2], 2 * n, 2 * n))
    both[..., :n, :n], both[..., n:, n:] = matrices, other
    return both


def _first_estimate(steps: Steps, first: Indices, sensor: Array) -> tuple[Array, Array]:
    """The prior of each run: its first sample, shrunk toward the mean by the share of noise."""
    n = len(sensor)
    like = steps.start[first] if len(first) >= 10 * n else steps.start
    mean, deviation = like.mean(axis=0), np.sqrt(sensor) + 1e-12
    ratios, axes = np.linalg.eigh(np.atleast_2d(np.cov(((like - mean) / deviation).T)))
    kept = axes * (1 - 1 / np.maximum(ratios, 1.1)) @ axes.T
    z = mean + (steps.start[first] - mean) / deviation @ kept * deviation
    return z, (deviation[:, None] * kept * deviation)[None]
