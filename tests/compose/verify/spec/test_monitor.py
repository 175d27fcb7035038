import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loopwright.compose import Result, SignalType, simulate_batch, verify
from loopwright.compose.verify import SpecError, check
from loopwright.compose.verify.spec.formula import parse
from loopwright.compose.verify.spec.monitor import SpecMonitor

pytestmark = pytest.mark.filterwarnings("ignore:.*(t = 0 alone|any one element)")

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
        ("always(p.n[-1] + p.n[ 'up' ] >= 9)", 1),
        ("always(-p.n[0] ** 2 >= -2 ** 3 ** 2)", 412),
        ("always[4,4](2 * t ** -0.5 < (-2) ** 2)", 3),
        (verify.within_bounds("p.n[-2]", upper=12), 2),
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
    assert check(RUN, str(parse(spec))) == outcome


def test_elements_are_named_as_in_a_result_but_a_label_comes_first():
    values = {"m": np.arange(6.0).reshape(1, 2, 3), "v": np.array([[7.0, 8.0]])}
    run = Result(
        np.zeros(1), values, {"m": SignalType((2, 3)), "v": SignalType((2,), labels=("1", "2"))}
    )
    for name, value in {"m[1, 0]": 3, "m[4]": 4, "m[-1,-1]": 5, "v[1]": 7, "v[+1]": 8}.items():
        assert check(run, f"{name} > 0").robustness == value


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
        ("always(a.y ^ 2 < 1)", r"Write \*\*"),
        ("always(p.n[-3] < 1)", r"no element p.n\[-3\]"),
        ("always(p.n[dwn] < 1)", "Did you mean 'down'"),
        ("always(p.n[0 < 1)", "expected ']'"),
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


WORDS = """== any all always eventually until not and -> ( ) [ ] , < >= + - / ** `
0 3 1e999 inf a.y p.n t abs min rate upper"""


@settings(max_examples=400)
@given(
    # The default characters, without the seconds that hypothesis takes to list them by their codec.
    st.text(st.characters(exclude_categories=["Cs"]), max_size=30)
    | st.lists(st.sampled_from(WORDS.split()), max_size=12).map(" ".join)
)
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


def rows(t=None, **signals):
    arrays = {name: np.asarray(values, float) for name, values in signals.items()}
    t = np.arange(len(next(iter(arrays.values())))) * 1.0 if t is None else t
    return Result(t, arrays, {name: SignalType(x.shape[1:]) for name, x in arrays.items()})


@pytest.mark.parametrize(
    ("spec", "holds", "time"),
    [
        ("always(x < 1 and eventually[0,5](ok > 0))", False, 8),
        ("always(x < 1 and change(ok) <= 0)", False, 8),
        ("always(t >= 7 implies always[0,5](x < 1))", False, 8),
        ("not eventually(x > 1 or always[0,5](ok < 0))", False, 8),
        ("eventually(x > 1 or always[0,5](ok < 0))", True, 8),
        ("eventually(always[0,2](x > 1))", False, 0),
    ],
)
def test_a_window_does_not_hide_the_end_of_the_run(spec, holds, time):
    outcome = check(rows(x=[0] * 8 + [9], ok=[1] * 9), spec)
    assert (outcome.holds, outcome.time) == (holds, time)


def test_nan_fails_either_way_unless_it_is_guarded():
    run = rows(x=[4, -1])
    specs = ["not eventually(sqrt(x) > 5)", "always(sqrt(x) > 5 implies x > 9)"]
    assert [check(run, spec).robustness for spec in specs] == [-np.inf, -10]
    assert not check(run, "always(sqrt(x) != 7)")
    assert check(run, "always(x >= 0 implies sqrt(x) < 5)")


def test_a_negated_vector_counts_any_element_and_says_so():
    run = rows(n=[[1, 1], [99, 1]], u=[[0, 5], [0, 5]])
    with pytest.warns(UserWarning, match=r"any\(...\) or all"):
        assert check(run, "not eventually(n > 10)").robustness == -89
    assert check(run, "not eventually(all(n > 10))").robustness == 9
    assert check(run, "always(all(n > 10 implies u < 1))")
    assert check(run, "always(any(n > 10) implies u < 1)").signal == "u[1]"


def test_a_mode_does_not_cap_the_margin_that_it_guards():
    run = rows(mode=[0, 1, 1, 2], x=[50, 3, -20, 50])
    assert check(run, "always(mode == 1 implies x < 10)").robustness == 7
    assert check(run, "always(mode != 2)").time == 3


