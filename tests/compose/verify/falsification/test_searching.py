"""What a search finds, what it blames on the solver, and what it owns up to."""

import numpy as np
import pytest
from hypothesis import strategies as st

from loopwright import blocks as b
from loopwright.compose import (
    Block,
    Diagram,
    DiagramError,
    Input,
    Output,
    SampledState,
    simulate,
    verify,
)
from loopwright.compose.verify.cases.inputs import drive

SEEDS = range(3)
ONCE = {"t_end": 1.0, "dt": 1.0}
RUN = {"t_end": 5.0, "dt": 0.1}
SWING = b.StateSpace([[0, 1], [-1, -0.04]], [[0], [1]], [[1, 0]], [[0]])


@pytest.fixture
def lag(kit):
    return kit.series(r=b.Constant(1.0), lag=kit.Lag())


def rerun(found):
    run = simulate(found.diagram, params=found.params, **found.settings)
    return verify.check(run, found.spec).robustness


def test_noise_is_searched_and_its_seed_is_kept(kit):
    d = kit.series(w=b.Noise(1.0, 0.1), lag=kit.Lag())
    found = verify.falsify(d, "always(abs(lag.y) < 0.75)", **RUN)
    assert rerun(found) == found.robustness < 0
    assert f"seed = {found.seed}" in str(found) and found.seed != 0


def test_a_resonance_is_found(kit):
    d = kit.series(u=b.Constant(0.0), p=SWING)
    for seed in SEEDS:
        run = {"t_end": 100.0, "dt": 0.1, "seed": seed}
        found = verify.falsify(d, "always(abs(p.y) < 15)", inputs={"u": (-1, 1)}, **run)
        assert found.params["u.cycle"] / (2 * np.pi) == pytest.approx(1, abs=0.1)
        assert rerun(found) == found.robustness


def test_pieces_are_constant_over_equal_parts(kit):
    d = kit.series(u=b.Constant(0.0), tank=b.Integrator())
    spec = "not (eventually[0,2](tank.y > 1.6) and eventually[4,5](tank.y < -1.6))"
    found = verify.falsify(d, spec, inputs={"u": verify.Pieces(-1, 1, 3)}, **RUN)
    assert found.params["u.values"].tolist() == [1, -1, -1]
    assert found.result["tank.y"][-1] == pytest.approx(-5 / 3)
    assert "u.y = 1.0 from t = 0, -1.0 from t = 1.66667" in str(found)


def test_one_element_of_a_wire_can_be_driven():
    d = Diagram()
    d.add("r", b.Constant([0.0, 0.0]))
    d.connect("r.y[1]", d.add("k", b.Gain(2.0)).u)
    found = verify.falsify(d, "always(k.y < 1)", inputs={"r": verify.Pieces(0, 1, 1)}, **ONCE)
    assert found.params["r.values"].tolist() == [[0, 1]]


def test_a_range_of_decades_is_covered(kit):
    d = kit.series(k=b.Constant(1.0), f=kit.Apply(lambda u: 1.0 * (u > 0.02) * (u < 0.05)))
    for seed in SEEDS:
        ranges = {"k.value": (1e-3, 1e3)}
        assert not verify.search(d, "always(f.y < 0.5)", params=ranges, seed=seed, **ONCE)


def test_a_margin_of_zero_elsewhere_does_not_blind_the_search(kit):
    bowl = kit.Apply(lambda u: np.array([1000 * np.linalg.norm(u - [0.3, 0.7, 0.6, 0.2]), 40]))
    d = kit.series(x=b.Constant(np.zeros(4)), f=bowl)
    spec = "always(f.y >= 40 and x.y <= 1)"
    for seed in SEEDS:
        assert not verify.search(d, spec, params={"x.value": (0, 1)}, seed=seed, **ONCE)


def test_the_slope_leads_to_one_corner_in_a_billion(kit):
    signs = np.resize([1.0, -1.0, -1.0], 30)
    d = kit.series(x=b.Constant(np.zeros(30)), f=kit.Apply(lambda u: signs @ u))
    verdict = verify.search(d, "always(f.y < 29.9)", params={"x.value": (-1, 1)}, **ONCE)
    assert not verdict and verdict.cases < 200


