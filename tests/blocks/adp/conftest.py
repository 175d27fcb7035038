from types import SimpleNamespace

import numpy as np
import pytest

from loopwright.blocks import adp


def _record(rate, states, *, inputs=1, episodes=60, steps=40, dt=0.01, size=1.0, seed=0):
    """Episodes of x' = rate(x, u) under random held inputs, by RK4. Rows of x are episodes."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-size, size, (steps + 1, episodes, inputs))
    x = [rng.uniform(-1, 1, (episodes, states))]
    for held in u[:-1]:
        k1 = rate(x[-1], held)
        k2 = rate(x[-1] + dt / 2 * k1, held)
        k3 = rate(x[-1] + dt / 2 * k2, held)
        k4 = rate(x[-1] + dt * k3, held)
        x.append(x[-1] + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
    t, x = dt * np.arange(steps + 1), np.array(x)
    return [(t, x[:, i], u[:, i]) for i in range(episodes)]


@pytest.fixture(scope="session")
def record():
    return _record


@pytest.fixture(scope="session")
def quadratic():
    """The settings of a linear-quadratic problem with Q = R = I."""
    return {
        "q": lambda x: (x**2).sum(axis=-1),
        "R": 1.0,
        "critic": adp.Polynomial(2),
        "actor": adp.Polynomial(1),
    }


@pytest.fixture(scope="session")
def oscillator(quadratic):
    a, b = np.array([[0.0, 1.0], [-1.0, -0.5]]), np.array([[0.0], [1.0]])
    episodes = _record(lambda x, u: x @ a.T + u @ b.T, 2)
    return SimpleNamespace(a=a, b=b, episodes=episodes, policy=adp.learn(episodes, **quadratic))
