import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

from loopwright.blocks import (
    ODE,
    PWM,
    Compare,
    Constant,
    DeadZone,
    Delay,
    Function,
    Integrator,
    Ramp,
    Sawtooth,
    Sign,
    Sine,
    Step,
    Sum,
    enabled,
)
from loopwright.compose import (
    AccuracyWarning,
    Diagram,
    DiagramError,
    gradient,
    linearize,
    simulate,
    simulate_batch,
)
from loopwright.compose.drawing.captions import caption
from loopwright.compose.files import ModelFile, load_model, save_model

pytestmark = pytest.mark.filterwarnings("error")
DUTIES = np.array([-0.5, 0.0, 1e-4, 0.3, 0.5, 0.9999, 1.0, 1.5])


def integrated(**parts):
    d = Diagram()
    d.series(parts | {"area": Integrator()})
    return d


def test_the_mean_is_the_duty_at_any_step(engine):
    d = integrated(duty=Constant(DUTIES), pwm=PWM(10.0, 3.0, -1.0, phase=1.0))
    for dt in (0.01, 0.1, 0.6 / 7, 0.6):
        area = simulate(d, 0.6, dt, engine=engine)["area.y"][-1]
        assert_allclose(area, 0.6 * (3 * DUTIES.clip(0, 1) - 1), atol=1e-9)


def test_every_period_has_the_same_rows():
    d = integrated(duty=Constant([0.0, 0.3, 1.0]), pwm=PWM(1e5))
    rows = simulate(d, 0.01, 1e-6)["pwm.y"][:-1].reshape(-1, 10, 3)
    assert (rows == (np.arange(10)[:, None] < [0, 3, 10])).all()


def test_a_duty_that_varies_is_met_by_the_carrier(engine):
    d = integrated(duty=Sine(0.4, 1.0, offset=0.5), pwm=PWM(10.0))

    def width(start):
        return brentq(lambda s: 0.5 + 0.4 * np.sin(2 * np.pi * (start + s)) - 10 * s, 0, 0.1)

    area = simulate(d, 0.7, 0.35, engine=engine)["area.y"][-1]
    assert area == pytest.approx(sum(map(width, np.arange(7) / 10)), abs=1e-9)


def test_members_have_their_own_duties_and_frequencies():
    d = integrated(duty=Constant(0.5), pwm=PWM(10.0))
    params = {"duty.value": DUTIES, "pwm.frequency": [10.0] * 6 + [3.0, 7.0]}
    assert_allclose(simulate_batch(d, 1, 0.25, params=params)["area.y"][:, -1], DUTIES.clip(0, 1))


