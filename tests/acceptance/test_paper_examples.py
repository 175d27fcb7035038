"""The results of Chen et al. (2025), with weights that are learned by the tests."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from loopwright.blocks import Constant, adp
from loopwright.compose import DiagramError
from loopwright.systems.traffic import (
    CubicMFD,
    Design,
    MFDPlant,
    SetPointSchedule,
    learn_policy,
    load_scenario,
    record_episodes,
)
from loopwright.systems.traffic.controllers.tracking_training import DISCOUNT, error_cost
from loopwright.systems.traffic.scenarios.example1 import DEMANDS, SET_POINTS

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 20))]
# By direct optimisation of 300 held inputs with IPOPT, for each transition of Example 1.
MIN_COSTS = np.array([255.9, 791.6, 1100.7])


@pytest.fixture(scope="module")
def example1():
    return load_scenario("example1")


@pytest.fixture(scope="module")
def policy(example1, learned_policy):
    return learned_policy(example1.noise, 0)


def one_phase(example1, phase, start, t_end, capacity=1.0):
    reference = SetPointSchedule(example1.plant, [0], [SET_POINTS[phase]], [DEMANDS[phase]])
    return replace(
        example1,
        plant=MFDPlant([CubicMFD(scale=capacity)] * 2, start),
        model=example1.plant,
        reference=reference,
        demand=Constant(DEMANDS[phase]),
        t_end=t_end,
    )


def run(scenario, controller, policy, **options):
    return scenario.run(scenario.controller(controller, Design(scenario, policy=policy)), **options)


def cost(scenario, controller, policy):
    result = run(scenario, controller, policy, every=1)
    error = result["plant.n"] - result["controller.n_d"]
    mu = (result["controller.u"] - result["controller.u_s"])[:-1]
    effort = 0.6 * mu * np.arctanh(mu / 0.3) + 0.09 * np.log(1 - (mu / 0.3) ** 2)
    squares = np.sum(error**2, axis=1) / 1e6
    return scenario.dt * ((squares[1:] + squares[:-1]).sum() / 2 + effort.sum())


def transition_costs(example1, policy, controller="tpc"):
    starts = [example1.plant.x0, *example1.reference.states[:2]]
    costs = []
    for phase, start in enumerate(starts):
        costs.append(cost(one_phase(example1, phase, start, 18000.0), controller, policy))
    return np.array(costs)


def test_table_1(example1):
    assert_array_equal(
        example1.reference.states.round(1),
        [
            [814.5, 1185.5, 889.3, 1110.7],
            [1538.9, 1461.1, 1461.1, 1538.9],
            [591.6, 908.4, 908.4, 591.6],
        ],
    )
    assert_array_equal(example1.reference.gates.round(2), [[0.5, 0.42], [0.53] * 2, [0.33] * 2])


@pytest.mark.parametrize("seed", SEEDS)
def test_example_1_tracking_beats_a_fixed_set_point(example1, learned_policy, seed):
    tpc = run(example1, "tpc", learned_policy(example1.noise, seed), seed=seed)
    spc = example1.run("spc", seed=seed)
    assert -0.215 < tpc["plant.time_spent"][-1] / spc["plant.time_spent"][-1] - 1 < -0.185
    assert 0.030 < tpc["plant.completed"][-1] / spc["plant.completed"][-1] - 1 < 0.033
    assert_allclose(tpc["plant.total"][[60, 210, 300]].T, [SET_POINTS] * 2, atol=15)


def test_feedforward_alone_costs_what_an_independent_model_gives(example1):
    ratios = transition_costs(example1, None, "feedforward") / MIN_COSTS
    assert_allclose(ratios, [2.20, 1.79, 1.31], atol=0.01)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("noise", "allowed"), [(0.0, 1.02), (0.1, 1.05)])
def test_each_transition_costs_nearly_the_least_possible(
    example1, learned_policy, seed, noise, allowed
):
    policy = learned_policy(noise, seed)
    ratios = transition_costs(example1, policy) / MIN_COSTS
    assert policy.report.method == "direct"
    assert np.all((ratios > 0.999) & (ratios < allowed))


@pytest.mark.parametrize("phase", range(3))
@pytest.mark.parametrize("capacity", [0.9, 1.1])
def test_a_wrong_capacity_is_countered(example1, policy, phase, capacity):
    scenario = one_phase(example1, phase, example1.reference.states[phase], 7200.0, capacity)
    alone, learned = (
        np.linalg.norm(result["plant.n"] - result["controller.n_d"])
        for result in (run(scenario, name, policy) for name in ("feedforward", "tpc"))
    )
    assert learned < 0.75 * alone
    settled = run(replace(scenario, t_end=28800.0), "tpc-i", policy)
    assert_allclose(settled["plant.total"][-1], SET_POINTS[phase], atol=2)


@pytest.mark.parametrize("seed", SEEDS)
def test_example_2_tracks_with_its_gates_open(seed):
    result = load_scenario("example2").run("tpc", seed=seed)
    assert all(np.isfinite(result[name]).all() for name in result)
    reference = result["controller.n_d"].reshape(-1, 2, 2).sum(axis=2)
    assert not reference[0].any()
    error = (result["plant.total"] - reference)[result.t >= 1800]
    assert np.all(np.sqrt(np.mean(error**2, axis=0)) < 0.05 * reference.max(axis=0))
    assert np.all(result["controller.u"][result.t >= 5400].mean(axis=0) > 0.95)


@pytest.mark.slow
def test_three_regions_lose_little_by_learning_on_a_summary_of_the_error(example1):
    model = MFDPlant([CubicMFD()] * 3, [300, 200, 500, 900, 700, 1000, 300, 600, 400])
    demand = np.full(9, 0.7)
    reference = SetPointSchedule(model, [0], [2000], [demand])
    scenario = replace(
        example1, plant=model, demand=Constant(demand), reference=reference, t_end=3600.0
    )
    episodes = record_episodes(model, reference.states, reference.gates, demand)
    bases = {"critic": adp.Polynomial(2), "actor": adp.Polynomial(1)}
    whole = adp.learn(episodes, q=error_cost, R=1, bound=0.3, discount=DISCOUNT, **bases)
    summarized = cost(scenario, "tpc", learn_policy(episodes))
    assert summarized < 1.1 * cost(scenario, "tpc", whole)
    assert summarized < 0.9 * cost(scenario, "feedforward", None)


def test_a_policy_for_another_plant_and_a_missing_reference_are_refused(example1, policy):
    larger = replace(example1, plant=MFDPlant([CubicMFD()] * 3, np.zeros(9)))
    with pytest.raises(DiagramError, match="4 states and 2 inputs"):
        larger.controller("tpc", Design(larger, policy=policy))
    with pytest.raises(DiagramError, match="no reference"):
        replace(example1, reference=None).controller("tpc")
