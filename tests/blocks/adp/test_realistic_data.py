"""Noise, held inputs, missing states and loads, against exact linear-quadratic answers."""

import re
import tracemalloc

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import adp

UNSTABLE = [[0.3, 1.0, 0.0], [-1.0, 0.2, 0.8], [0.5, 0.0, -1.5]], [[0, 1], [1, 0], [0.5, -1]]
PENDULUM = [[0, 1], [4, -0.1]], [[0], [1]]


def test_sensor_noise_at_fast_sampling_is_learned_through_directly(linear_plant, quadratic):
    plant = linear_plant([[1]], [[1]], 0.003)
    episodes = plant.record(runs=100, steps=100, noise=0.05, hold=10)
    policy = adp.learn(episodes, **quadratic, method="direct")
    assert plant.over_optimum(policy) < 1.03
    assert "sample before" in policy.report.solver and policy.report.interval > 0.02


@pytest.mark.parametrize("seed", range(3))
def test_a_hundred_noisy_samples_do_and_the_uncertainty_covers(linear_plant, quadratic, seed):
    plant = linear_plant(*UNSTABLE, 0.05)
    policy = adp.learn(plant.record(seed, runs=10, steps=10, noise=0.01), **quadratic)
    error = np.linalg.norm(policy(np.eye(3)).T + plant.best) / np.linalg.norm(plant.best)
    assert plant.over_optimum(policy) < 1.05
    assert error < policy.report.uncertainty < 0.6


def test_one_long_run_under_noisy_feedback_in_awkward_units(linear_plant, quadratic):
    plant, scale = linear_plant(*UNSTABLE, 0.02), np.array([1e5, 1.0, 1e-4])
    ((t, x, u),) = plant.record(runs=1, steps=1500, noise=0.05, gain=2 * plant.best)
    cost = {"q": lambda x: ((x / scale) ** 2).sum(-1)}
    policy = adp.learn([(t, x * scale, u)], **quadratic | cost, method="model")
    assert plant.over_optimum(-policy(np.diag(scale)).T) < 1.005
    assert policy.report.method == "model" and "through a model" in repr(policy.report)


def test_a_held_input_is_learned_for_where_the_continuous_gain_is_unstable(linear_plant, quadratic):
    plant = linear_plant(*UNSTABLE, 0.25, R=0.003)
    assert plant.cost(control.lqr(plant.a, plant.b, np.eye(3), 0.003 * np.eye(2))[0]) == np.inf
    policy = adp.learn(plant.record(steps=6), **quadratic | {"R": 0.003}, method="direct")
    assert plant.over_optimum(policy) < 1.005
    poles = np.linalg.eigvals(plant.f + plant.g @ policy(np.eye(3)).T)
    assert policy.report.growth == pytest.approx(np.log(np.abs(poles).max()) / 0.25)


def test_uneven_sampling(quadratic):
    rng = np.random.default_rng(0)
    steps, u, x = (
        rng.uniform(0.05, 0.15, (10, 40)),
        rng.normal(size=(11, 40)),
        [rng.normal(size=40)],
    )
    for dt, held in zip(steps, u, strict=False):
        x.append((x[-1] + held) * np.exp(dt) - held)
    t = np.vstack([np.zeros(40), steps.cumsum(axis=0)])
    policy = adp.learn(
        list(zip(t.T, np.transpose(x), u.T, strict=True)), **quadratic, method="model"
    )
    assert policy(1.0) == pytest.approx(-2.25, abs=0.03)  # 2.414 if it were not held for 0.1


def test_where_the_direct_way_is_forbidden_to_fail_the_advice_works(linear_plant, quadratic):
    plant = linear_plant(*UNSTABLE, 0.05)
    episodes = plant.record(runs=3, steps=8)
    with pytest.raises(adp.LearningError, match=r'too little data.*method="auto"'):
        adp.learn(episodes, **quadratic, method="direct")
    assert plant.over_optimum(adp.learn(episodes, **quadratic, method="auto")) < 1.001


