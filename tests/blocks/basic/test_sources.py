import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from loopwright.blocks import Chirp, Clock, Constant, Integrator, Pulse, Ramp, Sine, Step


def test_a_constant_carries_its_unit_and_labels(drive):
    result = drive(Constant([1, 2], unit="m", labels=["a", "b"]))
    assert_array_equal(result["b.y", "b"], np.full(11, 2.0))
    assert result.types["b.y"].unit == "m"


def test_the_clock_gives_the_time(drive):
    assert_array_equal(drive(Clock())["b.y"], np.arange(11) / 10)


def test_each_element_of_a_step_has_its_own_time(drive):
    y = drive(Step([0.1, 0.3], before=-1, after=[2, 3]), 0.3)["b.y"]
    assert y.tolist() == [[-1, -1], [2, -1], [2, -1], [2, 3]]


def test_a_ramp_that_starts_inside_a_step_integrates_exactly(drive):
    area = drive(Integrator(), u=Ramp(slope=2, start=0.25, offset=1))["b.y"][-1]
    assert area == pytest.approx(1 + 0.75**2, abs=1e-13)


def test_a_sine_has_its_frequency_in_hertz(drive):
    y = drive(Sine(amplitude=2, frequency=1, phase=np.pi / 2, offset=1), 1, 0.25)["b.y"]
    assert_allclose(y, [3, 1, -1, 1, 3], atol=1e-12)


def test_a_chirp_matches_scipy_and_then_keeps_its_last_frequency(drive):
    result = drive(Chirp(0.5, 4, duration=2), 3, 0.01)
    t, y = result.t, result["b.y"]
    assert_allclose(y[:201], signal.chirp(t[:201], 0.5, 2, 4, phi=-90), atol=1e-12)
    assert_allclose(y[200:-25], y[225:], atol=1e-12)


def test_pulses_between_instants_keep_their_area(drive):
    pulses = Pulse(0.33, 0.01, amplitude=5, offset=1, repeat=0.25)
    assert drive(Integrator(), u=pulses)["b.y"][-1] == pytest.approx(1 + 3 * 0.05, abs=1e-12)


def test_a_pulse_includes_its_start_and_not_its_end(drive):
    assert drive(Pulse(0.1, 0.2), 0.4)["b.y"].tolist() == [0, 1, 1, 0, 0]
