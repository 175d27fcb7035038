from pathlib import Path

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import LTI, ODE, Constant, Sum, UniformNoise, adp
from loopwright.compose import Diagram, DiagramError, simulate


def test_collected_episodes_give_a_loop_that_costs_what_the_critic_says(
    oscillator, quadratic, engine
):
    d = Diagram()
    d.add("plant", LTI(control.ss(oscillator.a, oscillator.b, np.eye(2), 0), x0=[1.0, -1.0]))
    d.add("noise", UniformNoise(-1.0, 1.0, period=0.02))
    d.connect("noise.y", "plant.u")
    starts = {"plant.x0": np.random.default_rng(0).uniform(-1, 1, (20, 2))}
    episodes = adp.collect(d, 0.4, 0.02, state="plant.y", input="noise.y", params=starts)
    assert len(episodes) == 20 and episodes[0].u[0] != episodes[1].u[0]
    policy = adp.learn(episodes, **quadratic)

    d.disconnect("plant.u")
    d.add("actor", adp.Actor(policy))
    d.add("critic", adp.Critic(policy))
    d.connect("plant.y", "actor.e")
    d.connect("plant.y", "critic.e")
    d.connect("actor.mu", "plant.u")
    run = simulate(d, 12.0, 0.02, engine=engine)
    cost = np.sum(run["plant.y"] ** 2, axis=1) + run["actor.mu"] ** 2
    riccati = control.lqr(oscillator.a, oscillator.b, np.eye(2), 1)[1]
    least = np.array([1, -1]) @ riccati @ [1, -1]
    assert_allclose([cost.sum() * 0.02 - 0.01 * cost[0], run["critic.value"][0]], least, rtol=0.002)


def test_a_tracking_actor_gives_the_policy_on_both_engines(engine):
    policy = adp.Policy.load(Path(__file__).parent / "fixtures" / "policy-v1.json")
    d = Diagram()
    d.add("actor", adp.Actor(policy))
    d.connect(d.add("e", Constant([0.3, -0.2])).y, "actor.e")
    d.connect(d.add("r", Constant([1.0, 9.0])).y, "actor.reference")
    run = simulate(d, 1.0, 1.0, engine=engine)
    assert_allclose(run["actor.mu"], policy([0.3, -0.2], [1.0, 5.0])[0])


def online_loop(policy, amplitude):
    """x' = -x + b u, where b turns from 1 to -2 at t = 10."""
    d = Diagram()
    d.add("plant", ODE(lambda t, x, u: np.where(t > 10, -2, 1) * u - x, 1.0))
    settings = {"q": lambda x: x[..., 0] ** 2, "R": 1, "window": 100, "period": 0.05}
    d.add("learner", adp.OnlineLearner(policy, amplitude=amplitude, **settings))
    d.add("actor", adp.Actor(policy, period=0.05, online=True))
    d.add("u", Sum("++"))
    for source, target in [
        ("plant.y", "actor.e"),
        ("plant.y", "learner.e"),
        ("learner.actor_weights", "actor.weights"),
        ("actor.mu", "u.u1"),
        ("learner.exploration", "u.u2"),
        ("u.y", "plant.u"),
        ("u.y", "learner.applied"),
    ]:
        d.connect(source, target)
    return d


@pytest.fixture(scope="module")
def lag_policy(record, quadratic):
    return adp.learn(record(lambda x, u: u - x, 1), **quadratic)


def test_online_learning_follows_a_change_of_plant(lag_policy, engine):
    run = simulate(online_loop(lag_policy, 2.0), 20.0, 0.05, engine=engine)
    gains = run["learner.actor_weights"].ravel()
    assert_allclose(gains[[190, -1]], [1 - np.sqrt(2), (np.sqrt(5) - 1) / 2], rtol=0.02)


def test_online_learning_keeps_its_policy_when_the_data_are_useless(lag_policy):
    run = simulate(online_loop(lag_policy, 0.0), 8.0, 0.05)
    assert run["learner.refits"][-1] == 0 and run["learner.refusals"][-1] == 3
    assert np.all(run["learner.actor_weights"] == lag_policy.actor_weights)


def test_blocks_refuse_what_is_not_a_policy():
    with pytest.raises(DiagramError, match="must be a Policy"):
        adp.Actor(np.eye(2))


def test_a_log_is_cut_at_gaps_missing_values_jumps_and_breaks():
    t = np.r_[0:10, 15:30].astype(float)
    x, u, reference = np.sin(t), np.cos(t), 0.01 * t + (t >= 20)
    x[3], u[7] = np.nan, np.nan
    episodes = adp.split_log(t, x, u, reference, breaks=[25.5])
    spans = [(e.t[0], e.t[-1]) for e in episodes]
    assert spans == [(0, 2), (4, 7), (8, 9), (15, 19), (20, 25), (26, 29)]
    with pytest.raises(adp.LearningError, match="lengths differ"):
        adp.split_log(t, x[1:], u)
    with pytest.raises(adp.LearningError, match="no two complete rows"):
        adp.split_log(t[::-1], x, u)


def test_a_log_with_holes_gives_the_same_policy(oscillator, quadratic):
    t, x, u = (np.concatenate(parts) for parts in zip(*oscillator.episodes, strict=True))
    x[::17] = np.nan
    policy = adp.learn(adp.split_log(t, x, u), **quadratic)
    assert_allclose(policy.actor_weights, oscillator.policy.actor_weights, rtol=1e-3)


def test_online_learning_keeps_its_weights_when_new_ones_fail_the_check(lag_policy, caplog):
    d = online_loop(lag_policy, 2.0)
    # The learner sees only the second state, and the first grows whatever it does.
    hidden = control.ss([[0.4, 1], [1, -1]], [[0], [1]], [[0, 1]], 0)
    with caplog.at_level("INFO"):
        run = simulate(d.replace("plant", LTI(hidden, x0=[0.1, 0.0])), 2.5, 0.05)
    assert run["learner.refusals"][-1] == 1 and "state seems to be missing" in caplog.text
    assert np.all(run["learner.actor_weights"] == lag_policy.actor_weights)
