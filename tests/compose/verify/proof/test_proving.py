import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from loopwright import blocks as b
from loopwright.compose import (
    Block,
    Diagram,
    DiagramError,
    Input,
    Output,
    State,
    simulate_batch,
    verify,
)
from loopwright.compose.verify.proof.prove import Attempt

UNIT = {"inputs": {"u": (-1, 1)}}


class Decay(Block):
    rate: float = 1.0
    y = Output(())
    x = State(1.0)

    def output(self, x):
        return x

    def derivative(self, x):
        return -self.rate * x


class Derived(Decay):
    def __post_init__(self):
        object.__setattr__(self, "sign", -1.0 if 0.5 < self.rate < 0.5001 else 1.0)

    def derivative(self, x):
        return -self.sign * x


class Overwritten(Decay):
    loss: float = 1.0

    def __post_init__(self):
        object.__setattr__(self, "loss", self.rate - 0.5)

    def derivative(self, x):
        return -self.loss * x


class Compartments(Block):
    a: float = 0.1
    c: float = 0.2
    leak: float = 0.0
    u = Input(())
    y = Output(3)
    x = State([1.0, 0.0, 0.0], bounds=(0.0, None))

    def output(self, x):
        return x

    def derivative(self, x, u):
        drain = (self.a + self.c + self.leak) * x[0]
        return np.array([u - drain, self.a * x[0], self.c * x[0]])


def ode(f, x0=0.0):
    return {"p": b.ODE(f, x0)}


def driven(**blocks):
    return {"u": b.Constant(0.0), **blocks}


def lag():
    return b.TransferFunction([1], [1, 1])


SPRING = b.StateSpace([[0, 1], [-1, -1]], [[0], [1]], [[1, 0]], [[0]])
BALANCE = verify.conserves("p.y", "u.y", tolerance=1e-6)
TRUE = {
    "limit": (driven(i=b.Integrator(), p=b.Saturation(-1, 2)), "always(p.y <= 2)", UNIT),
    "tanh": (driven(p=b.Function(np.tanh)), "always(abs(p.y) <= abs(u.y))", UNIT),
    "bisection": (
        driven(p=b.Function(lambda u: u * np.cos(u))),
        "always(p.y < 0.6)",
        {"inputs": {"u": (0, 1.5)}},
    ),
    "any input": (
        driven(p=b.Function(np.square)),
        "always(p.y >= 0)",
        {"inputs": {"u": (-np.inf, np.inf)}},
    ),
    "lags": (driven(a=lag(), p=lag()), "always(abs(p.y) < 1.5)", UNIT),
    "delay": (driven(a=lag(), d=b.Delay(1.0), p=lag()), "always(abs(p.y) <= 1)", UNIT),
    "hold": (driven(a=lag(), p=b.ZeroOrderHold(0.5)), "always(abs(p.y) <= 1)", UNIT),
    "sampled": (
        driven(p=b.DifferenceEquation(lambda x, u: 0.5 * x + u, 0.0, 0.1)),
        "always(abs(p.y) <= 2)",
        UNIT,
    ),
    "range": ({"p": Decay()}, "always(p.y >= 0 and p.y <= 1)", {"params": {"p.rate": (0, 9)}}),
    "logistic": (
        ode(lambda x: x * (1 - x)),
        verify.within_bounds("p.y", 0, 1),
        {"params": {"p.x0": (0, 1)}},
    ),
    "relay": (ode(lambda x: np.where(x > 1, -1.0, 1.0)), "always(p.y <= 1.1)", {}),
    "circle": (
        ode(lambda x: np.array([x[1], -x[0]]), [1.0, 0.0]),
        "always(sum(p.y * p.y) <= 1.001)",
        {},
    ),
    "ellipsoid": (driven(p=SPRING), "always(abs(p.y) < 4)", UNIT),
    "balance": (driven(p=Compartments()), BALANCE, {"inputs": {"u": (0, 1)}}),
    "slope": (driven(p=b.Integrator()), verify.rate_limited("p.y", 1), UNIT),
    "falling": ({"p": Decay()}, verify.does_not_increase("p.y"), {}),
    "guarded": (
        driven(p=b.Function(lambda u: np.where(u > 0, np.sqrt(u), 0.0))),
        "always(p.y <= 1)",
        UNIT,
    ),
    "ended": (driven(p=b.Stop("u > 0.5")), "always(u.y <= 1)", UNIT),
    "implies": (driven(p=b.Gain(2.0)), "always(u.y > 0.5 implies p.y > 1)", UNIT),
}
FALSE = {
    "limit": (driven(i=b.Integrator(), p=b.Saturation(-1, 2)), "always(p.y < 2)", UNIT),
    "lags": (driven(a=lag(), p=lag()), "always(abs(p.y) < 0.99)", UNIT),
    "delay": (driven(a=lag(), p=b.Delay(1.0, 3.0)), "always[0.5,inf](p.y <= 1)", UNIT),
    "sampled": (
        driven(p=b.DifferenceEquation(lambda x, u: 0.5 * x + u, 0.0, 0.1)),
        "always(abs(p.y) <= 1.99)",
        UNIT,
    ),
    "first row": (driven(p=b.UnitDelay(0.1, 5.0)), "always(p.y <= 1)", UNIT),
    "overshoot": (driven(p=SPRING), "always(abs(p.y) <= 1.1)", UNIT),
    "slow drift": (ode(lambda x: 1e-3 + 0 * x), "always(p.y < 0.4)", {}),
    "flat face": (ode(lambda x: 1 + 0 * x), "always(p.y * p.y <= 0)", {}),
    "jump at the face": (ode(lambda x: np.where(x == 1, 0.0, 0.7)), "always(p.y <= 1)", {}),
    "noise": ({"p": b.Noise(1.0, 0.1)}, "always(p.y < 3)", {}),
    "leak": (driven(p=Compartments(leak=1e-5)), BALANCE, {"inputs": {"u": (0, 1)}}),
    "constructor": ({"p": Overwritten()}, "always(p.y <= 1)", {"params": {"p.rate": (0, 9)}}),
    "undefined": (driven(f=b.Function(np.log), p=b.Saturation(0, 1)), "always(p.y <= 1)", UNIT),
    "division": (driven(p=b.Function(lambda u: u / u)), "always(p.y <= 2)", UNIT),
    "monitor": (driven(m=b.Monitor(upper=0.5)), "always(u.y <= 1)", UNIT),
    "reset": (
        {"u": b.Constant(-1.0), "p": b.ResetIntegrator()},
        "always(p.y <= 0)",
        {"inputs": {"p.trigger": (0, 1), "p.value": (0, 1)}},
    ),
}


