import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from loopwright.blocks import (
    LTI,
    ODE,
    PID,
    Constant,
    Delay,
    Gain,
    Integrator,
    Quantizer,
    RateLimit,
    Saturation,
    Select,
    Sum,
    TransferFunction,
    UnitDelay,
    ZeroOrderHold,
)
from loopwright.compose import Diagram, DiagramError, margins, simulate, trim

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
s = control.tf("s")


def wired(wires, **blocks):
    d = Diagram()
    for name, block in blocks.items():
        d.add(name, block)
    for wire in wires.split(","):
        d.connect(*wire.split())
    return d


def assert_margins(found, gain, rtol=1e-6):
    options = {"method": "poly"} if gain.isctime() else {"method": "frd"}
    expected = control.stability_margins(gain, **options)
    assert_allclose([found.gain, found.phase], expected[:2], rtol=rtol)


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_random_loops_match_python_control(loop, seed):
    rng = np.random.default_rng(seed)
    speed, damping = 10 ** rng.uniform(-2, 2), 10 ** rng.uniform(-2.5, 0)
    gain = 10 ** rng.uniform(-1, 1.5) / (s**2 / speed**2 + 2 * damping * s / speed + 1)
    for corner in speed * 10 ** rng.uniform(-2, 2, rng.integers(0, 3)):
        gain *= (s / corner / 7 + rng.choice([1, 1, -1])) / (s / corner + rng.choice([1, 1, 0, -1]))
    found = margins(loop(plant=LTI(gain)), "plant.u")
    assert_margins(found, gain)
    assert found.stable == (control.feedback(gain).poles().real.max() < 0)
    assert_allclose(found.response[::50], gain(1j * found.frequencies[::50]), rtol=1e-6)


@pytest.mark.parametrize("lag", [0.01, 1.0, 1.5, 2.0, 300.0])
def test_an_integrator_with_dead_time(loop, lag):
    found = margins(loop(plant=Integrator(), lag=Delay(lag)), "e.y")
    assert found.stable == (lag < np.pi / 2)
    assert found.phase == pytest.approx((270 - np.degrees(lag)) % 360 - 180)
    if found.stable:
        assert_allclose([found.gain, found.delay], [np.pi / 2 / lag, np.pi / 2 - lag], rtol=1e-9)


def smith_predictor(lag):
    return wired(
        "r.y pi.reference,fb.y pi.measurement,pi.y g.u,g.y dead.u,pi.y gm.u,gm.y dm.u,"
        "dead.y fb.u1,gm.y fb.u2,dm.y fb.u3",
        r=Constant(1.0),
        pi=PID(2.0, 0.2),
        g=TransferFunction([1], [10, 1]),
        dead=Delay(lag),
        gm=TransferFunction([1], [10, 1]),
        dm=Delay(15.0),
        fb=Sum("++-"),
    )


def test_a_smith_predictor_matches_its_closed_form():
    def gain(w):
        return np.exp(-15j * w) / (5j * w + 1 - np.exp(-15j * w))

    found = margins(smith_predictor(15.0), "g.u")
    assert_allclose(found.response, gain(found.frequencies), rtol=1e-7)
    # 1 / L = (1 + 5jw) exp(15jw) - 1 is real where 15w + atan(5w) is a multiple of pi.
    phase_crossover = brentq(lambda w: 15 * w + np.arctan(5 * w) - np.pi, 0, 1)
    gain_crossover = brentq(lambda w: abs(gain(w)) - 1, 0.01, 0.1)
    phase = np.angle(-gain(gain_crossover))
    assert found.stable
    assert found.gain == pytest.approx(1 + np.hypot(1, 5 * phase_crossover), rel=1e-9)
    assert found.phase == pytest.approx(np.degrees(phase), rel=1e-9)
    assert found.delay <= phase / gain_crossover * (1 + 1e-9)
    for share, stable in [(0.98, True), (1.02, False)]:
        assert margins(smith_predictor(15 + share * found.delay), "g.u").stable == stable
    # Seen from the controller, the dead times cancel.
    inside = margins(smith_predictor(15.0), "pi.y")
    assert (inside.gain, inside.phase) == (np.inf, pytest.approx(90))


def test_a_gain_that_never_rolls_off(loop):
    found = margins(loop(k=Gain(0.5), lag=Delay(2.0)), "k.u")
    assert (found.gain, found.phase, found.stable) == (pytest.approx(2), np.inf, True)
    assert not margins(loop(k=Gain(2.0), lag=Delay(2.0)), "k.u").stable