@pytest.mark.slow
def test_gradients_follow_the_edges():
    d = integrated(duty=Constant(0.3), pwm=PWM(10.0, 2.0))
    _, by = gradient(d, "area.y", ["duty.value", "pwm.amplitude"], t_end=1, dt=0.05)
    assert_allclose([*by.values()], [2.0, 0.3], atol=1e-6)
    # At t = 1.01 the pulse is on, and starts 0.1 s earlier for each further hertz.
    _, by = gradient(d, "area.y", ["pwm.frequency"], t_end=1.01, dt=0.101)
    assert by["pwm.frequency"] == pytest.approx(2 * 0.7 * 10 / 10**2, abs=1e-4)
    d = integrated(u=Ramp(offset=-0.33), sign=Sign())
    _, by = gradient(d, "area.y", ["u.offset"], t_end=1, dt=0.05)
    assert by["u.offset"] == pytest.approx(2.0, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("block", [PWM(10.0), Sign()])
def test_a_linear_model_says_that_no_small_change_passes(block):
    with pytest.warns(RuntimeWarning, match="b passes no small change"):
        model = linearize(integrated(u=Constant(0.3), b=block), "b.u", "area.y", dt=0.01)
    assert not model.B.any()


def test_an_enabled_modulator_keeps_the_time_of_the_run(engine):
    d = integrated(duty=Constant(0.3), pwm=enabled(PWM(10.0), states="reset", outputs="reset"))
    d.connect(d.add("on", Step(0.21)), "pwm.enable")
    assert simulate(d, 0.5, 0.25, engine=engine)["area.y"][-1] == pytest.approx(0.08, abs=1e-6)


def test_a_sawtooth_has_its_values_and_its_area(engine):
    saw = Sawtooth(2.0, np.array([10.0, 4.0]), np.array([0.0, np.pi]), -0.5)
    result = simulate(integrated(saw=saw), 1.0, 0.2, engine=engine)
    shares = np.mod(np.arange(6)[:, None] * [20, 8] + [0, 5], 10) / 10
    assert_allclose(result["saw.y"], 2 * shares - 0.5, atol=1e-12)
    assert_allclose(result["area.y"][-1], 0.5, atol=1e-12)


def test_a_sawtooth_is_a_carrier(engine):
    d = integrated(duty=Constant(DUTIES), gate=Compare(">"))
    d.connect(d.add("saw", Sawtooth(frequency=10.0)), "gate")
    area = simulate(d, 0.6, 0.3, engine=engine)["area.y"][-1]
    assert_allclose(area, 0.6 * DUTIES.clip(0, 1), atol=1e-6)


def test_a_sign_is_located_and_is_zero_at_zero(engine):
    ramps = Ramp(offset=np.array([-0.25, -0.5, 0.0, -0.37]))
    d = integrated(u=ramps, band=DeadZone(0.0, np.array([0, 0, 0, 0.11])), sign=Sign())
    result = simulate(d, 1.0, 0.5, engine=engine)
    assert_array_equal(result["sign.y"], np.sign(result["band.y"]))
    assert_allclose(result["area.y"][-1], [0.5, 0, 1, 0.52 - 0.37], atol=2e-7)


def test_a_sampled_sign_holds(engine):
    d = integrated(u=Ramp(offset=-0.25), sign=Sign(period=0.5))
    assert_array_equal(simulate(d, 0.75, 0.25, engine=engine)["sign.y"], [-1, -1, 1, 1])


def test_a_loop_through_a_sign_chatters_and_says_so(engine):
    d = Diagram()
    d.series({"push": Constant(0.5), "net": Sum("+-"), "x": Integrator(0.1), "sign": Sign()}, "net")
    with pytest.warns(AccuracyWarning, match="sign switches back at once"):
        assert abs(simulate(d, 0.5, 0.01, engine=engine)["x.y"][-1]) < 0.02


def test_they_are_saved_and_drawn(tmp_path):
    d = integrated(saw=Sawtooth(2.0, 3.0, 1.0, -0.5), sign=Sign(), pwm=PWM(50.0, 2.0, -1.0))
    save_model(ModelFile(d, 0.4, 0.2), tmp_path / "model.toml")
    loaded = load_model(tmp_path / "model.toml").diagram
    assert_array_equal(
        *(simulate(each, 0.4, 0.2, engine="python")["area.y"] for each in (d, loaded))
    )
    captions = [caption(d.blocks[name]) for name in ("saw", "sign", "pwm")]
    assert captions == [["Sawtooth", "3 Hz"], ["sign"], ["PWM", "50 Hz"]]


@pytest.mark.parametrize("make", [PWM, Sawtooth])
def test_a_bad_frequency_is_refused(make):
    with pytest.raises(DiagramError, match="frequency"):
        make(frequency=0.0)
    with pytest.raises(DiagramError, match="Use a lower frequency"):
        make(frequency=1e9).jumps(1.0)


@pytest.mark.parametrize("engine", ["compiled", "python"])
def test_a_carrier_that_passes_a_level_on_a_tick_gives_equal_rows(engine):
    d = Diagram()
    d.series({"saw": Sawtooth(1, 100.0), "low": Compare("<", 0.3)})
    rows = simulate(d, 0.3, 1e-3, engine=engine)["low.y"][:-1].reshape(-1, 10)
    assert (rows == [1] * 3 + [0] * 7).all()


@pytest.mark.parametrize("engine", ["compiled", pytest.param("python", marks=pytest.mark.slow)])
def test_pwm_is_exact_with_thousands_of_periods_in_a_step(engine):
    d = Diagram()
    d.series({"duty": Constant(0.9), "pwm": PWM(2000.0), "area": Integrator()})
    assert simulate(d, 1, 1, engine=engine)["area.y"][-1] == pytest.approx(0.9, abs=1e-8)


def test_pwm_into_a_delay_warns():
    d = Diagram()
    d.series({"duty": Constant(0.33), "pwm": PWM(100.0), "late": Delay(0.02)})
    with pytest.warns(RuntimeWarning, match="pwm jumps between instants"):
        simulate(d, 0.05, 0.01, engine="python")


def test_chatter_that_takes_the_duty_past_its_limit_warns():
    d = Diagram()
    law = Function(lambda x: 0.5 - 50 * x)
    d.series({"pwm": PWM(10.0, 2, -1), "x": Integrator(), "law": law}, "pwm")
    with pytest.warns(AccuracyWarning, match="pwm switches back at once"):
        simulate(d, 1, 0.1, engine="python")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("engine", ["compiled", "python"])
def test_a_comparison_follows_an_input_that_rests_on_its_threshold(engine):
    d = Diagram()
    current = ODE(lambda x, u: np.where(u > 0, 1.0, np.where(x > 0, -1.0, 0.0)), 0.25)
    d.series({"on": Step(0.43), "i": current, "flows": Compare(">", 0.0), "time": Integrator()})
    assert simulate(d, 1, 0.1, engine=engine)["time.y"][-1] == pytest.approx(0.82, abs=1e-5)
