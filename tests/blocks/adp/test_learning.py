import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import adp

POINTS = np.random.default_rng(1).uniform(-0.8, 0.8, (200, 2))


def columns(*terms):
    return np.stack(terms, axis=-1)


def linear(a, b):
    return lambda x, u: x @ np.transpose(a) + u @ np.transpose(b)


def gain_of(policy):
    return -policy.actor_weights.T


def cosine_plant(x, u):
    x1, x2 = x.T
    c = np.cos(2 * x1) + 2
    return columns(-x1 + x2, -x1 / 2 - x2 * (1 - c**2) / 2 + c * u[:, 0])


def test_known_answer_with_a_cosine_gain(record, quadratic):
    def actor(x):
        return columns(x[..., 0], x[..., 1], x[..., 1] * np.cos(2 * x[..., 0]))

    policy = adp.learn(record(cosine_plant, 2, steps=20), **quadratic | {"actor": actor})
    assert_allclose(policy.critic_weights, [0.5, 0, 1], atol=0.005)
    assert_allclose(policy.actor_weights[:, 0], [0, -2, -1], atol=0.01)


@pytest.mark.parametrize("degrees", [(2, 5), (4, 5), (4, 7)])
def test_polynomials_approach_an_answer_that_they_cannot_represent(record, quadratic, degrees):
    bases = dict(zip(("critic", "actor"), map(adp.Polynomial, degrees), strict=True))
    policy = adp.learn(record(cosine_plant, 2, episodes=100, steps=10), **quadratic | bases)
    x1, x2 = POINTS.T
    assert_allclose(policy.value(POINTS), x1**2 / 2 + x2**2, rtol=0.02)
    assert_allclose(policy(POINTS)[:, 0], -(np.cos(2 * x1) + 2) * x2, atol=0.02)


def test_known_answer_with_a_quartic_value(record):
    def rate(x, u):
        x1, x2 = x.T
        drift = -(x1 + x2) / 2 + x2 * (1 + 2 * x2**2) * np.sin(x1) ** 2 / 2
        return columns(-x1 + x2 + 2 * x2**3, drift + u[:, 0] * np.sin(x1))

    policy = adp.learn(
        record(rate, 2, steps=20),
        q=lambda x: x[..., 0] ** 2 + x[..., 1] ** 2 + 2 * x[..., 1] ** 4,
        R=1,
        critic=adp.Polynomial(4),
        actor=lambda x: adp.Polynomial(3)(x[..., 1:]) * np.sin(x[..., :1]),
    )
    assert_allclose(policy.critic_weights, [0.5, 0, 1, *[0] * 8, 1], atol=0.005)
    assert_allclose(policy.actor_weights[:, 0], [-1, 0, -2], atol=0.01)


def test_known_answer_with_a_bounded_input(record, quadratic):
    cost = {"q": lambda x: 2 * x[..., 0] ** 2 + 2 * np.log(np.cosh(x[..., 0])), "bound": 1.0}
    policy = adp.learn(record(lambda x, u: u - x, 1), **quadratic | cost)
    assert_allclose([policy.critic_weights[0], policy.actor_weights[0, 0]], [1, -1], rtol=0.01)
    assert_allclose(policy([[0.5], [50.0]]), -np.tanh([[0.5], [50.0]]), rtol=0.01)


