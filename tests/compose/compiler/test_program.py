import gc
import itertools
import math
import weakref

import numpy as np
import pytest
from scipy.linalg import expm

from loopwright.compose import (
    Block,
    Output,
    SampledState,
    Simulation,
    State,
    simulate,
    simulate_batch,
)
from loopwright.compose.compiler.llvm.machine import machine_code


def test_an_untraceable_block_is_called_back_and_named(kit):
    d = kit.series(r=kit.Source(), f=kit.Apply(lambda u: math.gamma(u + 2)), lag=kit.Lag())
    result = simulate(d, 1, 0.01)
    assert result.engine_reason.startswith("called back in Python: f (")
    assert result["lag.y"][-1] == pytest.approx(2 - 2 / np.e)


def forgiving_root(u):
    try:
        return math.sqrt(u - 1)
    except Exception:
        return 0.0


@pytest.mark.parametrize("fn", [forgiving_root, lambda u: 2.0 if isinstance(u, float) else u])
def test_code_that_takes_another_path_on_symbols_is_called_back(kit, fn):
    assert simulate(kit.series(r=kit.Source(5.0), f=kit.Apply(fn)), 0, 1)["f.y"][0] == 2


def test_a_changed_global_is_not_frozen(kit):
    outside = {"gain": 2.0}
    d = kit.series(r=kit.Source(), f=kit.Apply(lambda u: outside["gain"] * u))
    assert simulate(d, 1, 1)["f.y"][-1] == 2
    outside["gain"] = 3.0
    assert simulate(d, 1, 1)["f.y"][-1] == 3


def test_hidden_state_is_not_frozen(kit):
    counter, generator = itertools.count(), np.random.default_rng(0)
    np.random.seed(0)
    for fn in (
        lambda u: u * (next(counter) > 50),
        lambda u: u * (generator.random() < 0.05),
        lambda u: u * (np.random.rand() < 0.05),
    ):
        result = simulate(kit.series(r=kit.Source(), f=kit.Apply(fn)), 500, 1)
        assert "hidden state" in result.engine_reason
        assert set(result["f.y"]) == {0, 1}


def test_a_parameter_that_must_be_a_number_compiles_again_and_says_so(kit):
    class Triangle(kit.Source):
        def output(self):
            return sum(range(int(self.value)))

    d = kit.series(s=Triangle())
    for value in (3.0, 5.0):
        result = simulate(d, 1, 1, params={"s.value": value})
        assert result["s.y"][0] == value * (value - 1) / 2
        assert result.engine_reason == "every block was traced; new parameters for s compile again"


def test_new_parameters_do_not_compile_again(kit):
    d = kit.series(r=kit.Source(), lag=kit.Lag())
    simulate(d, 1, 0.1)
    before = machine_code.cache_info()
    result = simulate(d, 1, 0.01, params={"lag.rate": 2, "lag.x0": 3})
    assert machine_code.cache_info() == before
    assert result["lag.y"][-1] == pytest.approx(1 + 2 * np.exp(-2))


def test_a_diagram_keeps_its_code_when_the_shared_cache_drops_it(kit):
    d = kit.series(r=kit.Source(), lag=kit.Lag(), bend=kit.Apply(lambda u: u * 7.25))
    with Simulation(d, 1, 0.01) as run:
        (program,) = d._model.cache.compilation._programs.values()
        code = weakref.ref(program._code)
        machine_code.cache_clear()
        gc.collect()
        assert code() is not None
        run.advance()
        assert run.read("bend.y") == pytest.approx(7.25 * (1 - np.exp(-1)))


def test_a_dense_system_compiles_to_loops_and_matches_the_matrix_exponential(kit):
    class Dense(Block):
        A: np.ndarray
        y = Output()
        rows = Output()
        x = State(np.ones(120))

        def output(self, x):
            return x[::-1] * 2

        def output_rows(self, x):
            return np.vstack([self.A[5:7], self.A[:2]]) @ x

        def derivative(self, x):
            return self.A @ x

    matrices = np.random.default_rng(0).normal(size=(4, 120, 120)) / 20
    d = kit.series(p=Dense(matrices[0]))
    exact = np.array([2 * expm(matrix).sum(axis=1)[::-1] for matrix in matrices])
    np.testing.assert_allclose(simulate(d, 1, 0.01)["p.y"][-1], exact[0], atol=1e-8)
    np.testing.assert_allclose(simulate(d, 0, 1)["p.rows"][0], matrices[0, [5, 6, 0, 1]].sum(1))
    batch = simulate_batch(d, 1, 0.01, params={"p.A": matrices})
    np.testing.assert_allclose(batch["p.y"][:, -1], exact, atol=1e-8)


def test_a_long_shift_register_reads_before_it_writes(kit):
    class Shuffle(Block):
        y = Output()
        z = SampledState(np.arange(1000.0))

        def output(self, z):
            return z

        def update(self, z):
            return np.roll(z, 1)

    result = simulate(kit.series(p=Shuffle()), 5, 1)
    np.testing.assert_array_equal(result["p.y"][-1], np.roll(np.arange(1000), 5))


def test_a_long_chain_matches_the_gamma_distribution(kit):
    from scipy.stats import gamma

    d = kit.series(r=kit.Source(), **{f"lag{i}": kit.Lag(5.0) for i in range(300)})
    result = simulate(d, 60, 0.01, every=100)
    np.testing.assert_allclose(result["lag299.y"], gamma.cdf(result.t, 300, scale=0.2), atol=1e-7)


@pytest.mark.parametrize("name", ["tanh", "exp", "expm1", "log", "sin", "cos", "arctan"])
def test_vector_functions_are_within_four_ulp(kit, name):
    function, generator = getattr(np, name), np.random.default_rng(0)
    x = generator.normal(size=4000) * 10.0 ** generator.uniform(-8, 7, 4000)
    x = np.append(x, [0.0, 1e-310, 1.0, 709.7, -745.0, np.pi, 1e300])
    with np.errstate(all="ignore"):
        exact = function(x)
    keep = np.isfinite(exact)
    x, exact = np.resize(x[keep], (64, 64)), np.resize(exact[keep], (64, 64))
    d = kit.series(x=kit.Source(x[0]), f=kit.Apply(function))
    values = simulate_batch(d, 0, 1, params={"x.value": x})["f.y"][:, 0]
    assert (np.abs(values - exact) <= 4 * np.spacing(np.abs(exact))).all()
