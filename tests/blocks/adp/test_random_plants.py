"""The table of docs/adp.md. Run with `-m slow -s` to print it."""

import numpy as np
import pytest

from loopwright.blocks import adp

NOISES = (0.0, 0.01, 0.02, 0.05)
# The sampling period times the speed of the fastest mode.
SAMPLINGS = {"fine": (0.01, 0.05), "coarse": (0.2, 0.6)}
PLANTS_EACH = 26


def random_case(linear_plant, seed, noise, sampling):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 7)
    a, b = rng.normal(size=(n, n)), rng.normal(size=(n, rng.integers(1, min(n, 3) + 1)))
    a += (rng.uniform(-0.7, 0.7) - np.linalg.eigvals(a).real.max()) * np.eye(n)
    dt = rng.uniform(*SAMPLINGS[sampling]) / max(np.abs(np.linalg.eigvals(a)).max(), 1)
    plant = linear_plant(a, b, dt, 10 ** rng.uniform(-1.5, 0.5))
    steps = int(np.clip(2 / dt, 8, 30))
    shape = [
        {"runs": 30, "steps": steps, "hold": 5 if sampling == "fine" else 1},
        {"runs": 1, "steps": 1000, "gain": plant.best * rng.uniform(0.9, 1.1)},
        {"runs": 10, "steps": 10},
    ][seed % 3]
    return plant, plant.record(seed, noise=noise, **shape)


def identified_regulator(plant, episodes):
    """The rival: identification with the sample before as instrument, and then LQR."""
    known, now, after = (
        np.vstack(rows)
        for rows in zip(
            *(
                (np.hstack([x[:-2], u[1:-1]]), np.hstack([x[1:-1], u[1:-1]]), x[2:])
                for _, x, u in episodes
            ),
            strict=True,
        )
    )
    try:
        model = np.linalg.solve(known.T @ now, known.T @ after).T
        return plant.over_optimum(plant.regulator(model[:, : plant.n], model[:, plant.n :]))
    except (np.linalg.LinAlgError, ValueError):
        return np.inf


def outcome(plant, episodes, quadratic):
    """The rival's and the learner's cost over the optimum, the way, and whether it is covered."""
    rival = identified_regulator(plant, episodes)
    try:
        policy = adp.learn(episodes, **quadratic | {"R": plant.R})
    except adp.LearningError:
        return rival, np.nan, False, True
    error = np.linalg.norm(policy(np.eye(plant.n)).T + plant.best) / np.linalg.norm(plant.best)
    covered = not error > policy.report.uncertainty
    return rival, plant.over_optimum(policy), policy.report.method == "direct", covered


@pytest.mark.slow
def test_no_policy_is_unstable_and_few_are_refused(linear_plant, quadratic):
    rows, seeds = [], iter(range(10_000, 20_000))
    for sampling in SAMPLINGS:
        for noise in NOISES:
            cases = (
                random_case(linear_plant, next(seeds), noise, sampling) for _ in range(PLANTS_EACH)
            )
            rows += [outcome(*case, quadratic) for case in cases]
            rival, ours, direct, _ = np.array(rows[-PLANTS_EACH:]).T
            counts = (
                ours <= 1.1,
                ours == np.inf,
                np.isnan(ours),
                direct,
                rival <= 1.1,
                rival == np.inf,
            )
            print("", f"{sampling}, {noise:.0%}", *(int(c.sum()) for c in counts), "", sep=" | ")
    rival, ours, _, covered = np.array(rows).T
    refused = np.isnan(ours)
    print(f"refused where the rival is stable: {np.sum(refused & np.isfinite(rival))}")
    print(f"uncertainty too small: {np.sum(covered == 0)}")
    assert len(rows) >= 200 and not np.isinf(ours).any()
    assert np.mean(ours[~refused] <= 1.1) >= 0.95
    assert np.mean(refused[np.isfinite(rival)]) <= 0.1
    assert covered.mean() >= 0.98
