import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopwright.blocks import Constant, Gain, Integrator, Saturation, Sine
from loopwright.compose import Diagram, gradient, simulate
from loopwright.compose.tuning.cost import with_cost
from loopwright.compose.verify import SpecError
from loopwright.compose.verify.spec.formula import parse_number
from loopwright.compose.verify.spec.monitor import SpecMonitor


def waves():
    d = Diagram()
    d.add("a", Sine([1.0, 2.0], 0.7, labels=["p", "q"]))
    d.connect("a.y", d.add("cost", Saturation(-0.5, 1.5)).u)
    return d


def both(diagram, cost, engine="python", params=None):
    costed, signal = with_cost(diagram, cost, 1.0, 0.1)
    names = parse_number(cost).signals()
    with np.errstate(all="ignore"):
        rows = simulate(diagram, 1.0, 0.1, engine="python", record=names, params=params)
        expected = SpecMonitor(rows, 0).values(parse_number(cost))[0, -1, 0]
    return simulate(costed, 1.0, 0.1, engine=engine, record=[signal], params=params)[signal][
        -1
    ], expected


FORMULAS = st.recursive(
    st.sampled_from(["a.y", "a.y[q]", "cost.y", "cost.u[-2]", "t", "2"]),
    lambda parts: (
        st.builds(
            "{}({})".format,
            st.sampled_from(["abs", "sum", "initial", "change", "rate", "integral", "-"]),
            parts,
        )
        | st.builds("({} {} {})".format, parts, st.sampled_from("+-*"), parts)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts)
    ),
    max_leaves=5,
)


@given(FORMULAS)
def test_a_running_cost_is_the_monitors_last_value(formula):
    found, expected = both(waves(), f"sum({formula}) + 0 * a.y[p]")
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    "cost",
    [
        "integral(sum(a.y * a.y)) / t",
        "integral(sqrt(sum(a.y * a.y)))",
        "integral(sum(rate(a.y) * rate(a.y)) + t) + initial(change(a.y[1]))",
        "integral(a.y[-1] ** 2) * t ** -1 + (t - 0.5) ** 1.5 + 2 ** a.y[0]",
        "sqrt(t - 0.5) / rate(a.y[p])",
    ],
)
def test_rows_that_the_cost_does_not_use_cannot_fail_it(cost, engine):
    found, expected = both(waves(), cost, engine)
    assert found == pytest.approx(expected, rel=1e-10)


def test_a_power_that_starts_at_zero_has_its_gradient(kit):
    d = kit.series(v=Constant(2.0), x=Integrator())
    cost = "integral((x.y ** 2) ** 0.5) + x.y ** 3"
    value, by = gradient(d, cost, ["v.value"], t_end=1.0, dt=0.1)
    assert (value, by["v.value"]) == pytest.approx((2 / 2 + 2**3, 1 / 2 + 3 * 2**2))


def test_a_cost_reads_states_and_exposed_inputs(spring):
    spring.add("k", Gain(2.0))
    spring.expose_input("w", "k.u")
    found, expected = both(spring, "integral(plant.v * plant.x + k.u)", "compiled", {"w": 3.0})
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        ("a.y", "one number"),
        ("a.z", "Did you mean 'a.y'"),
        ("a.y[r]", "no element"),
        ("t < 1", "condition"),
    ],
)
def test_a_faulty_cost_is_explained(cost, words):
    with pytest.raises(SpecError, match=words):
        with_cost(waves(), cost, 1.0, 0.1)