def test_what_a_run_did_not_test_is_told():
    run = rows(x=[0, 0, 0, 9])
    assert "x > 5 never held" in check(run, "always[0,2](x > 5 implies x < 0)").notes[0]
    assert "from t = 3" in check(run, "always(x > 5 implies eventually[0,2](x < 0))").notes[1]
    assert not check(run, "always(x > 5 implies x > 0)").notes
    with pytest.warns(UserWarning, match="'x < 2' is judged at t = 0 alone"):
        check(run, "always x > -1 and x < 2")


def test_a_batch_is_judged_member_by_member(kit):
    d = kit.series(x=kit.Source(), f=kit.Apply(np.sqrt), lag=kit.Lag())
    batch = simulate_batch(d, 5.0, 0.1, params={"x.value": [1.0, 9.0, -1.0]})
    outcomes = check(batch, "always(lag.y < 2)")
    assert outcomes.holds.tolist() == [True, False, False] and not outcomes
    assert list(outcomes[:2]) == [check(batch.member(i), "always(lag.y < 2)") for i in range(2)]
    assert (outcomes[2].signal, outcomes.robustness[2]) == ("f", -np.inf)


def naive(run, node, i, want, hope):
    """The margin by which a condition is `want` at row i. Unseen rows count as `hope` says."""
    t, kind, unseen = run.t, node.kind, math.inf if hope else -math.inf
    both, either = (min, max) if want else (max, min)
    if i >= len(t):
        return unseen
    if kind in ("<", ">="):
        if i >= decided(t, node):
            return unseen
        side, limit = node.parts[0], node.parts[1].value
        x = run[side.signals()[0]]
        gaps = limit - np.ravel(x[i + 1] - x[i] if side.kind == "change" else x[i])
        gaps = gaps if want == (kind == "<") else -gaps
        return -math.inf if np.isnan(gaps).any() else gaps.min()
    a, b = node.parts[0], node.parts[-1]
    if kind == "not":
        return naive(run, a, i, not want, hope)
    if kind in ("and", "or", "implies"):
        left = naive(run, a, i, want != (kind == "implies"), hope)
        return (both if kind == "and" else either)(left, naive(run, b, i, want, hope))
    start, end = node.value
    inside = [j for j in range(i, len(t)) if start <= t[j] - t[i] <= end]
    if end == math.inf and i < decided(t, node):
        hope = want == (kind == "always")
    elif t[i] + end > t[-1]:
        inside.append(len(t))
    if kind != "until":
        return (both if kind == "always" else either)(naive(run, a, j, want, hope) for j in inside)
    return either(
        both([naive(run, b, j, want, hope), *(naive(run, a, k, want, hope) for k in range(i, j))])
        for j in inside
    )


def decided(t, node):
    """The number of rows at which a condition needs nothing past the end."""
    rows = min((decided(t, part) for part in node.parts), default=len(t)) - (node.kind == "change")
    if node.kind not in ("always", "eventually", "until") or rows <= 0:
        return rows
    reach = node.value[0] if node.value[1] == math.inf else node.value[1]
    return sum(time + reach <= t[rows - 1] for time in t)


any_windows = windows | st.sampled_from(["", "", "[2,inf]"])
mixed_formulas = st.recursive(
    st.sampled_from(["(x < 0.8)", "(v >= 0.1)", "(v < 1.2)", "(change(x) < 0.5)", "(gappy < 1)"]),
    lambda inner: (
        st.builds("({}{}{})".format, st.sampled_from(["always", "eventually"]), any_windows, inner)
        | st.builds("({} until{} {})".format, inner, any_windows, inner)
        | st.builds("({} {} {})".format, inner, st.sampled_from(["and", "or", "implies"]), inner)
        | st.builds("(not {})".format, inner)
    ),
    max_leaves=4,
)


@settings(max_examples=250)
@given(st.sampled_from(["always", "eventually", "not always"]), mixed_formulas, st.integers(0, 999))
def test_robustness_matches_the_definitions(outer, inner, seed):
    x, gappy, *v = np.random.default_rng(seed).normal(0.5, 0.5, size=(4, 9))
    gappy[seed % 9] = np.nan
    run, formula = rows(x=x, gappy=gappy, v=np.transpose(v)), parse(outer + inner)
    if decided(run.t, formula) <= 0:
        with pytest.raises(SpecError):
            check(run, outer + inner)
        return
    expected = naive(run, formula, 0, True, True)
    assert check(run, outer + inner).robustness == expected
    assert check(run, str(formula)).robustness == expected
    assert SpecMonitor(run, 0).objectives(formula)[0].min() == expected