def test_a_simplex_is_covered_to_its_corners_and_never_left(kit):
    d = kit.series(n=b.Constant(np.zeros(4), labels=["a", "b", "c", "d"]))
    run = {"params": {"n.value": verify.Simplex([10, 20])}, **ONCE}
    assert verify.search(d, "always(n.y[a] + n.y[b] <= 10 and n.y[c] + n.y[d] <= 20)", **run)
    found = verify.falsify(d, "always(n.y[b] + n.y[c] < 29.9)", **run)
    assert "n.value = [a: 0.0, b: 10.0, c: 20.0, d: 0.0]" in str(found)


@pytest.mark.parametrize("fastest", [50, pytest.param(1e7, marks=pytest.mark.slow)])
def test_an_unstable_solver_is_not_blamed_on_the_loop(lag, fastest):
    ranges = {"lag.rate": (fastest / 2, fastest)}
    verdict = verify.search(lag, "always(abs(lag.y) <= 1.5)", params=ranges, cases=8, **RUN)
    assert verdict.holds and verdict.robustness == pytest.approx(0.5, abs=0.01)
    assert "fault of the solver" in str(verdict)


def test_a_fault_that_the_solver_damps_is_found(kit):
    growing = b.StateSpace([[0.3, 20], [-20, 0.3]], [[0], [0]], [[1, 0]], [[0]], x0=[1.0, 0.0])
    found = verify.falsify(kit.series(u=b.Constant(0.0), p=growing), "always(p.y < 2)", **RUN)
    assert found.time > np.log(2) / 0.3 and "solver misjudges" in str(found)
    assert rerun(found) == found.robustness < 0


def test_a_search_under_rtol_needs_no_short_step(lag):
    run = {"params": {"lag.rate": (100, 1e6)}, "cases": 8, "rtol": 1e-6, **RUN}
    verdict = verify.search(lag, "always(abs(lag.y) <= 1.5)", **run)
    assert verdict.robustness == pytest.approx(0.5, abs=1e-6) and not verdict.notes
    found = verify.falsify(lag, "always(lag.y < 0.9)", **run)
    assert found.settings["rtol"] == 1e-6 and rerun(found) == pytest.approx(-0.1, abs=1e-6)


