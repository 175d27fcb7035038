from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg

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


class LinearPlant:
    """x' = a x + b u, sampled exactly every `dt`, with the exact cost of xᵀx + R uᵀu."""

    def __init__(self, a, b, dt, R=1.0):
        self.a, self.b, self.dt, self.R = np.array(a, float), np.array(b, float), dt, R
        self.n, self.m = n, m = self.b.shape
        whole = np.block([[self.a, self.b], [np.zeros((m, n + m))]])
        weight = np.diag([1.0] * n + [R] * m)
        # Van Loan's method for the integral of the cost over one sample.
        both = linalg.expm(np.block([[-whole.T, weight], [0 * whole, whole]]) * dt)
        step = both[n + m :, n + m :]
        self.f, self.g = step[:n, :n], step[:n, n:]
        stage = step.T @ both[: n + m, n + m :]
        self.stage = (stage + stage.T) / 2
        self.best = self.regulator(self.f, self.g)

    def regulator(self, f, g):
        n, c = self.n, self.stage
        p = linalg.solve_discrete_are(f, g, c[:n, :n], c[n:, n:], s=c[:n, n:])
        return np.linalg.solve(c[n:, n:] + g.T @ p @ g, g.T @ p @ f + c[n:, :n])

    def cost(self, gain):
        loop, both = self.f - self.g @ gain, np.vstack([np.eye(self.n), -gain])
        if np.abs(linalg.eigvals(loop)).max() >= 1:
            return np.inf
        return np.trace(linalg.solve_discrete_lyapunov(loop.T, both.T @ self.stage @ both))

    def over_optimum(self, policy):
        gain = policy if isinstance(policy, np.ndarray) else -policy(np.eye(self.n)).T
        return self.cost(gain) / self.cost(self.best)

    def record(self, seed=0, runs=50, steps=30, noise=0.0, hold=1, gain=None, delay=0, load=0.0):
        """`noise` is the sensor's over the state's deviation. `gain` acts on the noisy state."""
        rng = np.random.default_rng(seed)
        gain = np.zeros((self.m, self.n)) if gain is None else gain
        explore = rng.uniform(-2, 2, (steps + 1, runs, self.m)).repeat(hold, axis=0)
        start = rng.uniform(-1, 1, (runs, self.n))
        errors = rng.normal(size=(steps + 1, runs, self.n))
        loads = np.broadcast_to(load, errors.shape)

        def run(deviation):
            x, y, u = start, [], [np.zeros((runs, self.m))] * delay
            for k in range(steps + 1):
                y.append(x + deviation * errors[k])
                u.append(explore[k] - y[-1] @ gain.T)
                x = x @ self.f.T + u[k] @ self.g.T + self.dt * loads[k]
            return np.array(y), np.array(u[delay:])

        y, u = run(noise * run(0.0)[0].std(axis=(0, 1)))
        return [(self.dt * np.arange(steps + 1), y[:, i], u[:, i]) for i in range(runs)]


@pytest.fixture(scope="session")
def linear_plant():
    return LinearPlant