def diagram_of(kit, blocks):
    d = kit.series(**blocks)
    if isinstance(blocks.get("p"), b.ResetIntegrator):
        d.connect(d.add("trigger", b.Constant(0.0)).y, "p.trigger")
    return d


@pytest.mark.parametrize("name", TRUE)
def test_a_true_claim_is_proved(kit, name):
    blocks, spec, ranges = TRUE[name]
    proof = verify.prove(diagram_of(kit, blocks), spec, **ranges)
    assert proof.status == "proved", proof
    assert proof and "real numbers" in str(proof)


@pytest.mark.parametrize("name", FALSE)
def test_a_false_claim_is_refuted_by_a_run(kit, name):
    blocks, spec, ranges = FALSE[name]
    proof = verify.prove(diagram_of(kit, blocks), spec, **ranges)
    assert proof.status == "refuted", proof
    assert not proof and proof.counterexample.robustness < 0


@pytest.mark.parametrize(
    ("blocks", "spec", "params", "reason"),
    [
        (ode(lambda x: np.sqrt(abs(x))), "always(p.y <= 0)", {}, "the flow may break it"),
        ({"p": Derived()}, "always(p.y <= 1)", {"p.rate": (0, 1)}, "constructor of p"),
        ({"p": Decay()}, "eventually(p.y < 1e-300)", {}, "no run is long enough"),
        (
            driven(p=b.Function(lambda u: np.sort(np.fft.fft([u]).real)[0])),
            "always(p.y < 1)",
            {},
            "traced",
        ),
        (ode(lambda x: x, 1.0), "always(p.y * (2 + 1 / p.y) > 0.5 * rate(p.y))", {}, "plain bound"),
    ],
    ids=["two solutions", "derived", "liveness", "untraceable", "overflow"],
)
def test_what_is_neither_says_why(kit, blocks, spec, params, reason):
    proof = verify.prove(kit.series(**blocks), spec, params=params, t_end=800.0, dt=0.5)
    assert proof.status == "unknown" and reason in proof.reason, proof


