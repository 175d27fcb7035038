import math

import control
import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from loopwright.blocks import (
    LTI,
    ODE,
    Backlash,
    Constant,
    Delay,
    Function,
    Gain,
    Integrator,
    Noise,
    RateLimit,
    StateSpace,
    Step,
    Sum,
    UnitDelay,
    ZeroOrderHold,
)
from loopwright.compose import Diagram, DiagramError, linearize, open_loop, simulate, trim

PLANT = control.tf([2], [1, 3, 2])
LEAD = control.tf([3, 3], [1, 5])


def assert_same(actual, expected):
    assert actual.dt == expected.dt
    for point in (0.3j, 0.5 + 1j, 7j):
        assert_allclose(actual(point), expected(point), rtol=1e-9, atol=1e-11)


def random_system(rng, order, outputs, inputs, feedthrough):
    A = rng.normal(size=(order, order))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.5, 2)) * np.eye(order)
    shapes = (order, inputs), (outputs, order), (outputs, inputs)
    B, C, D = (rng.normal(size=shape) / 2 for shape in shapes)
    return control.ss(A, B, C, D * feedthrough)


def random_loop(rng, orders, sizes, proper):
    """Three systems that make a stable loop. The one numbered `proper` has no feedthrough."""
    m, k, p = sizes
    while True:
        systems = {
            "first": random_system(rng, orders[0], k, m, proper != 0),
            "second": random_system(rng, orders[1], p, k, proper != 1),
            "back": random_system(rng, orders[2], m, p, proper != 2),
        }
        closed = control.feedback(systems["second"] * systems["first"], systems["back"])
        if closed.poles().real.max() < 0:
            return systems, closed


def interconnection(blocks, level):
    d = Diagram()
    d.series({"r": Step(0.0, 0 * level, level), "e": Sum("+-"), **blocks})
    d.connect("back.y", "e.u2")
    return d


def assert_step_response(result, closed, level):
    steps = np.outer(level, np.ones_like(result.t))
    expected = control.forced_response(closed, result.t, steps, squeeze=False).outputs
    assert_allclose(result["second.y"].reshape(len(result.t), -1), expected.T, atol=1e-6)


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.tuples(*[st.integers(1, 3)] * 3), st.integers(0, 2))
def test_random_interconnections_match_python_control(seed, sizes, proper):
    rng = np.random.default_rng(seed)
    systems, closed = random_loop(rng, rng.integers(1, 5, 3), sizes, proper)
    level, forward = rng.normal(size=sizes[0]), systems["second"] * systems["first"]
    d = interconnection({name: LTI(system) for name, system in systems.items()}, level)
    assert_same(linearize(d, "r.y", "second.y"), closed)
    assert_same(linearize(d, "r.y", "second.y", opened="back.y"), forward)
    assert_same(open_loop(d, "e.y").L, systems["back"] * forward)
    assert_step_response(simulate(d, 1.0, 0.01, engine="python"), closed, level)


@pytest.mark.parametrize(
    ("orders", "sizes", "proper"),
    [((1, 4, 2), (1, 2, 3), 0), ((3, 1, 2), (3, 1, 2), 1), ((2, 2, 1), (2, 3, 1), 2)],
)
def test_their_compiled_runs_match_too(orders, sizes, proper):
    rng = np.random.default_rng(proper)
    loops = [random_loop(rng, orders, sizes, proper) for _ in range(7)]
    level = rng.normal(size=sizes[0])
    blocks = {name: StateSpace(s.A, s.B, s.C, s.D) for name, s in loops[0][0].items()}
    d = interconnection(blocks, level)
    for systems, closed in loops:
        params = {f"{name}.{m}": getattr(s, m) for name, s in systems.items() for m in "ABCD"}
        assert_step_response(
            simulate(d, 1.0, 0.01, params=params, engine="compiled"), closed, level
        )


def test_loop_transfers_and_margins(loop):
    transfers = open_loop(loop(k=LTI(LEAD), plant=LTI(PLANT * control.tf(4, [1, 0]))), "plant.u")
    gain = LEAD * PLANT * control.tf(4, [1, 0])
    assert_same(transfers.L, gain)
    assert_same(transfers.S, 1 / (1 + gain))
    assert_same(transfers.T, gain / (1 + gain))
    assert_allclose(control.margin(transfers.L), control.margin(gain), rtol=1e-6)


def test_an_input_inside_a_loop_is_a_disturbance(loop):
    system = linearize(loop(k=LTI(LEAD), plant=LTI(PLANT)), ["r.y", "plant.u"], "plant.y")
    assert system.input_labels == ["r_y", "plant_u"]
    assert_same(system["plant_y", "plant_u"], control.feedback(PLANT, LEAD))


