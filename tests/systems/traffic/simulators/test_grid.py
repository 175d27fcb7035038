from dataclasses import replace

import numpy as np
import pytest

from loopwright.blocks import adp
from loopwright.compose import Result
from loopwright.compose.core.ports import SignalType
from loopwright.systems.traffic import Design, load_scenario
from loopwright.systems.traffic.simulators import learn_gating


@pytest.fixture(scope="module")
def grid():
    return load_scenario("grid")


def mean_time_spent(scenario, name, seeds):
    controller = scenario.controller(name)
    return np.mean([scenario.run(controller, seed=s)["plant.time_spent"][-1] for s in seeds])


def test_pi_holds_the_core_at_its_set_point(grid):
    result = replace(grid, t_end=1800.0).run("pi")
    assert result["plant.total", "n2"][15:].mean() == pytest.approx(600, rel=0.05)
    assert (result["controller.u", "u21"] == 1).all()


def reservoir(seed, balance):
    """A run of a region that the gate value `balance` holds at 600 vehicles."""
    random = np.random.default_rng(seed)
    u, n = random.uniform(0.1, 0.9, (60, 2)), np.full((60, 2), 600.0)
    for k in range(59):
        n[k + 1] = n[k] - 0.2 * (n[k] - 600) + 150 * (u[k, 0] - balance) + random.normal(0, 5)
    signals = {"plant.total": n, "controller.u": u, "demand.y": np.ones((60, 4))}
    types = {name: SignalType(values.shape[1:]) for name, values in signals.items()}
    return Result(
        60.0 * np.arange(60), signals, types, engine="python", engine_reason="", seed=seed
    )


@pytest.mark.parametrize("balance", [0.4, 0.6])
def test_the_learned_gate_follows_the_data(grid, balance, tmp_path):
    policy = learn_gating(grid, [reservoir(seed, balance) for seed in range(4)], 600.0).policy
    low, centre, high = 0.55 + policy(np.array([-100.0, 0.0, 100.0]))[:, 0]
    assert low > centre > high
    assert centre == pytest.approx(balance, abs=0.08)
    n, peak = np.array([0.0, 0.0, 100.0, 500.0]), np.array([0.15, 4.0, 0.15, 2.9])
    policy.save(tmp_path / "policy.json")
    loaded = grid.controller("tpc", Design(grid, policy=adp.Policy.load(tmp_path / "policy.json")))
    assert loaded.output(n, peak) == pytest.approx([centre, 1.0])
    assert loaded.output(n, peak - [0, 0, 0, 100 / 60]) == pytest.approx([low, 1.0])


def test_a_set_point_that_the_runs_never_reach_is_refused(grid):
    with pytest.raises(adp.LearningError, match="never near 5000"):
        learn_gating(grid, [reservoir(0, 0.5)], 5000.0)


@pytest.mark.slow
def test_gating_cuts_time_spent_in_uxsim_by_two_fifths(grid):
    spent = {name: mean_time_spent(grid, name, range(10)) for name in ("open", "pi", "tpc")}
    assert max(spent["pi"], spent["tpc"]) <= 0.6 * spent["open"]


@pytest.mark.sumo
def test_pi_beats_open_gates_in_sumo():
    scenario = load_scenario("grid-sumo")
    assert mean_time_spent(scenario, "pi", [0]) < mean_time_spent(scenario, "open", [0])
