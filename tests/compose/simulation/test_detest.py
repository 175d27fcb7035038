"""The 25 non-stiff problems of Hull, Enright, Fellen and Sedgwick (1972), each from 0 to 20."""

import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from loopwright.blocks import ODE
from loopwright.compose import Diagram, SimulationError, simulate

T_END = 20.0


def _chain(size):
    matrix = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    return lambda t, x: matrix @ x, np.eye(size)[0]


def _decays(rates):
    matrix = np.diag(rates[:-1], k=-1) - np.diag(rates)
    return lambda t, x: matrix @ x, np.eye(len(rates))[0]


def _kepler(t, x):
    cube = (x[0] ** 2 + x[1] ** 2) ** 1.5
    return np.array([x[2], x[3], -x[0] / cube, -x[1] / cube])


def _orbit(e):
    return _kepler, [1 - e, 0.0, 0.0, np.sqrt((1 + e) / (1 - e))]


def _torus(t, x):
    r = np.sqrt(x[0] ** 2 + x[1] ** 2)
    return np.array([-x[1] - x[0] * x[2] / r, x[0] - x[1] * x[2] / r, x[0] / r])


GRAVITY, SUN = 2.95912208286, 1.00000597682
MASSES = [9.54786104043e-4, 2.85583733151e-4, 4.37273164546e-5, 5.17759138449e-5, 2.77777777778e-6]
PLANETS = [
    [3.42947415189, 3.35386959711, 1.35494901715],
    [6.64145542550, 5.97156957878, 2.18231499728],
    [11.2630437207, 14.6952576794, 6.27960525067],
    [-30.1552268759, 1.65699966404, 1.43785752721],
    [-21.1238353380, 28.4465098142, 15.3882659679],
    [-0.557160570446, 0.505696783289, 0.230578543901],
    [-0.415570776342, 0.365682722812, 0.169143213293],
    [-0.325325669158, 0.189706021964, 0.0877265322780],
    [-0.0240476254170, -0.287659532608, -0.117219543175],
    [-0.176860753121, -0.216393453025, -0.0148647893090],
]


def _planets(t, x):
    places = x[:15].reshape(5, 3)

    def pull(way):
        return way / (way @ way) ** 1.5

    accelerations = [
        sum(MASSES[k] * (pull(places[k] - own) - pull(places[k])) for k in range(5) if k != j)
        - (SUN + MASSES[j]) * pull(own)
        for j, own in enumerate(places)
    ]
    return np.concatenate([x[15:], GRAVITY * np.concatenate(accelerations)])


def _second_order(acceleration, start):
    return lambda t, x: np.array([x[1], acceleration(t, x[0], x[1])]), start


PROBLEMS = {
    "A1": (lambda t, x: -x, [1.0]),
    "A2": (lambda t, x: -(x**3) / 2, [1.0]),
    "A3": (lambda t, x: x * np.cos(t), [1.0]),
    "A4": (lambda t, x: x / 4 * (1 - x / 20), [1.0]),
    "A5": (lambda t, x: (x - t) / (x + t), [4.0]),
    "B1": (lambda t, x: np.array([2 * (x[0] - x[0] * x[1]), x[0] * x[1] - x[1]]), [1.0, 3.0]),
    "B2": (lambda t, x: np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1.0]]) @ x, [2.0, 0.0, 1.0]),
    "B3": (lambda t, x: np.array([-x[0], x[0] - x[1] ** 2, x[1] ** 2]), [1.0, 0.0, 0.0]),
    "B4": (_torus, [3.0, 0.0, 0.0]),
    "B5": (lambda t, x: np.array([x[1] * x[2], -x[0] * x[2], -0.51 * x[0] * x[1]]), [0.0, 1, 1]),
    "C1": _decays([1.0] * 9 + [0.0]),
    "C2": _decays([*range(1, 10), 0.0]),
    "C3": _chain(10),
    "C4": _chain(51),
    "C5": (_planets, np.ravel(PLANETS)),
    **{f"D{i}": _orbit(e) for i, e in enumerate([0.1, 0.3, 0.5, 0.7, 0.9], 1)},
    "E1": _second_order(
        lambda t, y, v: -v / (t + 1) - (1 - 0.25 / (t + 1) ** 2) * y, [0.671396707, 0.0954005144]
    ),
    "E2": _second_order(lambda t, y, v: (1 - y**2) * v - y, [2.0, 0.0]),
    "E3": _second_order(lambda t, y, v: y**3 / 6 - y + 2 * np.sin(2.78535 * t), [0.0, 0.0]),
    "E4": _second_order(lambda t, y, v: 0.032 - 0.4 * v**2, [30.0, 0.0]),
    "E5": _second_order(lambda t, y, v: np.sqrt(1 + v**2) / (25 - t), [0.0, 0.0]),
}


def diagram_of(name):
    d = Diagram()
    d.add("p", ODE(*PROBLEMS[name]))
    return d


def check_detest(name, solvers, steps):
    """Each run that is over 20% off warns, and none that is within 5% does."""
    rate, start = PROBLEMS[name]
    d = diagram_of(name)
    exact = solve_ivp(rate, (0, T_END), start, "DOP853", rtol=1e-10, atol=1e-14, dense_output=True)
    for solver in solvers:
        for dt in steps:
            with warnings.catch_warnings(action="ignore"):
                try:
                    run = simulate(d, T_END, dt, solver=solver)
                except SimulationError as error:
                    assert "too long" in str(error), (solver, dt)
                    continue
            right = exact.sol(run.t).T
            ranges = np.ptp(right, axis=0)
            # The far end of C4's chain has not begun to move.
            share = (abs(run["p.y"] - right).max(axis=0) / (ranges + 1e-4 * ranges.max())).max()
            assert run.warnings if share > 0.2 else share > 0.05 or not run.warnings, (solver, dt)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_on_detest_every_bad_run_warns_and_no_good_one_does(name, no_remedies):
    check_detest(name, ["euler", "heun", "rk4", "implicit"], [2, 0.5, 0.2, 0.1, 0.04, 0.01, 0.001])


@pytest.mark.parametrize(("name", "solver"), [("D5", "implicit"), ("D4", "rk4"), ("B1", "euler")])
def test_an_orbit_that_drifts_warns(name, solver, no_remedies):
    check_detest(name, [solver], [0.1, 0.01, 0.001])


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_detest_meets_rtol(name):
    rate, start = PROBLEMS[name]
    d, times = diagram_of(name), np.linspace(0, T_END, 21)
    exact = solve_ivp(rate, (0, T_END), start, "DOP853", times, rtol=1e-13, atol=1e-20).y.T
    seen = abs(exact).max(axis=0) > 1e-9
    for solver in ("rk4", "implicit"):
        for rtol in (1e-3, 1e-7):
            errors = abs(simulate(d, T_END, 1.0, solver=solver, rtol=rtol)["p.y"] - exact)
            assert (errors <= rtol * abs(exact).max(axis=0))[:, seen].all()
