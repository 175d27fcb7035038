"""The most likely model, and the noise that goes with it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from loopwright.blocks.adp.bases import Array
from loopwright.blocks.adp.identification.dynamics import DRAWS, Dynamics, Steps
from loopwright.blocks.adp.identification.kalman import Noise, run_filter
from loopwright.blocks.adp.numerics import column_scales, positive_part

ROUNDS = 8
# Errors are averaged over at least this many steps to show a load that drifts.
DRIFT_WINDOW = 10


def persistence(steps: Steps, errors: Array) -> Array:
    """How much errors that neighbouring steps share widen each state's standard errors."""
    later = np.flatnonzero(steps.position > 0)
    if not later.size:
        return np.ones(errors.shape[1])
    shared = np.mean(errors[later] * errors[later - 1], axis=0) / column_scales(errors) ** 2
    shared = np.clip(shared, 0.0, 0.9)
    return np.sqrt(np.minimum((1 + shared) / (1 - shared), steps.position.max() + 1))


def sensor_noise(steps: Steps, model: Dynamics) -> tuple[Array, float]:
    """The sensor's variances, and the evidence that it has any noise, in standard errors."""
    noise, evidence = _moments(steps, model, _transitions(steps, model), _Shares())
    return noise.sensor, evidence


@dataclass(frozen=True)
class _Shares:
    """What moments tell badly, and the likelihood decides: the parts of their estimates of the
    disturbance and of the drift that are real, and how much of the drift a step forgets."""

    process: float = 1.0
    drift: float = 0.0
    forgotten: float = 0.05

    def neighbours(self) -> list[list[tuple[str, float]]]:
        """For each share, the other values that are worth a try."""
        tries = [[("process", self.process / 10)] * (self.process > 1e-3)]
        if self.drift:
            tries[0] += [("process", self.process * 3)] * (self.process < 0.3)
            tries.append([("drift", self.drift * factor) for factor in (0.4, 2.0)])
            tries.append(
                [("forgotten", min(self.forgotten * factor, 0.6)) for factor in (0.3, 2.5)]
            )
        return tries


def _transitions(steps: Steps, model: Dynamics) -> Array:
    rows = slice(1 if model.terms.linear and not model.terms.uneven else None)
    at = model.states[rows], steps.u[rows], steps.length[rows]
    return model.terms.slopes(model.weights, *at)[0]


def _moments(
    steps: Steps, model: Dynamics, transitions: Array, shares: _Shares
) -> tuple[Noise, float]:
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
    return Noise(sensor, process, drift if shares.drift else None, 1 - shares.forgotten), evidence


def most_likely(steps: Steps, model: Dynamics, drifts: bool = False) -> Dynamics:
    """Gauss-Newton on the prediction errors, in turns with the noise's covariances."""
    terms, shares = model.terms, _Shares(drift=0.5 * drifts)
    for _ in range(ROUNDS):
        weights, transitions = model.weights, _transitions(steps, model)
        noise = _moments(steps, model, transitions, shares)[0]
        filtered = partial(run_filter, steps, terms, transitions=transitions)
        now = filtered(weights, noise=noise, slopes=True)
        scales = np.sqrt(np.diag(now.information)) + 1e-300
        sizes, axes = np.linalg.eigh(now.information / np.outer(scales, scales))
        root = axes / np.sqrt(np.maximum(sizes, 1e-13)) / scales[:, None]
        step = (root @ (now.score @ root)).reshape(weights.T.shape).T
        settled = np.sum((now.score @ root) ** 2) < 0.1 * weights.size
        for length in (1.0, 0.3, 0.1):
            after = filtered(weights + length * step, noise=noise)
            if settled or after.misfit < now.misfit:
                weights, now = weights + length * step, after
                break
        else:
            settled = True
        normal = np.random.default_rng(0).normal(size=(DRAWS, weights.size))
        draws = (normal @ root.T).reshape(DRAWS, *weights.T.shape).mT
        draws = weights + draws * persistence(steps, now.innovations)
        found = now.states, now.innovations, noise.sensor, now.correction, now.misfit
        before, model, least = model, Dynamics(terms, weights, draws, *found, drifts), now.misfit
        for tries in shares.neighbours():
            for name, value in tries:
                other = replace(shares, **{name: value})
                misfit = filtered(
                    weights, noise=_moments(steps, before, transitions, other)[0]
                ).misfit
                if misfit < least - 2:
                    shares, least, settled = other, misfit, False
                    break
        if settled:
            break
    return model
