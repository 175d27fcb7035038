import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from loopwright.blocks import HighPass, LowPass, MovingAverage, Noise, Notch

W = 2 * np.pi


ANALOGUE = [
    (LowPass(1), signal.butter(1, W, analog=True)),
    (LowPass(1, 4), signal.butter(4, W, analog=True)),
    (HighPass(1, 3), signal.butter(3, W, "high", analog=True)),
    (Notch(1, quality=2), ([1, 0, W**2], [1, W / 2, W**2])),
]


def test_analogue_filters_match_scipy(drive_all):
    t = np.arange(101) / 100
    found = drive_all([(block, {"u": lambda t: 1 + t}) for block, _ in ANALOGUE], 1, 0.01)
    assert_allclose(found, [signal.lsim(right, 1 + t, t)[1] for _, right in ANALOGUE], atol=1e-6)


@pytest.mark.parametrize(
    ("block", "reference"),
    [
        (LowPass(2, 3, period=0.1), signal.butter(3, 2, fs=10)),
        (HighPass(1, 2, period=0.1), signal.butter(2, 1, "high", fs=10)),
        (MovingAverage(4, 0.1), ([0.25] * 4, 1)),
    ],
)
def test_sampled_filters_match_scipy_for_each_element(drive, block, reference):
    result = drive(block, 3, u=Noise([1, 1], 0.1))
    assert_allclose(result["b.y"], signal.lfilter(*reference, result["u.y"], axis=0), atol=1e-12)


def test_a_sampled_notch_removes_its_frequency_exactly(drive):
    y = drive(Notch(2, period=0.1), 8, u=lambda t: 1 + np.sin(2 * W * t))["b.y"]
    assert_allclose(y[-10:], 1, atol=1e-9)


def test_a_filter_starts_at_rest_on_u0(drive_all):
    u0 = [2, 3]
    filters = LowPass(1, 3, u0=u0), Notch(1, u0=u0, period=0.1), MovingAverage(3, 0.1, u0=u0)
    assert_allclose(drive_all([(block, {"u": u0}) for block in filters]), [[u0] * 11] * 3)