def test_noise_that_leaves_stability_open_is_named(linear_plant, quadratic):
    plant = linear_plant([[0.2, 0.3], [0, -1]], [[0], [1]], 0.02)
    with pytest.raises(adp.LearningError, match=r"do not support.*sensor noise"):
        adp.learn(plant.record(runs=8, steps=8, noise=0.05, hold=5), **quadratic)
    episodes = plant.record(runs=60, steps=60, noise=0.05, hold=10)
    assert plant.over_optimum(adp.learn(episodes, **quadratic)) < 1.03


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_missing_state_is_named(linear_plant, quadratic, noise):
    episodes = linear_plant([[1, 1], [1, -1]], [[0], [1]], 0.05).record(noise=noise)
    with pytest.raises(adp.LearningError, match="state seems to be missing"):
        adp.learn([(t, x[:, 1], u) for t, x, u in episodes], **quadratic)


def test_a_harmless_missing_state_gives_a_warning_and_no_uncertainty(linear_plant, quadratic):
    plant = linear_plant([[-1, 1], [0, -4]], [[1], [4]], 0.05)
    with pytest.warns(UserWarning, match="state seems to be missing"):
        policy = adp.learn([(t, x[:, 0], u) for t, x, u in plant.record()], **quadratic)
    assert np.isnan(policy.report.uncertainty)
    assert plant.cost(np.array([[-policy(1.0)[0], 0]])) < plant.cost(np.zeros((1, 2)))


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_delay_is_measured_and_its_remedy_works(linear_plant, quadratic, noise):
    plant = linear_plant(*PENDULUM, 0.1, R=0.01)
    episodes = plant.record(steps=12, delay=2, noise=noise)
    with pytest.raises(adp.LearningError, match=r"delay of about 0\.2.*last 2 values"):
        adp.learn(episodes, **quadratic | {"R": 0.01})
    longer = [(t[2:], np.hstack([x[2:], u[1:-1], u[:-2]]), u[2:]) for t, x, u in episodes]
    policy = adp.learn(longer, **quadratic | {"R": 0.01, "q": lambda x: (x[..., :2] ** 2).sum(-1)})
    loop = np.block([[plant.f, 0 * plant.g, plant.g], [policy(np.eye(4)).T], [np.eye(4)[2:3]]])
    assert np.abs(np.linalg.eigvals(loop)).max() < 0.95


def test_an_unknown_load_is_named_and_its_remedy_works(linear_plant, quadratic):
    episodes = linear_plant([[-1]], [[1]], 0.02).record(load=1.0, noise=0.01, hold=3)
    with pytest.raises(adp.LearningError, match=r"unknown constant load.*anchored=False"):
        adp.learn(episodes, **quadratic)
    # The cheapest steady state of x² + u² subject to x = u + 1.
    assert adp.learn(episodes, **quadratic, anchored=False)(0.5) == pytest.approx(-0.5, abs=0.07)


def test_a_load_that_differs_by_run_does_not_bias_the_gain(linear_plant, quadratic):
    plant = linear_plant([[-1]], [[1]], 0.1)
    load = np.random.default_rng(5).normal(0, 0.5, (20, 1))
    episodes = plant.record(runs=20, steps=60, noise=0.01, load=load - load.mean())
    policy = adp.learn(episodes, **quadratic, discount=0.05, method="model")
    assert "drifts" in policy.report.solver
    assert policy(1.0) == pytest.approx(-plant.best[0], rel=0.07)


@pytest.mark.parametrize(
    ("a", "b", "discount"),
    [([[0.5, 0], [0, -1]], [[0], [1]], 0.0), ([[1]], [[0.3]], 4.0)],
    ids=["out of reach", "too heavy"],
)
def test_the_discount_that_an_error_advises_works(record, quadratic, a, b, discount):
    episodes = record(lambda x, u: x @ np.transpose(a) + u @ np.transpose(b), len(a), episodes=20)
    with pytest.raises(adp.LearningError) as caught:
        adp.learn(episodes, **quadratic, discount=discount)
    advised = float(re.search(r"discount=(\S+)", str(caught.value))[1])
    assert advised == caught.value.discount != discount
    if discount:
        assert adp.learn(episodes, **quadratic, discount=advised).report.growth < 0
    else:
        with pytest.warns(UserWarning, match="does not settle"):
            adp.learn(episodes, **quadratic, discount=advised)


