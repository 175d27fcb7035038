import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loopwright.compose import Result, SignalType, verify
from loopwright.compose.verify import SpecError, check

T = np.arange(11.0)
RUN = Result(
    T,
    {"a.y": T / 10, "p.n": np.column_stack([T, 10 - T]), "my pump": 2 * T},
    {
        "a.y": SignalType(bounds=(0, 0.8)),
        "p.n": SignalType((2,), labels=("up", "down")),
        "my pump": SignalType(),
    },
)


@pytest.mark.parametrize(
    "spec, robustness",
    [
        ("always(a.y < 1.5)", 0.5),
        ("eventually[0,3](always(abs(a.y - 1) < 0.5))", -0.2),
        ("always(sum(p.n) <= 2 * (3 + 2))", 0),
        ("always[2,4](p.n[down] > p.n[0]) and not a.y > 1", 1),
        ("always(t >= 5 -> -a.y / 2 <= -0.2)", 0.05),
        ("(a.y < 0.45) until[0,6] (p.n[up] >= 5)", 0),
        ("always[10,10](integral(`my pump`) >= 99)", 1),
        (verify.within_bounds("a.y"), -0.2),
        (verify.non_negative("p.n"), 0),
        (verify.rate_limited("my pump", 1.5), -0.5),
        (verify.settles("a.y", 1, band=0.25, by=8), 0.05),
        (verify.does_not_increase("p.n[down]"), 1),
        (verify.conserves("p.n", tolerance=0.01), 0.1),
    ],
)
def test_robustness_by_hand(spec, robustness):
    outcome = check(RUN, spec)
    assert outcome.robustness == pytest.approx(robustness)
    assert outcome.holds == (robustness >= 0)


def test_a_strict_comparison_fails_on_its_edge():
    specs = ("always(a.y < 1)", "always(a.y <= 1)", "not always(a.y <= 1)")
    assert [check(RUN, spec).holds for spec in specs] == [False, True, False]


def test_the_first_violation_is_named():
    outcome = check(RUN, "always(a.y < 2 and p.n < 10.5 and (t < 1 or p.n > 2.5 - 10 / t))")
    assert (outcome.time, outcome.signal) == (9, "p.n[down]")


@pytest.mark.parametrize(
    "spec, text",
    [
        ("always(a.y < )", r"column 14.*\n.*\n {15}\^"),
        ("always(a.y = 1)", "column 12.*Write =="),
        ("alwys(a.y < 1)", "Did you mean 'always'"),
        ("always(a.y)", "needs conditions"),
        ("always[0,11](a.y < 2)", "longer than"),
        ("always[0,6](eventually[0,6](a.y < 2))", "longer than"),
        ("always(a.z < 1)", "Did you mean 'a.y'"),
        ("__import__('os').getcwd() < 1", "no function"),
        ("(" * 500 + "a.y < 1" + ")" * 500, "nested"),
        ("a.y" + "+1" * 3000 + "<1", "chains"),
    ],
)
def test_faults_are_explained(spec, text):
    with pytest.raises(SpecError, match=text):
        check(RUN, spec)


WORDS = """always eventually until not and -> ( ) [ ] , < >= + - / `
0 3 1e999 inf a.y p.n t abs min rate upper"""


@settings(max_examples=400)
@given(st.text(max_size=30) | st.lists(st.sampled_from(WORDS.split()), max_size=12).map(" ".join))
def test_any_text_gives_a_margin_or_our_own_error(text):
    try:
        assert not np.isnan(check(RUN, text).robustness)
    except SpecError as error:
        assert str(error)


windows = st.tuples(st.integers(0, 2), st.integers(0, 3)).map(lambda w: f"[{w[0]},{sum(w)}]")
formulas = st.recursive(
    st.sampled_from(["(x <= 0.3)", "(abs(y) >= 0.5)", "(x + y < 0.1)"]),
    lambda inner: (
        st.builds("({}{}{})".format, st.sampled_from(["always", "eventually"]), windows, inner)
        | st.builds("({} until{} {})".format, inner, windows, inner)
        | st.builds("({} {} {})".format, inner, st.sampled_from(["and", "or", "implies"]), inner)
        | st.builds("(not {})".format, inner)
    ),
    max_leaves=4,
)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@settings(max_examples=100)
@given(formulas, st.integers(0, 100))
def test_robustness_matches_rtamt(text, seed):
    rtamt = pytest.importorskip("rtamt", reason="rtamt does not import on Python 3.13")
    x, y = np.random.default_rng(seed).normal(size=(2, 80))
    theirs = rtamt.StlDiscreteTimeSpecification()
    theirs.declare_var("x", "float")
    theirs.declare_var("y", "float")
    theirs.spec = text
    theirs.parse()
    expected = theirs.evaluate({"time": list(range(80)), "x": list(x), "y": list(y)})[0][1]
    run = Result(np.arange(80.0), {"x": x, "y": y}, dict.fromkeys("xy", SignalType()))
    assert check(run, text).robustness == pytest.approx(expected)