def test_a_case_that_cannot_meet_rtol_is_still_judged(kit):
    """No two runs of Lorenz's model agree for so long, but all stay on its attractor."""

    def lorenz(x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    d, run = kit.series(p=b.ODE(lorenz, [1.0, 1.0, 1.0])), {"t_end": 70, "dt": 0.02, "rtol": 1e-3}
    found = verify.falsify(d, "always(p.y[2] < 40)", **run)
    assert "rtol" not in found.settings and rerun(found) == pytest.approx(-7.8, abs=0.2)
    assert "ran in fixed steps" in str(verify.search(d, "always(p.y[2] < 60)", **run))


def test_shrinking_keeps_a_real_fault_real(kit):
    """Toward its simplest value, the lag gets too fast for the step."""
    d = kit.series(r=b.Constant([1.0, 1.0]), lag=b.ODE(lambda x, u: (u[0] - x) / u[1], 0.0))
    ranges = {"r.value": ([0, 0.001], [3, 1])}
    found = verify.falsify(d, "always(abs(lag.y) < 1.5)", params=ranges, **RUN)
    assert found.params["r.value"][0] > 1.5 and rerun(found) < 0


class Relay(Block):
    u = Input(())
    y = Output(())
    rate = SampledState(1.0)

    def output(self, rate):
        return rate

    def update(self, rate, u):
        return np.where(u >= 1, -1.0, np.where(u <= 0, 1.0, rate))


class Counter(Relay):
    def update(self, rate):
        return rate + 1


class Flip(Block):
    u = Input(())
    y = Output(())
    rate = SampledState(-1.0)

    def output(self, rate):
        return rate

    def guard(self, rate, u):
        return -rate * u

    def reset(self, rate):
        return -rate


def test_a_block_that_polls_gets_a_smaller_dt_and_one_that_counts_does_not(kit):
    d = kit.series(relay=Relay(), tank=b.Integrator())
    d.connect("tank.y", "relay.u")
    verdict = verify.search(d, "always(tank.y < 1.05)", **RUN)
    assert verdict.holds and "fault of the solver" in str(verdict)
    verdict = verify.search(d.replace("relay", Counter()), "always(relay.y < 52)", **RUN)
    assert verdict.holds and verdict.robustness == 1 and not verdict.notes


def test_a_switch_that_chatters_is_told(kit):
    d = kit.series(tank=b.Integrator(0.52), flip=Flip())
    d.connect("flip.y", "tank.u")
    verdict = verify.search(d, "always(abs(tank.y) < 1)", **RUN)
    assert verdict.holds and "hysteresis" in str(verdict)


def test_a_run_that_a_block_ends_is_judged_until_then(kit):
    d = kit.series(r=b.Constant(1.0), tank=b.Integrator(), stop=b.Stop("u > 1.05"))
    run = {"params": {"r.value": (0, 2)}, "cases": 20, **RUN}
    assert verify.search(d, "always[0,5](tank.y < 1.3) and always(rate(tank.y) >= 0)", **run)
    assert verify.falsify(d, "always[0,5](tank.y < 1.1)", **run).robustness > -0.2


def test_a_verdict_says_what_it_did_not_see(lag, kit):
    class Picky(kit.Lag):
        def __post_init__(self):
            if self.rate > 2:
                raise DiagramError("rate is too high.")

    run = {"params": {"lag.rate": (1, 10)}, "cases": 30, **RUN}
    spec = "always(r.y > 20 implies lag.y < 0)"
    verdict = verify.search(lag.replace("lag", Picky()), spec, every=5, **run)
    assert verdict.holds and not verdict.conclusive
    for text in (
        "r.y > 20 never held",
        f"{30 - verdict.cases} cases refused",
        "too high",
        "every=5",
    ):
        assert text in str(verdict)
    with pytest.warns(UserWarning, match="never held"):
        verify.assert_holds(lag, spec, **run)


def test_a_violation_between_the_rows_is_told(kit):
    verdict = verify.search(kit.series(wave=b.Sine(1.0, 10.0)), "always(wave.y < 0.5)", **RUN)
    assert verdict.holds and "between the rows, wave.y breaks it at t = 0.025" in str(verdict)


def test_whole_numbers_stay_whole(kit, tmp_path):
    d = kit.series(r=b.Step(1.0), f=b.MovingAverage(2, 0.1))
    spec = "always[1.3,2](f.y > 0.99)"
    found = verify.falsify(d, spec, params={"f.length": st.integers(2, 9)}, cases=10, **RUN)
    found.save(tmp_path / "case.json")
    assert verify.Counterexample.load(tmp_path / "case.json", d).params == {"f.length": 5}
    with pytest.raises(DiagramError, match="whole numbers"):
        verify.search(d, spec, params={"f.length": (2, 9)}, **RUN)


def test_names_stay_text_in_a_notebook(kit):
    d = kit.series(**{"<b>": b.Constant(0.0)})
    spec, ranges = "always(`<b>.y` < 0.5)", {"params": {"<b>.value": (0, 1)}}
    verdict = verify.search(d, spec, **ranges, **ONCE)
    shown = [verdict, verdict.counterexample, verify.prove(d, spec, **ranges)]
    for each in [*shown, verify.check(simulate(d, **ONCE), spec)]:
        assert "&lt;b&gt;.y" in each._repr_html_() and "<b>.y" not in each._repr_html_()


def test_searches_share_a_driven_diagram_only_while_nothing_changes():
    d = Diagram()
    d.connect(d.add("r", b.Constant(0.0)).y, d.add("k", b.Gain(1.0)).u)

    def driven(high):
        return drive(d, {"r": (0, high)}, 1.0, 0.1)[0]

    def holds(high):
        return verify.search(d, "always(k.y < 3)", inputs={"r": (0, high)}, t_end=1, dt=0.1).holds

    assert driven(2) is driven(2)
    assert [holds(2), holds(4), holds(2)] == [True, False, True]
    d.remove("k")
    d.connect("r.y", d.add("k", b.Gain(2.0)).u)
    assert not holds(2)