def test_an_unstable_plant_has_a_range_of_gains(loop):
    found = margins(loop(plant=LTI(2 / (s - 1)), lag=Delay(0.2)), "plant.u")
    w = brentq(lambda w: np.arctan(w) - 0.2 * w, 1, 20)
    assert_allclose(found.gain_range, [0.5, np.hypot(1, w) / 2], rtol=1e-6)
    assert (found.gain, found.phase_crossover, found.stable) == (pytest.approx(0.5), 0, True)


@pytest.mark.parametrize("wire", ["k.u", "k.y", "plant.u", "plant.y", "lag.y"])
def test_a_sampled_loop_has_the_same_margins_at_every_wire(loop, wire):
    lead = control.c2d(3 * (s + 1) / (s + 5), 0.2, "tustin")
    d = loop(k=LTI(lead), valve=LTI(4 / (s + 2)), plant=LTI(1 / s), lag=Delay(0.4))
    gain = lead * control.c2d(4 / (s + 2) / s, 0.2) * control.tf(1, [1, 0, 0], 0.2)
    found = margins(d, wire)
    assert_margins(found, gain, rtol=1e-3)
    w = np.array([0.1, 1, 15])
    assert_allclose(found.response_at(w), gain(np.exp(0.2j * w)), rtol=1e-8)


def test_a_dead_time_that_ends_inside_a_period(loop):
    found = margins(loop(hold=ZeroOrderHold(1.0), lag=Delay(2.3), plant=LTI(0.2 / s)), "plant.u")
    z = np.exp(1j * found.frequencies)
    assert_allclose(found.response, 0.2 * (0.7 + 0.3 / z) / (z - 1) / z**2, rtol=1e-8)


def test_a_sampled_loop_can_cross_at_half_the_sample_rate(loop):
    found = margins(loop(hold=ZeroOrderHold(0.5), plant=Integrator()), "plant.u")
    assert_allclose([found.gain, found.phase_crossover], [4, 2 * np.pi])
    assert margins(loop(k=Gain(0.25), z=UnitDelay(0.1)), "k.u").gain == pytest.approx(4)


def cascade(inner, outer, lag):
    return wired(
        "r.y outer.reference,outer.y ko.u,ko.y inner.reference,inner.y ki.u,ki.y valve.u,"
        "valve.y inner.measurement,valve.y lag.u,lag.y tank.u,tank.y outer.measurement",
        r=Constant(0.0),
        outer=PID(1.5, 0.4, period=outer),
        ko=Gain(1.0),
        inner=PID(3.0, 6.0, period=inner),
        ki=Gain(1.0),
        valve=TransferFunction([1], [0.03, 0.4, 1], [1, 0]),
        lag=Delay(lag),
        tank=TransferFunction([1], [2, 1]),
    )


def grows(diagram, params):
    y = abs(simulate(diagram, 400, 0.005, params=params, record=["valve.y"])["valve.y"])
    return y[-8000:].max() > y[30000:38000].max() > 1e-200


@pytest.mark.parametrize(
    ("inner", "outer", "lag"),
    [(0.05, 0.5, 0.33), (0.1, 0.15, 0.2), (None, 0.5, 0.3), (0.1, None, 0.3)],
)
def test_a_run_of_a_cascade_turns_unstable_at_its_gain_margin(inner, outer, lag):
    d = cascade(inner, outer, lag)
    for gain in ("ko", "ki"):
        found = margins(d, f"{gain}.u")
        assert found.stable
        if found.gain == np.inf:
            assert (inner, gain) == (None, "ki")
            continue
        below, above = (grows(d, {f"{gain}.gain": share * found.gain}) for share in (0.997, 1.003))
        assert above and not below


def test_periods_with_no_short_frame_leave_out_aliases():
    near, far = (margins(cascade(period, 0.01, 0.3), "ko.u") for period in (0.005, 0.0050001))
    assert (near.exact, far.exact, far.stable) == (True, False, None)
    assert_allclose([far.gain, far.phase], [near.gain, near.phase], rtol=5e-3)
    with pytest.warns(RuntimeWarning, match="leave out aliasing"):
        margins(cascade(0.0500001, 0.5, 0.3), "ko.u")


