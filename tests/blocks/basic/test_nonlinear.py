import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import (
    ODE,
    Backlash,
    DeadZone,
    Pulse,
    Quantizer,
    RateLimit,
    Relay,
    Saturation,
    Table,
)
from loopwright.compose import Diagram, simulate

SEQUENCES = [
    (Saturation(-1, 2), [0.2, 2, 2, -0.7, -1, 0]),
    (Saturation(None, 2), [0.2, 2, 2, -0.7, -3, 0]),
    (DeadZone(-1, 2), [0, 1, 0.4, 0, -2, 0]),
    (Quantizer(0.5), [0, 3, 2.5, -0.5, -3, 0]),
    (Backlash(2), [0, 2, 2, 0.3, -2, -1]),
    (RateLimit(1, 2, x0=-2, period=1), [-1, 0, 1, -0.7, -2.7, -1.7]),
    (Relay(-1, 2.5, off=-5, on=5, period=1), [-5, 5, 5, 5, -5, -5]),
]


def test_known_sequences(drive_all):
    u = Table(range(6), [0.2, 3, 2.4, -0.7, -3, 0])
    found = drive_all([(block, {"u": u}) for block, _ in SEQUENCES], 5, 1)
    for y, (block, expected) in zip(found, SEQUENCES, strict=True):
        assert_allclose(y, expected, err_msg=repr(block))


@pytest.mark.parametrize("start", [0.2, 0.237])
def test_a_rate_limit_ramps_from_the_time_of_the_jump(drive, start):
    result = drive(RateLimit(2, falling=4), 2, u=Pulse(start, 1.1, amplitude=[1, 0.5]))
    t, top = result.t[:, None], np.array([1, 0.5])
    ramps = np.minimum(2 * (t - start), top - 4 * (t - start - 1.1))
    assert_allclose(result["b.y"], np.clip(ramps, 0, top), atol=1e-12)


def test_a_vector_field_widens_a_scalar_input(drive_all):
    limited, loose = drive_all([(RateLimit([1, 2]), {"u": 5}), (Backlash([1, 2]), {"u": 5})])
    assert_allclose([limited[-1], loose[-1]], [[1, 2], [4.5, 4]])


def test_a_rate_limit_does_not_lag_a_slow_signal(drive):
    result = drive(RateLimit(2), u=np.sin)
    assert_allclose(result["b.y"], np.sin(result.t))


def test_a_thermostat_switches_at_the_exact_times(engine):
    d = Diagram()
    room = d.add("room", ODE(lambda x, u: u - x, 0.0))
    relay = d.add("relay", Relay(0.4, 0.7, off=1, on=0))
    d.connect(room.y, relay.u)
    d.connect(relay.y, room.u)
    times = [time for time, _ in simulate(d, 2.6, 0.02, engine=engine).events]
    assert_allclose(times, np.cumsum(np.log([1 / 0.3, 0.7 / 0.4, 0.6 / 0.3])), atol=1e-7)


def test_a_relay_that_starts_past_its_threshold_switches_at_once(drive):
    assert drive(Relay(0, 1), 0.1, u=[2, 0.5])["b.y"][-1].tolist() == [1, 0]