@pytest.mark.parametrize("kind", ["gain", "function", "policy"])
def test_a_first_policy_lets_the_algorithm_run_as_printed(linear_plant, quadratic, kind):
    episodes = linear_plant([[1]], [[1]], 0.01).record(runs=10)
    first = {"gain": 3.0, "function": lambda x: -3 * x}.get(kind) or adp.learn(
        episodes, **quadratic
    )
    policy = adp.learn(episodes, **quadratic, staged=False, initial=first, interval=0.05)
    assert policy(1.0) == pytest.approx(-1 - np.sqrt(2), rel=1e-3)
    assert not policy.report.discounts.any() and policy.report.interval == pytest.approx(0.05)
    if kind != "policy":  # Kleinman's first step from a gain of 3
        assert policy.report.critic_weights[0] == pytest.approx(2.5, rel=1e-3)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"interval": 1e-4}, "between one sample, 0.01, and the longest episode, 0.4"),
        ({"interval": "1"}, "interval must"),
        ({"initial": [1, 2, 3]}, "gain of 1 × 2"),
        ({"method": "dirct"}, "Did you mean 'direct'"),
    ],
)
def test_bad_options_are_refused(oscillator, quadratic, option, message):
    with pytest.raises(adp.LearningError, match=message):
        adp.learn(oscillator.episodes, **quadratic, **option)


def test_a_stiff_plant_from_one_clean_run(linear_plant, quadratic):
    a = [[-0.4, -0.02, 0.07], [100, -7, 3], [0, -300, -80]]
    plant = linear_plant(a, [[0.01], [1], [0]], 0.001)
    policy = adp.learn(plant.record(runs=1, steps=1500), **quadratic)
    assert_allclose(-policy(np.eye(3)).T, control.lqr(a, plant.b, np.eye(3), 1)[0], rtol=0.02)


def test_a_noisy_pendulum_with_a_bounded_torque_stays_up(record, quadratic):
    def rate(x, u):
        return np.stack([x[:, 1], 4 * np.sin(x[:, 0]) - 0.1 * x[:, 1] + u[:, 0]], axis=1)

    rng = np.random.default_rng(0)
    clean = record(rate, 2, steps=15, dt=0.02, size=5.0)
    episodes = [(t, x + 0.01 * rng.normal(size=x.shape), u) for t, x, u in clean]
    policy, x = adp.learn(episodes, **quadratic, bound=5.0), rng.uniform(-0.5, 0.5, (20, 2))
    for _ in range(400):
        x = x + 0.02 * rate(x, policy(x))
    assert np.abs(x).max() < 1e-3


def test_memory_follows_the_projection_and_not_the_state(linear_plant):
    mean = np.full((1, 400), 1 / 400)
    episodes = linear_plant([[-1]], [[1]], 0.02).record(runs=10, steps=20)
    wide = [(t, x * np.ones(400), u) for t, x, u in episodes]
    bases = {
        "critic": adp.Polynomial(2, projection=mean),
        "actor": adp.Polynomial(1, projection=mean),
    }
    tracemalloc.start()
    policy = adp.learn(wide, q=lambda x: x.mean(axis=-1) ** 2, R=1.0, **bases)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400**3 and policy(np.ones(400)) == pytest.approx(1 - np.sqrt(2), rel=0.01)


def test_a_notebook_shows_a_policy_with_its_text_escaped(oscillator, quadratic):
    def basis(x):
        return x

    basis.__name__ = "<script>"
    page = adp.learn(oscillator.episodes, **quadratic | {"actor": basis})._repr_html_()
    assert "&lt;script&gt;" in page and "<script>" not in page
    assert "<table" in page and "directly from the data" in page


@pytest.mark.parametrize(("bound", "start"), [(2.0, 0.9), (0.5, 0.2)])
def test_a_bounded_input_holds_an_unstable_plant_as_far_out_as_it_can(
    record, quadratic, bound, start
):
    episodes = record(lambda x, u: 2 * x + u, 1, episodes=40, steps=6, dt=0.02, size=bound)
    bases = {"critic": adp.Polynomial(4), "actor": adp.Polynomial(3)}
    policy = adp.learn(episodes, **quadratic | bases, bound=bound, method="model")
    x = np.linspace(0.01, start, 20)[:, None]
    assert (2 * x + policy(x) < 0).all()


def test_with_no_model_allowed_a_nearly_best_direct_policy_is_returned(linear_plant, quadratic):
    plant = linear_plant(*UNSTABLE, 0.05)
    episodes = plant.record(2, runs=10, steps=10, noise=0.04)
    assert adp.learn(episodes, **quadratic).report.method == "model"
    policy = adp.learn(episodes, **quadratic, method="direct")
    assert policy.report.method == "direct" and plant.over_optimum(policy) < 1.1
