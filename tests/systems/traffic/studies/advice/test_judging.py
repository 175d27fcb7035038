import itertools

import numpy as np
import pytest
from scipy import stats

from loopwright.compose import Result, SignalType
from loopwright.systems.traffic.studies.advice.judging import judge, time_spent, verdict


def run(spent, **ports):
    signals = {"plant.time_spent": np.array([0.0, spent])}
    signals |= {f"plant.{name}": np.array(values) for name, values in ports.items()}
    return Result(np.array([0.0, 100.0]), signals, dict.fromkeys(signals, SignalType()))


class Dice:
    """A plant whose days differ much, where each controller is the share of time that it saves."""

    count = 0

    def run(self, jobs):
        self.count += len(jobs)
        day = {seed: np.random.default_rng(seed).normal(1000, 200) for *_, seed in jobs}
        luck = np.random.default_rng([self.count, *day]).normal(1, 0.05, len(jobs))
        return [run(day[s] * (1 - gain) * x) for (_, gain, s), x in zip(jobs, luck, strict=True)]


def test_the_interval_is_scipy_s_paired_one_shared_among_the_rivals():
    own, other = np.random.default_rng(0).normal([[90], [100]], 5, (2, 8))
    found = verdict([*map(run, own)], [*map(run, other)], rivals=2)
    ends = np.array(stats.ttest_rel(other, own).confidence_interval(0.975)) / other.mean()
    assert [found.gain - found.margin, found.gain + found.margin] == pytest.approx(ends)


def test_useless_controllers_seldom_win():
    useless = dict.fromkeys(["open", "a", "b", "c"], 0.0)
    trials = (judge(Dice(), useless, itertools.count(100 * k), 48) for k in range(120))
    assert sum(any(v.wins for v in verdicts.values()) for verdicts in trials) <= 6


def test_the_budget_goes_to_those_that_gain():
    plant = Dice()
    found = judge(plant, {"open": 0.0, "good": 0.1, "bad": -0.2}, itertools.count(), 41)
    assert (len(found["good"].runs), len(found["bad"].runs), plant.count) == (18, 4, 40)
    assert found["good"].wins and not found["bad"].wins and not found["open"].wins


def test_a_sure_but_tiny_gain_does_not_win():
    assert not verdict([run(999)] * 5, [run(1000)] * 5, rivals=1).wins


def test_dropped_vehicles_count_to_the_end():
    assert time_spent(run(50, removed=[0, 2], discarded=[1, 1])) == 50 + 100 + 100