@pytest.mark.parametrize("period", [None, pytest.param(0.01, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "plant", [1 / (s + 1) ** 3, (s + 0.2) / (s**3 + 0.7 * s**2 + s), 1 / (s - 1)]
)
def test_a_loop_that_starts_saturated_is_trimmed_first(plant, period):
    def build(**limits):
        pid = PID(5.0, 1.5, 0.3, period=period, **limits)
        wires = "r.y pid.reference,plant.y pid.measurement,pid.y plant.u"
        return wired(wires, r=Constant(0.3), pid=pid, plant=LTI(plant))

    limited, free = margins(build(lower=-0.4, upper=0.4), "plant.u"), margins(build(), "plant.u")
    assert_allclose([limited.gain, limited.phase], [free.gain, free.phase])


def test_the_plant_is_linearized_where_it_rests(loop):
    d = loop(i=Integrator(), slew=RateLimit(0.1, period=0.01), tank=ODE(lambda x, u: u - x**3, 0.0))
    expected = margins(loop(i=Integrator(), h=ZeroOrderHold(0.01), tank=LTI(1 / (s + 3))), "i.u")
    for at in (None, trim(d)):
        assert margins(d, "i.u", at=at).phase == pytest.approx(expected.phase)


@pytest.mark.slow
def test_a_loop_that_rests_on_its_limit_is_refused(loop):
    with pytest.raises(DiagramError, match=r"no change comes back.*limit passes no small change"):
        margins(loop(limit=Saturation(-0.1, 0.1), plant=LTI(1 / (s + 1))), "plant.u")
    with pytest.raises(DiagramError, match="no resting point"):
        margins(loop(i=Integrator(), plant=ODE(lambda x, u: 0.5 * np.sin(u) - x, 0.0)), "i.u")


def test_a_quantiser_need_only_rest_on_average(loop):
    gain = 1 / s / (s + 1) ** 2
    with pytest.warns(RuntimeWarning, match="sensor rounds its signal"):
        assert_margins(margins(loop(plant=LTI(gain), sensor=Quantizer(0.03)), "plant.u"), gain)


def test_a_state_that_nothing_reads_may_drift(loop):
    motor = ODE(lambda x, u: np.array([x[1], u - x[1]]), [0.0, 0.0])
    found = margins(loop(i=Integrator(), motor=motor, speed=Select(1)), "i.u")
    assert_margins(found, 1 / s / (s + 1))


def test_one_element_of_a_vector_leaves_the_others_closed(loop):
    g = [[2 / (s + 1) ** 3, 0.5 / (s + 2)], [1 / (s + 3), 1 / s]]
    d = loop(plant=LTI(control.combine_tf(g))).replace("r", Constant([1, 2], labels=["a", "b"]))
    gain = g[0][0] - g[0][1] * g[1][0] / (1 + g[1][1])
    for wire in ("e.y[0]", "e.y[a]", "e.y[-2]"):
        assert_margins(margins(d, wire), gain)
    numbered = d.replace("r", Constant([1, 2], labels=["1", "2"]))
    assert_margins(margins(numbered, "e.y[1]"), gain)
    with pytest.raises(DiagramError, match=r"2 values. Name one, as in 'e.y\[0\]'"):
        margins(d, "e.y")
    with pytest.raises(DiagramError, match=r"cannot find the margins.*no label 'c'"):
        margins(d, "e.y[c]")


def test_margins_show_as_text_a_page_and_a_plot(loop, tmp_path):
    found = margins(loop(plant=Integrator(), lag=Delay(1.0)), "e.y")
    assert "gain margin   1.571 (3.92 dB) at 1.571 rad/s" in repr(found)
    assert "32.7°" in found._repr_html_().partition("<svg")[0]
    gain, phase = (axes.lines[0] for axes in found.plot(tmp_path / "bode.png").axes)
    assert_allclose(gain.get_ydata(), -20 * np.log10(gain.get_xdata()), atol=1e-9)
    assert_allclose(phase.get_ydata(), -90 - np.degrees(phase.get_xdata()))
    assert (tmp_path / "bode.png").read_bytes().startswith(b"\x89PNG")


def test_a_rate_limit_passes_small_changes_at_rest(loop):
    d = loop(i=Integrator(), slew=RateLimit(0.1), plant=LTI(1 / (s + 1) ** 2))
    point = trim(d)
    assert_allclose(simulate(d, 1, 0.1, params=point.states)["slew.y"], 1)
    for at in (None, point):
        assert_margins(margins(d, "i.u", at=at), 1 / s / (s + 1) ** 2)


@pytest.mark.parametrize("period", [0.05, 0.001])
def test_a_dead_time_of_many_periods(loop, period):
    found = margins(loop(hold=ZeroOrderHold(period), lag=Delay(5.0), plant=LTI(0.1 / s)), "lag.u")
    assert found.stable
    assert found.gain == pytest.approx(np.pi / 0.2 / (5 + period / 2), rel=1e-4)


def test_a_resonance_far_beyond_a_dead_time_is_searched(loop):
    gain = 0.1 / (s + 1) * 1e4 / (s**2 + 0.2 * s + 1e4)
    found = margins(loop(plant=LTI(gain), lag=Delay(50.0)), "lag.u")
    w = np.linspace(99, 101, 400_001)
    values = gain(1j * w) * np.exp(-50j * w)
    crossing = np.diff(np.sign(values.imag), append=0) != 0
    assert found.gain == pytest.approx(-1 / values.real[crossing].min(), rel=1e-3)
