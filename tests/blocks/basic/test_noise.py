import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from loopwright.blocks import (
    PRBS,
    AdditiveNoise,
    ColouredNoise,
    Constant,
    MultiplicativeNoise,
    Noise,
    UniformNoise,
)


@pytest.mark.parametrize(
    ("block", "inputs", "law"),
    [
        (Noise([2, 2], 1, mean=3), {}, stats.norm(3, 2)),
        (UniformNoise([-1, -1], 4, 1), {}, stats.uniform(-1, 5)),
        (AdditiveNoise(2, 1), {"u": [5, 5]}, stats.norm(5, 2)),
        (MultiplicativeNoise(0.1, 1), {"u": [5, 5]}, stats.norm(5, 0.5)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_elements_are_independent_and_follow_their_law(drive, block, inputs, law):
    first, second = drive(block, 1500, 1, **inputs)["b.y"].T
    assert stats.kstest(np.r_[first, second], law.cdf).pvalue > 0.001
    assert abs(np.corrcoef([first[1:], second[1:], first[:-1]]) - np.eye(3)).max() < 0.1


def test_noise_is_held_for_its_period(drive):
    y = drive(Noise(1, 0.5), 0.9)["b.y"]
    assert_array_equal(y, np.repeat(y[[0, 5]], 5))
    assert y[0] != y[5]


def test_a_lower_factor_of_zero_keeps_the_sign_and_the_unit(drive):
    result = drive(MultiplicativeNoise(3, 0.1, lower=0), 5, u=Constant(2, unit="m"))
    assert result["b.y"].min() == 0
    assert result.types["b.y"].unit == "m"


def test_coloured_noise_is_white_noise_through_a_lag_from_a_stationary_start(drive):
    white = drive(Noise(2, 0.1), 5)["b.y"]
    a = np.exp(-0.1 / 0.7)
    rest, _ = signal.lfilter([np.sqrt(1 - a * a)], [1, -a], white[1:], zi=[a * white[0]])
    assert_allclose(drive(ColouredNoise(2, 0.1, 0.7, mean=1), 5)["b.y"] - 1, [white[0], *rest])


def test_prbs_matches_scipy(drive_all):
    orders = range(2, 17)
    found = drive_all([(PRBS(1, 2, offset=1, order=order), {}) for order in orders], 100, 1)
    assert_array_equal(found, [4 * signal.max_len_seq(n, length=101)[0] - 1 for n in orders])
