import numpy as np
from numpy.testing import assert_allclose

from loopwright.blocks import Friction, Gain, Ramp
from loopwright.compose import Diagram, simulate


def test_it_breaks_away_at_the_static_force(drive):
    result = drive(Friction(2.0, 0.2, [0.55, 5.0]), u=Ramp())
    moving = np.maximum(result.t - 0.55, 0)
    assert_allclose(result["b.velocity"][:, 0], (0.35 * moving + moving**2 / 2) / 2, atol=1e-9)
    assert not result["b.position"][:, 1].any()
    assert result["b.stuck"][-1].tolist() == [0, 1]


def test_a_force_past_the_limit_moves_it_from_the_start(drive):
    result = drive(Friction(1.0, 1.0, viscous=2.0), 1, 0.01, u=-3)
    assert_allclose(result["b.velocity"], np.exp(-2 * result.t) - 1, atol=1e-8)


def test_a_spring_loses_the_same_amplitude_each_half_swing_and_sticks(engine):
    d = Diagram()
    body = d.add("body", Friction(1.0, 1.0, position0=6.5))
    d.series(body.position, {"spring": Gain(-1.0)}, body)
    result = simulate(d, 15, 0.02, engine=engine)
    assert_allclose([t for t, _ in result.events], np.pi * np.arange(4), atol=1e-6)
    assert_allclose(result["body.position"][-1], -0.5, atol=1e-6)
    assert not result["body.velocity"][result.t > 9.5].any()


def test_a_velocity_set_as_a_state_slides_to_rest(drive):
    result = drive(Friction(1.0, 4.0), u=0, params={"b.v": -1.0})
    assert_allclose(result["b.position"][-1], -0.125, atol=1e-9)