def test_known_answer_of_a_linear_aircraft(record, quadratic):
    a = [[-1.01887, 0.90506, -0.00215], [0.82225, -1.07741, -0.17555], [0, 0, -1]]
    policy = adp.learn(record(linear(a, [[0], [0], [1]]), 3), **quadratic)
    assert_allclose(gain_of(policy), [[-0.135232, -0.150103, 0.432928]], rtol=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_random_unstable_plants_need_no_tuning(record, quadratic, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
    a += (1 - np.linalg.eigvals(a).real.max()) * np.eye(3)
    weight = 10.0 ** rng.uniform(-1, 2) * np.array([[1, 0.3], [0.3, 2]])
    episodes = record(linear(a, b), 3, inputs=2, steps=10, dt=0.002)
    expected = control.lqr(a, b, np.eye(3), weight)[0]
    learned = gain_of(adp.learn(episodes, **quadratic | {"R": weight}))
    assert_allclose(learned, expected, atol=0.01 * np.abs(expected).max())


def test_without_stages_an_unstable_plant_is_refused(record, quadratic):
    with pytest.raises(adp.LearningError, match=r"diverged.*staged=True"):
        adp.learn(record(lambda x, u: x + u, 1), **quadratic, staged=False)


def test_a_plant_that_cannot_be_stabilized_is_refused_with_a_discount_that_works(record, quadratic):
    episodes = record(linear([[0.5, 0], [0, -1]], [[0], [1]]), 2)
    with pytest.raises(adp.LearningError, match="worked down to a discount") as caught:
        adp.learn(episodes, **quadratic)
    assert caught.value.discount == pytest.approx(1.0, rel=0.05)


def test_a_discount_shifts_the_poles(oscillator, quadratic):
    policy = adp.learn(oscillator.episodes, **quadratic, discount=0.8)
    expected = control.lqr(oscillator.a - 0.4 * np.eye(2), oscillator.b, np.eye(2), 1)[0]
    assert_allclose(gain_of(policy), expected, rtol=0.01)


def test_units_do_not_matter(oscillator, quadratic):
    scale = np.array([1e5, 1e-3])
    episodes = [(3600 * t, x * scale, u) for t, x, u in oscillator.episodes]
    policy = adp.learn(episodes, **quadratic | {"q": lambda x: ((x / scale) ** 2).sum(-1)})
    assert_allclose(policy(POINTS * scale), oscillator.policy(POINTS), atol=1e-5)


def test_process_noise_does_not_bias_the_gain(quadratic):
    rng, dt = np.random.default_rng(0), 0.05
    u = rng.uniform(-3, 3, (21, 2000))
    x = [rng.uniform(-2, 2, 2000)]
    for held in u[:-1]:
        x.append(held + (x[-1] - held) * np.exp(-dt) + 0.1 * rng.normal(size=2000))
    episodes = [(dt * np.arange(21), *pair) for pair in zip(np.transpose(x), u.T, strict=True)]
    assert_allclose(gain_of(adp.learn(episodes, **quadratic)), np.sqrt(2) - 1, rtol=0.05)


def test_radial_bases_approach_the_answer(record, quadratic):
    bumps = adp.Radial(np.linspace(-1.2, 1.2, 7), 0.8)
    policy = adp.learn(
        record(lambda x, u: u - x, 1), **quadratic | {"critic": bumps, "actor": bumps}
    )
    x = POINTS[:, :1]
    assert_allclose(policy(x), (1 - np.sqrt(2)) * x, atol=0.005)
    assert policy(0.0) == policy.value(0.0) == 0


def scheduled_episodes(record, references):
    """e' = -r e + u, whose optimal gain is sqrt(r² + 1) - r."""
    return [
        (t, e + r, u, np.full_like(e, r))
        for seed, r in enumerate(references)
        for t, e, u in record(lambda e, u, r=r: u - r * e, 1, episodes=5, seed=seed)
    ]


def test_one_policy_serves_references_that_it_has_not_seen(record, quadratic):
    episodes = scheduled_episodes(record, np.linspace(0.5, 2, 7))
    policy = adp.learn(episodes, **quadratic, reference=adp.Polynomial(3))
    for r in (0.6, 1.1, 1.9):
        assert policy(1.0, r) == pytest.approx(r - np.hypot(r, 1), rel=0.01)
        assert policy(0.0, r) == policy.value(0.0, r) == 0
    assert policy(1.0, 100.0) == policy(1.0, 2.0)


def test_too_few_references_for_their_basis_still_learn(record, quadratic):
    policy = adp.learn(scheduled_episodes(record, [1, 2]), **quadratic, reference=adp.Polynomial(3))
    assert policy(1.0, 2.0) == pytest.approx(2 - np.sqrt(5), rel=0.01)


def test_an_unanchored_policy_counters_a_constant_load(record, quadratic):
    policy = adp.learn(record(lambda x, u: u - x + 1, 1), **quadratic, anchored=False)
    # The cheapest steady state of x² + u² subject to x = u + 1.
    assert policy(0.5) == pytest.approx(-0.5, rel=0.01)


@pytest.mark.parametrize("bound", [None, 0.8])
def test_model_based_iteration_reaches_the_same_value_and_policy(record, quadratic, bound):
    def drift(x):
        return np.array([x[1], -np.sin(x[0]) - x[1]])

    settings = quadratic | {"critic": adp.Polynomial(6), "actor": adp.Polynomial(5), "bound": bound}
    episodes = record(lambda x, u: drift(x.T).T + u * [0, 1], 2, episodes=300, steps=10)
    points = np.concatenate([x for _, x, _ in episodes])
    learned = adp.learn(episodes, **settings)
    modelled = adp.policy_iteration(drift, lambda x: np.array([0, 1]), points, **settings)
    assert_allclose(learned.value(POINTS), modelled.value(POINTS), rtol=0.01)
    assert_allclose(learned(POINTS), modelled(POINTS), atol=0.005)


def test_model_based_iteration_tracks_on_the_augmented_state(quadratic):
    policy = adp.policy_iteration(
        lambda n: np.array([-n[1] * n[0], 0]),
        lambda n: np.array([1, 0]),
        POINTS + np.array([0, 1.3]),
        **quadratic,
        reference=adp.Polynomial(3),
    )
    assert policy(1.0, 1.0) == pytest.approx(1 - np.sqrt(2), rel=0.01)


def test_the_report_follows_the_iterations(oscillator, quadratic):
    shares = []
    policy = adp.learn(oscillator.episodes, **quadratic, progress=shares.append)
    report = policy.report
    assert shares == sorted(shares) and shares[-1] == 1
    assert report.discounts[0] > 0 == report.discounts[-1]
    assert len(report.residuals) == len(report.critic_weights) == len(report.actor_weights)
    assert_allclose(report.actor_weights[-1], policy.actor_weights)
    assert 0 < report.held_out < 1e-3 and 1 < report.condition < 100
    assert len(report.plot().axes) == 4


def spoiled(episodes, change):
    return [change(t, x.copy(), u.copy()) for t, x, u in episodes]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t, x, u: (t, x, 0 * u), "too little excitation: input 0.*Add exploration"),
        (lambda t, x, u: (t, x, x[:, :1]), "too little excitation: input 0"),
        (lambda t, x, u: (t, x, u * [1, -2]), "inputs 0 and 1 always move together"),
        (lambda t, x, u: (t, x * [1, 0], u), "state 1 is always zero"),
        (lambda t, x, u: (t, x[:, [0, 0]], u), "cannot tell the 5 weights apart"),
        (lambda t, x, u: (t, x[:-2], u), "lengths differ: t has 41 rows, x 39"),
        (lambda t, x, u: (t, np.where(t[:, None] == t[7], np.nan, x), u), "NaN.*row 7.*split_log"),
        (lambda t, x, u: (t[::-1], x, u), "does not increase"),
        (lambda t, x, u: (t, x), "is not \\(t, x, u\\)"),
        (lambda t, x, u: (t, x, u[::-1]), "really applied"),
    ],
)
def test_bad_data_is_refused_with_a_remedy(oscillator, quadratic, change, message):
    with pytest.raises(adp.LearningError, match=message):
        adp.learn(spoiled(oscillator.episodes, change), **quadratic)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"R": -1}, "R must be"),
        ({"R": np.eye(2)}, "R takes one number"),
        ({"bound": 0}, "bound must be"),
        ({"discount": -1}, "discount must be"),
        ({"q": lambda x: x**2}, "q must map"),
        ({"q": lambda x: 1 + (x**2).sum(-1)}, "q must be zero"),
        ({"q": lambda x: 0 * x[..., 0]}, "q is zero at every"),
        ({"critic": adp.Polynomial(1)}, "at least quadratic"),
        ({"actor": 2}, "actor basis"),
        ({"reference": adp.Polynomial(1)}, "needs references"),
    ],
)
def test_bad_settings_are_refused(oscillator, quadratic, setting, message):
    with pytest.raises(adp.LearningError, match=message):
        adp.learn(oscillator.episodes, **quadratic | setting)


def test_too_few_rows_and_too_many_terms_are_refused(oscillator, quadratic):
    with pytest.raises(adp.LearningError, match="too little data: 4 intervals"):
        adp.learn([[part[:5] for part in oscillator.episodes[0]]], **quadratic)
    with pytest.raises(adp.LearningError, match="the limit is 4000"):
        adp.Polynomial(10)(np.zeros(50))
