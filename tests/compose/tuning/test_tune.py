import control
import numpy as np
import pytest

from loopwright.blocks import (
    PID,
    Constant,
    Gain,
    Integrator,
    Noise,
    Quantizer,
    StateSpace,
    Sum,
    TransferFunction,
)
from loopwright.blocks.control.neural import NeuralNetwork
from loopwright.compose import Diagram, DiagramError, simulate_batch
from loopwright.compose.tuning.tune import tune
from loopwright.compose.tuning.tuned import TuningError

A, B = [[0, 1], [0, 0]], [[0], [1]]
QUADRATIC = "integral(sum(plant.y * plant.y) + sum(k.y * k.y))"
ITAE = "integral(t * abs(e.y))"
GAINS = {"pid.kp": (0, 20), "pid.ki": (0, 5), "pid.kd": (0, 2)}


def double_integrator(controller):
    d = Diagram()
    d.connect(d.add("plant", StateSpace(A, B, x0=[1, 0])).y, d.add("k", controller).u)
    d.connect("k.y", "plant.u")
    return d


def offset(*middle):
    """e = c − target, through any further blocks."""
    d = Diagram()
    d.connect(d.add("target", Constant(0.0)).y, d.add("e", Sum("+-")).u2)
    port = d.add("c", Constant(0.0)).y
    for number, block in enumerate(middle):
        d.connect(port, d.add(f"m{number}", block).u)
        port = f"m{number}.y"
    d.connect(port, "e.u1")
    return d


@pytest.mark.parametrize("limits", [(-10, 0), (-1000, 1000)])
def test_it_finds_the_lqr_gain(limits):
    gain, value, _ = control.lqr(A, B, np.eye(2), 1)
    d = double_integrator(Gain([[0.0, 0.0]]))
    best = tune(d, QUADRATIC, {"k.gain": limits}, t_end=15, dt=0.02)
    assert best.params["k.gain"] == pytest.approx(-gain, rel=0.002)
    assert best.cost == pytest.approx(value[0, 0], rel=1e-3)
    assert best.start_cost == pytest.approx(15)
    assert best.diagram.parameters()["k.gain"] == pytest.approx(best.params["k.gain"])


def test_a_network_learns_nearly_the_lqr_cost_over_many_starts():
    d = double_integrator(NeuralNetwork(2, 1, 6, lower=-8, upper=8))
    over = {"plant.x0": (-1, 1)}
    best = tune(d, QUADRATIC, {"k.weights": None}, t_end=8, dt=0.1, over=over, steps=120, cases=16)
    assert best.method.startswith("adam")
    assert best.cost == pytest.approx(np.trace(control.lqr(A, B, np.eye(2), 1)[1]) / 3, rel=0.03)


@pytest.mark.slow
def test_a_pid_keeps_an_overshoot_limit_over_a_range_of_plants(pid_loop):
    options = {"t_end": 10, "dt": 0.04, "over": {"plant.mass": (0.8, 1.2)}, "cases": 8}
    free = tune(pid_loop, ITAE, GAINS, **options)
    best = tune(pid_loop, ITAE, GAINS, subject_to="always(plant.y < 1.02)", **options)

    def peak(tuned):
        masses = {"plant.mass": np.linspace(0.8, 1.2, 101)}
        return simulate_batch(tuned.diagram, 10, 0.04, params=masses)["plant.y"].max()

    assert 1.015 < peak(best) < 1.02 < peak(free)
    assert best.verdict.holds
    assert free.cost < best.cost < 0.2 * best.start_cost


def test_counterexamples_join_the_cases():
    # The limit binds only in a narrow dip, far from every corner.
    spec = "always(c.y < 1 + 200 * abs(target.y - 0.37))"
    over = {"target.value": (0, 1)}
    best = tune(offset(), "-c.y", {"c.value": (0, 5)}, t_end=1, dt=1, over=over, subject_to=spec)
    assert 0.5 < best.params["c.value"] < 1.2


