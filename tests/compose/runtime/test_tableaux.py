import math

import numpy as np
import pytest

from loopwright.compose import simulate
from loopwright.compose.runtime.tableaux import TABLEAUX, explicit_step


def matrix(tableau):
    return np.array([[*row, *[0.0] * (len(tableau.b) - len(row))] for row in tableau.a])


def order_of(tableau, weights):
    a, b, c = matrix(tableau), np.array(weights), np.array(tableau.c)
    conditions = [
        [(b.sum(), 1)],
        [(b @ c, 1 / 2)],
        [(b @ c**2, 1 / 3), (b @ a @ c, 1 / 6)],
        [
            (b @ c**3, 1 / 4),
            (b * c @ a @ c, 1 / 8),
            (b @ a @ c**2, 1 / 12),
            (b @ a @ a @ c, 1 / 24),
        ],
        [(b @ c**4, 1 / 5), (b @ a @ c**3, 1 / 20), (b @ a @ a @ a @ c, 1 / 120)],
        [(b @ c**5, 1 / 6)],
    ]
    met = [np.allclose(*zip(*pairs, strict=True), rtol=1e-13, atol=0) for pairs in conditions]
    return met.index(False)


@pytest.mark.parametrize("name", TABLEAUX)
def test_each_solver_meets_butchers_conditions_up_to_its_order_and_no_further(name):
    tableau = TABLEAUX[name]
    assert order_of(tableau, tableau.b) == tableau.order
    if tableau.embedded:
        assert order_of(tableau, tableau.embedded) == tableau.order - 1


@pytest.mark.parametrize("name", ["implicit", "esdirk4"])
def test_the_implicit_solvers_are_l_stable_and_end_on_their_last_stage(name):
    tableau = TABLEAUX[name]
    ones = np.ones(len(tableau.b))

    def growth(z):
        return abs(np.linalg.solve(np.diag(ones) - z * matrix(tableau), ones)[-1])

    assert tableau.implicit and tableau.b == tableau.a[-1]
    assert max(growth(1j * w) for w in np.logspace(-2, 4, 50)) <= 1 + 1e-15
    assert growth(-1e8) < 1e-6


@pytest.mark.parametrize("name", ["euler", "heun", "rk4"])
def test_an_explicit_step_is_the_taylor_series_to_its_order(name):
    tableau, h = TABLEAUX[name], 0.5
    series = sum((-h) ** n / math.factorial(n) for n in range(tableau.order + 1))
    assert explicit_step(tableau, lambda t, x: -x, 0.0, np.array([1.0, 2.0]), h) == pytest.approx(
        [series, 2 * series]
    )
    power = tableau.order
    area = explicit_step(tableau, lambda t, x: power * t ** (power - 1), 1.0, 0.0, h)
    assert area == pytest.approx(1.5**power - 1)


def test_an_explicit_step_can_be_traced(kit):
    step = kit.Apply(lambda u: explicit_step(TABLEAUX["rk4"], lambda t, x: -x, 0.0, u, 0.1))
    run = simulate(kit.series(r=kit.Source(2.0), step=step), 0, 1)
    assert "called back" not in run.engine_reason
    assert run["step.y"][0] == pytest.approx(2 * math.exp(-0.1))
