import numpy as np
import pytest

from loopwright.blocks import Constant, Gain, Integrator, Quantizer
from loopwright.compose import Diagram, DiagramError, SimulationError
from loopwright.compose.tuning.gradient import gradient


def decay():
    d = Diagram()
    d.connect(d.add("x", Integrator([1.0, 2.0])).y, d.add("k", Gain(-1.0)).u)
    d.connect("k.y", "x.u")
    return d


def test_slopes_of_a_decay_match_the_closed_form():
    # J = |x0|² (exp(2 k T) − 1) / (2 k)
    cost, names = "integral(sum(x.y * x.y))", ["k.gain", "x.x0"]
    value, slopes = gradient(decay(), cost, names, t_end=2, dt=0.002, params={"k.gain": -0.5})
    assert value == pytest.approx(5 * (1 - np.exp(-2)), rel=1e-5)
    assert slopes["x.x0"] == pytest.approx(np.array([2, 4]) * (1 - np.exp(-2)), rel=1e-5)
    assert slopes["k.gain"] == pytest.approx(10 - 30 * np.exp(-2), rel=1e-5)


def test_a_norm_that_starts_at_zero_has_a_slope():
    d = Diagram()
    d.connect(d.add("v", Constant([3.0, 4.0])).y, d.add("x", Integrator()).u)
    value, slopes = gradient(d, "integral(sqrt(sum(x.y * x.y))) / t", "v.value", t_end=2, dt=0.5)
    assert value == pytest.approx(5.0)
    assert slopes["v.value"] == pytest.approx([0.6, 0.8])


def test_a_quantiser_on_the_only_path_is_named():
    d = decay()
    d.connect("x.y", d.add("encoder", Quantizer(0.1)).u)
    with pytest.raises(DiagramError, match="encoder"):
        gradient(d, "integral(sum(encoder.y))", ["k.gain"], t_end=1, dt=0.1)


def test_a_failed_run_names_its_block():
    with pytest.raises(SimulationError) as caught:
        gradient(decay(), "x.y[0]", ["k.gain"], t_end=100, dt=0.1, params={"k.gain": 1e6})
    assert caught.value.block in ("x", "k")
