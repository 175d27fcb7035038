import numpy as np
import pytest
from scipy.stats import norm

from loopwright.systems.traffic import CapacityNoise


def test_capacity_noise_has_the_mean_one_and_its_stated_spread():
    factor = CapacityNoise(0.3).output
    assert norm.expect(factor, lb=-12, ub=12) == pytest.approx(1.0)
    assert np.log(factor(1.0) / factor(0.0)) == pytest.approx(0.3)
