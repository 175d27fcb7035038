"""The model that is fitted to the records, against the plants that made them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from loopwright.blocks.adp.data.episodes import Intervals
from loopwright.blocks.adp.identification.dynamics import ModelTerms, Steps
from loopwright.blocks.adp.identification.fitting import identify
from loopwright.blocks.adp.identification.history import History, find_history
from loopwright.blocks.adp.identification.kalman import NoiseModel, run_filter

OSCILLATOR = [[0, 1], [-2, -0.3]], [[0], [1]]
ORIGIN = np.zeros((1, 2)), np.zeros((1, 1))


def steps_of(episodes):
    data = Intervals.of(episodes)
    return Steps(*data.error, data.u, data.duration / data.period, data.position)


def test_clean_records_give_the_exact_linear_model(linear_plant):
    plant = linear_plant(*OSCILLATOR, 0.1)
    steps = steps_of(plant.record(runs=10))
    model = identify(steps, anchored=True)
    assert model.terms.linear and not model.terms.constant and not model.sensor.any()
    assert_allclose(model.weights.T, np.hstack([plant.f - np.eye(2), plant.g]), atol=1e-12)
    assert find_history(steps, model) is None


def test_sensor_noise_is_measured_and_the_draws_cover_the_true_weights(linear_plant):
    plant = linear_plant(*OSCILLATOR, 0.05)
    clean, noisy = steps_of(plant.record()), steps_of(plant.record(noise=0.1))
    model = identify(noisy, anchored=True)
    assert_allclose(model.sensor, np.var(noisy.start - clean.start, axis=0), rtol=0.15)
    true, errors = np.hstack([plant.f - np.eye(2), plant.g]).T, model.draws.std(axis=0)
    assert (abs(model.weights - true) < 3 * errors).all()
    plain = np.linalg.lstsq(np.hstack([noisy.start, noisy.u]), noisy.end - noisy.start)[0]
    assert (abs(plain - true) > 10 * errors).any()


def test_a_polynomial_plant_is_found_with_its_jacobians():
    random = np.random.default_rng(0)
    z, u = random.uniform(-1, 1, (600, 2)), random.uniform(-1, 1, (600, 1))
    end = z + np.column_stack([z[:, 1] - z[:, 0] ** 3, (1 + z[:, 0]) * u[:, 0]])
    model = identify(Steps(z, end, u, np.ones(600), np.zeros(600, int)), anchored=True)
    assert_allclose(model.next(z, u), end, atol=1e-9)
    f, g = model.terms.jacobians(model.weights, np.array([[0.5, 0.2]]), np.array([[0.3]]))
    assert_allclose(np.hstack([f[0], g[0]]), [[0.25, 1, 0], [0.3, 1, 1.5]], atol=1e-7)


def test_a_constant_load_gets_a_term_of_its_own(linear_plant):
    episodes = linear_plant(*OSCILLATOR, 0.1).record(runs=10, load=np.array([0.0, 0.5]))
    assert_allclose(
        identify(steps_of(episodes), anchored=True).next(*ORIGIN), [[0, 0.05]], atol=1e-9
    )


def test_the_filter_settles_on_the_steady_kalman_filter():
    random, count = np.random.default_rng(0), 100
    f, sensor, process = np.array([[0.9, 0.2], [-0.3, 0.7]]), np.array([0.5, 0.1]), 0.2 * np.eye(2)
    y = random.normal(size=(count + 1, 2))
    steps = Steps(y[:-1], y[1:], np.zeros((count, 1)), np.ones(count), np.arange(count))
    terms, weights = (
        ModelTerms(y.min(0), y.max(0), constant=False),
        np.vstack([f.T - np.eye(2), [0, 0]]),
    )
    found = run_filter(steps, terms, weights, f[None], NoiseModel(sensor, process))
    predicted = linalg.solve_discrete_are(f.T, np.eye(2), process, np.diag(sensor))
    spread = predicted + np.diag(sensor)
    gain = predicted @ np.linalg.inv(spread)
    assert_allclose(found.states[-1], f @ found.states[-2] + gain @ found.innovations[-2])
    density = stats.multivariate_normal(cov=spread).logpdf(found.innovations).sum()
    assert found.deviance == pytest.approx(-2 * density - 2 * count * np.log(2 * np.pi), rel=0.01)


@pytest.mark.parametrize("delay", [1, 3])
def test_a_late_input_is_found_with_its_delay(linear_plant, delay):
    steps = steps_of(linear_plant(*OSCILLATOR, 0.1).record(runs=20, delay=delay))
    assert find_history(steps, identify(steps, anchored=True)).delay == delay


def test_a_missing_state_is_found_with_its_pole(linear_plant):
    plant = linear_plant(*OSCILLATOR, 0.1)
    steps = steps_of([(t, x[:, 1], u) for t, x, u in plant.record(runs=20)])
    history = find_history(steps, identify(steps, anchored=True))
    assert history.delay == 0
    poles = np.linalg.eigvals(history.closed_loops(np.array([[0.5]]))[0])
    expected = np.linalg.eigvals(plant.f - plant.g @ [[0, 0.5]])
    assert_allclose(np.sort_complex(poles[abs(poles) > 0.5]), np.sort_complex(expected), atol=1e-6)


def test_the_loop_with_earlier_samples_has_the_poles_of_its_difference_equation():
    # z[k+1] = 0.9 z[k] - 0.2 z[k-1] + 0.1 u[k] + 0.4 u[k-1] + 0.3 u[k-2], and u = -0.5 z.
    history = History(1.0, 0, 1, np.array([0.9, -0.2, 0.1, 0.4, 0.3]).reshape(1, 5, 1))
    loop = history.closed_loops(np.array([[0.5]]))[0]
    assert_allclose(np.poly(loop), [1, -0.85, 0.4, 0.15, 0], atol=1e-12)