def test_a_false_loop_is_seen_through_and_a_true_one_is_not():
    for gain, status in ((0.0, "proved"), (0.5, "unknown")):
        d = Diagram(solve_loops=True)
        d.add("p", b.Function(lambda u, k=gain: np.array([np.tanh(k * u[1]) if k else 0.5, u[0]])))
        d.connect("p.y", d.add("k", b.Gain([1.0, 1.0])).u)
        d.connect("k.y", "p.u")
        assert Attempt(d, "always(p.y[1] <= 1)", None, None).prove(5).status == status


def test_an_input_with_no_bounds_is_unbounded(kit):
    d = kit.series(**driven(p=b.Gain(1.0)))
    assert Attempt(d, "always(p.y < 50)", None, {"u": None}).prove(5).status == "unknown"


def test_the_time_limit_is_kept(kit):
    blocks, spec, ranges = TRUE["lags"]
    proof = verify.prove(kit.series(**blocks), spec, time_limit=1e-4, **ranges)
    assert proof.status == "unknown" and "time ran out" in proof.reason


def test_mistakes_are_errors_and_not_unknown(kit):
    d = kit.series(p=Decay())
    for spec, params in [("always(p.z < 1)", {}), ("always(p.y < 2)", {"p.rat": (0, 1)})]:
        with pytest.raises(DiagramError, match="Did you mean"):
            verify.prove(d, spec, params=params)


STAGES = st.sampled_from(
    [
        *(lag(), SPRING, b.Gain(-1.5), b.Saturation(-0.5, 2.0), b.Function(np.tanh)),
        *(b.Integrator(), b.Integrator(0.0, -1.0, 1.0), b.ZeroOrderHold(0.5), b.Delay(0.5, 1.5)),
        *(b.UnitDelay(0.25, 1.2), b.RateLimit(1.0), b.Function(np.sign), b.Function(np.square)),
        b.ODE(lambda x, u: u - x**3, 0.5),
        b.ODE(lambda x, u: x * (u - x), 0.5),
        b.DifferenceEquation(lambda x, u: u - 0.5 * x, 0.0, 0.5),
    ]
)


def soundness(kit, stages, feedback):
    """Claim a little less than a run reaches, which must not be proved, and then more."""
    d = kit.series(e=b.Sum("+-"), **{f"s{i}": stage for i, stage in enumerate(stages)})
    last = f"s{len(stages) - 1}.y"
    d.connect(d.add("u", b.Constant(0.0)).y, "e.u1")
    d.connect(last, d.add("sensor", b.TransferFunction([feedback], [1, 1])).u)
    d.connect("sensor.y", "e.u2")
    proved = 0
    levels = {"u.values": [[1] * 8, [-1] * 8, [1, -1] * 4, [1, 1, -1, -1] * 2]}
    tabled = d.replace("u", b.Table(np.arange(8) * 2.0, np.zeros(8)))
    runs = simulate_batch(tabled, 16, 0.01, params=levels, record=[last])[last]
    runs = runs[np.abs(runs) < 1e3]
    for sign in (1, -1):
        reached = (sign * runs).max()
        for bound, may_hold in (
            (reached - 1e-3 * (1 + abs(reached)), False),
            (2 + 2 * reached, True),
        ):
            proof = Attempt(d, f"always({sign} * {last} <= {bound})", None, {"u": (-1, 1)}).prove(1)
            assert may_hold or not proof, (stages, feedback, sign, bound)
            proved += bool(proof)
    return proved


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::loopwright.compose.AccuracyWarning")
def test_no_proved_claim_on_a_random_loop_is_broken_by_a_run(kit):
    proved = []

    @settings(max_examples=25, phases=[Phase.generate])
    @given(st.lists(STAGES, min_size=1, max_size=3), st.sampled_from([0.25, 0.5, 1.0]))
    def attempt(stages, feedback):
        proved.append(soundness(kit, stages, feedback))

    attempt()
    assert sum(proved) > len(proved) / 2


def test_powers_and_elements_from_the_end_are_proved_and_refuted(kit):
    d = kit.series(c=b.Constant([0.0, 0.0]))
    ranges = {"params": {"c.value": ([-9, -2], [9, 1])}, "t_end": 1.0, "dt": 1.0}
    assert verify.prove(d, "always(c.y[-1] ** 2 <= 4 and (c.y[0] + 10) ** -1 < 1.1)", **ranges)
    for false in ("c.y[-1] ** 2 < 4", "c.y[-1] ** 0.5 < 9"):
        assert verify.prove(d, f"always({false})", **ranges).status == "refuted"
