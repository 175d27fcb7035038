import numpy as np
import pytest

from loopwright.compose import simulate
from loopwright.compose.tracing.traced import trace

X = np.array([0.3, -0.8, 0.55, 0.9])
UNARY = (
    "negative absolute sign floor ceil trunc rint exp expm1 log1p sin cos tan arcsin arccos "
    "arctan sinh cosh tanh arcsinh arctanh cbrt square reciprocal exp2 deg2rad rad2deg"
)
BINARY = "minimum maximum fmod remainder floor_divide arctan2 hypot logaddexp heaviside"


def paired(function):
    return lambda x: function(x, x[::-1] + 0.1)


def filled(x):
    y = np.zeros_like(x)
    y[1:] += x[:-1]
    y[0] = 2
    return y


CASES = (
    {name: getattr(np, name) for name in UNARY.split()}
    | {name: paired(getattr(np, name)) for name in BINARY.split()}
    | {
        "roots": lambda x: np.sqrt(x + 1) + np.log(x + 1) + np.log10(x + 2) + np.arccosh(x + 2),
        "powers": lambda x: x**2 + x**3 + x**4 + abs(x) ** 1.5 + 2**x,
        "clip": lambda x: np.clip(x, -0.5, 0.6) + x.clip(0, None),
        "where": lambda x: np.where((x > 0) & ~(x >= 0.6) | (x == 7), x, -2 * x),
        "select": lambda x: np.select([x > 0.6, x > 0], [x, x * x], 1.0),
        "reductions": lambda x: np.array([x.sum(), x.prod(), x.max(), np.min(x), np.mean(x)]),
        "counting": lambda x: np.array([np.sum(x > 0), np.any(x > 1), np.all(x < 1)]) * x[0],
        "cumsum": lambda x: np.cumsum(x) + np.diff(x, prepend=0.0),
        "matrices": lambda x: (x.reshape(2, 2).T @ np.outer(x[:2], x[2:]) @ [1, 2]).dot(x[:2]),
        "joins": lambda x: np.concatenate([np.stack([x[0], 1.0]), np.diag(x.reshape(2, 2))]),
        "solve": lambda x: np.linalg.solve(x.reshape(2, 2), x[:2] + 1),
        "inverse": lambda x: np.linalg.inv(x.reshape(2, 2)) * np.linalg.norm(x),
        "interp": lambda x: np.interp(x, [-0.5, 0.4, 0.6], [1, 3, 2]),
        "filled": filled,
    }
)


@pytest.mark.parametrize("name", CASES)
def test_traced_numpy_gives_numpys_values_and_jacobian(kit, name):
    fn = CASES[name]
    result = simulate(kit.series(x=kit.Source(X), f=kit.Apply(fn)), 0, 1)
    assert result.engine_reason == "every block was traced"
    np.testing.assert_allclose(result["f.y"][0], fn(X), rtol=1e-13)
    expected = np.array([np.ravel(fn(X + h) - fn(X - h)) / 2e-6 for h in 1e-6 * np.eye(4)]).T
    np.testing.assert_allclose(trace(fn, 4).jacobian(X), expected, rtol=1e-6, atol=1e-8)