def test_opening_one_branch_leaves_the_other_closed(loop):
    d = loop(outer=Gain(2.0), plant=LTI(PLANT))
    d.add("inner", Sum("+-"))
    d.disconnect("plant.u")
    d.connect("outer.y", "inner.u1")
    d.connect("plant.y", "inner.u2")
    d.connect("inner.y", "plant.u")
    assert_same(open_loop(d, "e.u2").L, 2 * control.feedback(PLANT))
    assert_same(open_loop(d, "plant.y").L, 3 * PLANT)
    assert_same(open_loop(d, "inner.u2", opened="e.u2").L, PLANT)


def test_a_discrete_loop(loop):
    plant = control.tf([0.5], [1, -0.8], 0.1)
    system = linearize(loop(k=UnitDelay(0.1), plant=LTI(plant)), "r.y", "plant.y")
    assert_same(system, control.feedback(plant * control.tf(1, [1, 0], 0.1)))


def test_a_sampled_controller_sees_the_plant_through_a_hold(loop):
    lead = control.c2d(LEAD, 0.2, "tustin")
    d = loop(k=LTI(lead), plant=LTI(PLANT))
    gain = lead * control.c2d(PLANT, 0.2)
    assert_same(linearize(d, "r.y", "plant.y"), control.feedback(gain))
    assert_same(open_loop(d, "plant.u").L, gain)
    assert_same(open_loop(d, "plant.y").L, gain)


def test_dt_samples_a_continuous_loop(loop):
    system = linearize(loop(plant=LTI(PLANT)), "r.y", "plant.y", dt=0.5)
    assert_same(system, control.c2d(control.feedback(PLANT), 0.5))


def test_slopes_are_exact_when_traced_and_close_when_not(driven):
    traced = linearize(driven(Function(lambda u: np.sin(1e3 * u))), "u", "y", at={"u": 0.3})
    assert traced.D[0, 0] == pytest.approx(1e3 * math.cos(300), rel=1e-12)
    opaque = linearize(
        driven(Function(lambda u: float(scipy.special.j0(u)))), "u", "y", at={"u": 0.3}
    )
    assert opaque.D[0, 0] == pytest.approx(-scipy.special.j1(0.3), rel=1e-9)


def test_a_trimmed_input_inside_a_loop_leaves_it_closed(loop):
    d = loop(plant=ODE(lambda x, u: u - x**2, 1.0))
    point = trim(d, inputs={"e.y": 0.0}, outputs={"plant.y": 3.0})
    assert_allclose(linearize(d, "r.y", "plant.y", at=point).A, [[-7.0]])


def test_subsystem_ports_and_element_labels(driven):
    d = Diagram()
    d.add("r", Constant([1.0, 2.0], labels=["left", "right"]))
    d.add("sub", driven(Integrator([0.0, 0.0])))
    d.connect("r.y", "sub.u")
    system = linearize(d, "sub.u", "sub.y")
    assert system.input_labels == ["sub_u_left", "sub_u_right"]
    assert_allclose(system.B, np.eye(2))


def test_sampled_noise_beside_the_loop_leaves_it_continuous(loop):
    d = loop(plant=LTI(PLANT)).replace("r", Noise(1.0, 0.1))
    assert_same(linearize(d, "r.y", "plant.y"), control.feedback(PLANT))


@pytest.mark.parametrize(
    ("blocks", "reason"),
    [
        ({"lag": Delay(0.5)}, "lag is a transport delay.*pade"),
        ({"a": ZeroOrderHold(0.1), "b": ZeroOrderHold(0.3)}, r"periods \(a 0.1 s, b 0.3 s\)"),
        ({"slew": RateLimit(1.0)}, "slew sets its state from the time.*period"),
        ({"play": Backlash(1.0)}, "play advances at each step.*dt="),
        ({"root": Function(lambda u: np.sqrt(u - 1))}, "root has no finite slope"),
    ],
)
def test_refusals_name_the_block(loop, blocks, reason):
    with pytest.raises(DiagramError, match=reason):
        linearize(loop(**blocks, plant=LTI(PLANT)), "r.y", "plant.y")


def test_wrong_names_are_refused(loop):
    d = loop(plant=LTI(PLANT))
    with pytest.raises(DiagramError, match=r"Did you mean 'plant\.y'"):
        linearize(d, "r.y", "plnt.y")
    with pytest.raises(DiagramError, match="no loop passes"):
        open_loop(d, "r.y")
    with pytest.raises(DiagramError, match="not on a wire"):
        linearize(d, "plant.x", "plant.y")
    with pytest.raises(DiagramError, match="2 values, so it cannot take"):
        linearize(d, "r.y", "plant.y", at={"plant.x": [1, 2, 3]})
