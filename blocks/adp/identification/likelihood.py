"""The most likely model, and the noise that goes with it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from loopwright.blocks.adp.identification.dynamics import DRAWS, FittedModel, Steps
from loopwright.blocks.adp.identification.kalman import NoiseModel, run_filter
from loopwright.blocks.adp.numerics import column_scales, positive_part
from loopwright.compose.support.arrays import Array

# The most Gauss-Newton steps. They start from instruments, which is already near.
ROUNDS = 8
# Errors are averaged over at least this many steps to show a load that drifts.
DRIFT_WINDOW = 10


def variance_inflation(steps: Steps, errors: Array) -> Array:
    """The factor on each state's standard errors, for residuals that are AR(1)."""
    later = np.flatnonzero(steps.position > 0)
    if not later.size:
        return np.ones(errors.shape[1])
    shared = np.mean(errors[later] * errors[later - 1], axis=0) / column_scales(errors) ** 2
    shared = np.clip(shared, 0.0, 0.9)
    return np.sqrt(np.minimum((1 + shared) / (1 - shared), steps.position.max() + 1))


def sensor_noise(steps: Steps, model: FittedModel) -> tuple[Array, float]:
    """The sensor's variances, and the evidence that it has any noise, in standard errors."""
    noise, evidence = _moments(steps, model, _transitions(steps, model), _NoiseFactors())
    return noise.sensor, evidence


@dataclass(frozen=True)
class _NoiseFactors:
    """What the method of moments estimates badly, so that the likelihood decides it.

    `process` and `drift` are factors on its covariances of the disturbance and of the drifting
    load. `forgotten` is the share of that load which decays in a step.
    """

    process: float = 1.0
    drift: float = 0.0
    forgotten: float = 0.05

    def neighbours(self) -> list[list[tuple[str, float]]]:
        """For each share, the other values that are worth a try."""
        process = []
        if self.process > 1e-3:
            process.append(("process", self.process / 10))
        if not self.drift:
            return [process]
        if self.process < 0.3:
            process.append(("process", self.process * 3))
        drift = [("drift", self.drift * factor) for factor in (0.4, 2.0)]
        forgotten = [("forgotten", min(self.forgotten * factor, 0.6)) for factor in (0.3, 2.5)]
        return [process, drift, forgotten]


def _transitions(steps: Steps, model: FittedModel) -> Array:
    rows = slice(1 if model.terms.linear and not model.terms.uneven else None)
    at = model.states[rows], steps.u[rows], steps.length[rows]
    return model.terms.jacobians(model.weights, *at)[0]


def _moments(
    steps: Steps, model: FittedModel, transitions: Array, shares: _NoiseFactors
) -> tuple[NoiseModel, float]:
    """A step's error is v[k + 1] - F v[k] + w[k] + load[k], with v the sensor's noise. So
    neighbours share v and the load, and a mean over several steps is mostly the load."""
    errors = (
        steps.end - steps.start - model.terms(steps.start, steps.u, steps.length) @ model.weights
    )
    later, f = np.flatnonzero(steps.position > 0), transitions.mean(axis=0)
    whole = errors.T @ errors / len(errors)
    drift = np.zeros_like(whole)
    if shares.drift:
        window = int(np.clip(np.median(steps.position), DRIFT_WINDOW, 3 * DRIFT_WINDOW))
        last, sums = np.flatnonzero(steps.position >= window), np.cumsum(errors, axis=0)
        means = (sums[last] - sums[last - window]) / window
        drift = shares.drift * means.T @ means / len(last)
    variances = np.diag(whole) + 1e-9 * np.trace(whole) + 1e-300
    shared = errors[later].T @ errors[later - 1] / len(later) - (1 - shares.forgotten) * drift
    seen = np.sum(f**2 / variances[:, None], axis=0) + 1e-300
    sensor = -np.sum(f * shared / variances[:, None], axis=0) / seen
    evidence = float(np.max(sensor * np.sqrt(seen * len(later) / variances)))
    sensor = np.clip(sensor, 1e-3 * variances, variances)
    scale = np.sqrt(np.outer(variances, variances))
    process = positive_part((whole - drift - np.diag(sensor) - f * sensor @ f.T) / scale) * scale
    process = shares.process * (process + np.diag(variances) / np.sqrt(len(later)))
    return NoiseModel(
        sensor, process, drift if shares.drift else None, 1 - shares.forgotten
    ), evidence


def most_likely(steps: Steps, model: FittedModel, drifts: bool = False) -> FittedModel:
    """Gauss-Newton on the prediction errors, in turns with the noise's covariances."""
    terms, shares = model.terms, _NoiseFactors(drift=0.5 if drifts else 0.0)
    for _ in range(ROUNDS):
        weights, transitions = model.weights, _transitions(steps, model)
        noise = _moments(steps, model, transitions, shares)[0]
        filtered = partial(run_filter, steps, terms, transitions=transitions)
        now = filtered(weights, noise=noise, with_score=True)
        scales = np.sqrt(np.diag(now.information)) + 1e-300
        sizes, axes = np.linalg.eigh(now.information / np.outer(scales, scales))
        root = axes / np.sqrt(np.maximum(sizes, 1e-13)) / scales[:, None]
        step = (root @ (now.score @ root)).reshape(weights.T.shape).T
        settled = np.sum((now.score @ root) ** 2) < 0.1 * weights.size
        for length in (1.0, 0.3, 0.1):
            after = filtered(weights + length * step, noise=noise)
            if settled or after.deviance < now.deviance:
                weights, now = weights + length * step, after
                break
        else:
            settled = True
        normal = np.random.default_rng(0).normal(size=(DRAWS, weights.size))
        draws = (normal @ root.T).reshape(DRAWS, *weights.T.shape).mT
        draws = weights + draws * variance_inflation(steps, now.innovations)
        found = now.states, now.innovations, noise.sensor, now.correction, now.deviance
        before, model = model, FittedModel(terms, weights, draws, *found, drifts)
        least = now.deviance
        for tries in shares.neighbours():
            for name, value in tries:
                other = replace(shares, **{name: value})
                other_noise = _moments(steps, before, transitions, other)[0]
                deviance = filtered(weights, noise=other_noise).deviance
                if deviance < least - 2:
                    shares, least, settled = other, deviance, False
                    break
        if settled:
            break
    return model
