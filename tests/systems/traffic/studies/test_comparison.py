import numpy as np
import pytest
from scipy.stats import ttest_rel

from loopwright.systems.traffic import Estimate, indices, load_scenario, run_seeds


def test_a_paired_difference_is_scipys():
    day, noise = np.random.default_rng(0).normal(size=(2, 12))
    ours, theirs = 10 * day + noise - 1, 10 * day
    found = Estimate.difference(ours, theirs, confidence=0.99)
    interval = ttest_rel(ours, theirs).confidence_interval(0.99)
    assert (found.mean - found.margin, found.mean + found.margin) == pytest.approx(tuple(interval))


def test_a_seed_is_the_same_day_alone_and_in_a_batch():
    s = load_scenario("twin-peak-days")
    together = run_seeds(s, "greedy", range(4, 9)).samples["tts"]
    assert together[3] == pytest.approx(
        indices(s.run("greedy", seed=7, engine="python"))["tts"], rel=1e-9
    )