def test_it_says_so_if_no_candidate_passes():
    with pytest.raises(TuningError, match="no candidate meets") as caught:
        tune(offset(), "c.y", {"c.value": (0, 1)}, t_end=1, dt=1, subject_to="always(e.y > 2)")
    assert caught.value.best.params["c.value"] == pytest.approx(1, abs=1e-3)


def test_the_cost_is_the_mean_over_ranges_and_seeds():
    d = offset()
    d.add("w", Noise(0.5, 1.0))
    cost = "(e.y + w.y) * (e.y + w.y)"
    options = {"over": {"target.value": (2, 4)}, "cases": 128, "method": "descent"}
    best = tune(d, cost, {"c.value": (0, 9)}, t_end=1, dt=1, **options)
    assert best.params["c.value"] == pytest.approx(3, abs=0.15)
    assert best.cost == pytest.approx(1 / 3 + 0.25, rel=0.2)


def test_it_searches_where_there_are_no_slopes():
    best = tune(offset(Quantizer(0.25)), "abs(e.y - 3.25)", {"c.value": (-50, 50)}, t_end=1, dt=1)
    assert best.cost == 0
    assert "evolution" in best.method


def test_failed_runs_are_bad_candidates():
    d = Diagram()
    d.connect(d.add("x", Integrator(1.0)).y, d.add("k", Gain(900.0)).u)
    d.connect("k.y", "x.u")
    cost = "integral(9 * x.y * x.y + k.y * k.y)"
    best = tune(d, cost, {"k.gain": (-1000, 1000)}, t_end=5, dt=0.01)
    assert best.start_cost == np.inf
    assert best.params["k.gain"] == pytest.approx(-3, rel=0.01)
    with pytest.raises(TuningError, match="every candidate failed"):
        tune(d, cost, {"k.gain": (900, 1000)}, t_end=5, dt=0.01)


def test_an_interruption_gives_the_best_so_far(pid_loop):
    shares = []

    def impatient(share):
        shares.append(share)
        if len(shares) == 3:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted"):
        best = tune(pid_loop, ITAE, GAINS, t_end=10, dt=0.04, progress=impatient)
    assert best.interrupted
    assert best.cost < best.start_cost


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"params": {"plant.mas": (0, 1)}}, "Did you mean"),
        ({"params": {"pid.kp": (2, 1)}}, "low <= high"),
        ({"params": {"pid.kp": 3}}, "needs a range"),
        ({"params": {"pid.upper": (0, 1)}}, "not a number that can vary"),
        ({"params": {}}, "name a parameter"),
        ({"over": {"pid.kp": (0, 1)}}, "both"),
        ({"over": {"plant.mass": None}}, "finite"),
        ({"subject_to": "plant.y < 1"}, "always"),
        ({"dt": 0.3}, "multiple"),
    ],
)
def test_mistakes_are_explained(pid_loop, options, words):
    with pytest.raises(DiagramError, match=words):
        tune(pid_loop, ITAE, **{"params": GAINS, "t_end": 1, "dt": 0.1} | options)


@pytest.mark.slow
def test_a_saturating_pid_is_tuned_as_well_as_by_search_alone():
    # Anti-windup chatters, so the exact slopes are those of one tooth of a saw.
    d = Diagram()
    d.add("pid", PID(3.0, 4.0, 0.3, lower=-1.2, upper=1.2))
    d.add("plant", TransferFunction([1], [1, 1, 0.5]))
    d.connect(d.add("r", Constant(1.0)).y, "pid.reference")
    d.connect("plant.y", "pid.measurement")
    d.connect("pid.y", "plant.u")
    gains = {"pid.kp": (0.5, 10), "pid.ki": (0, 10), "pid.kd": (0.3, 3)}
    auto, search = (
        tune(d, "integral(t * abs(plant.y - 1))", gains, t_end=6, dt=0.01, method=method)
        for method in ("auto", "evolution")
    )
    assert auto.cost == pytest.approx(search.cost, rel=0.005)
