from dataclasses import replace

import numpy as np
import pytest

from loopwright.compose import DiagramError
from loopwright.compose.verify import assert_holds
from loopwright.systems.traffic import (
    Design,
    Estimate,
    TrainedPolicy,
    best_plan,
    hindsight,
    load_scenario,
    run_seeds,
    train_actor,
)
from loopwright.systems.traffic.studies.properties import loop_properties, search_options

DAYS = range(16)


@pytest.fixture(scope="module")
def days():
    return load_scenario("twin-peak-days")


@pytest.fixture(scope="module")
def policy(days):
    return train_actor(days, hidden=4, steps=60, cases=16)


def test_a_short_training_beats_greedy_on_other_days(days, policy):
    ours, greedy = (
        run_seeds(days, c, DAYS).samples["tts"] for c in (policy.controller(days), "greedy")
    )
    gain = Estimate.difference(ours, greedy)
    assert gain.mean + gain.margin < -0.05 * greedy.mean()


@pytest.mark.slow
def test_the_standard_properties_hold(days, policy):
    loop = days.diagram(policy.controller(days))
    for title, spec in loop_properties(days, loop.signals()).items():
        assert_holds(loop, spec, cases=32, **search_options(days, title))


def test_a_saved_policy_replaces_training_where_it_fits(days, policy, tmp_path):
    policy.save(tmp_path / "gates.json")
    loaded = TrainedPolicy.load(tmp_path / "gates.json")
    again = days.controller("trained", Design(days, policy=loaded))
    gates = [
        days.run(c, t_end=600, engine="python")["plant.u"] for c in (again, policy.controller(days))
    ]
    np.testing.assert_array_equal(*gates)
    with pytest.raises(DiagramError, match="need 49 and 24"):
        loaded.controller(load_scenario("seven-region"))
    example = load_scenario("example1")
    with pytest.raises(DiagramError, match="'trained'"):
        example.controller("tpc", Design(example, policy=loaded))


@pytest.mark.slow
def test_it_trains_on_the_model_and_never_on_the_plant(days):
    other = replace(days, plant=load_scenario("city-peak").plant, model=days.plant)
    first, second = (
        train_actor(s, hidden=0, steps=3, cases=4).actor.weights for s in (days, other)
    )
    assert first.any() and (first == second).all()


def test_hindsight_on_a_certain_day_is_ipopts_plan():
    pytest.importorskip("casadi")
    from loopwright.blocks import Table
    from loopwright.compose import Diagram

    s = load_scenario("twin-peak")
    plan, gates = best_plan(s), Diagram()
    gates.expose_output("u", gates.add("plan", Table(plan.t[:-1], plan.u)).y)
    planned = s.run(gates, engine="python")["plant.time_spent"][-1]
    assert hindsight(s, [0]).samples["tts"] == pytest.approx(planned, rel=1e-3)


@pytest.mark.slow
def test_hindsight_beats_its_rivals_on_each_day(days, policy):
    rival = run_seeds(days, policy.controller(days), DAYS)
    best = hindsight(days, DAYS, [rival], steps=20)
    assert (best.samples["tts"] < rival.samples["tts"]).all()
    assert np.all((best.gates >= 0.1) & (best.gates <= 0.9))


@pytest.mark.slow
def test_trained_is_near_hindsight(days):
    trained = run_seeds(days, "trained", range(40))
    best = hindsight(days, range(40), [trained], steps=150)
    assert trained.samples["tts"].mean() < 1.025 * best.samples["tts"].mean()


@pytest.mark.slow
def test_seven_regions_do_not_end_in_the_poor_optimum():
    s = load_scenario("seven-region-days")
    controller = train_actor(s, steps=100, cases=16).controller(s)
    ours, greedy = (run_seeds(s, c, DAYS).samples["tts"].mean() for c in (controller, "greedy"))
    assert ours < greedy
