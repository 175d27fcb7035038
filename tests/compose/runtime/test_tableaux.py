import numpy as np
import pytest

from loopwright.compose.runtime.tableaux import TABLEAUX


def matrix(tableau):
    return np.array([[*row, *[0.0] * (len(tableau.b) - len(row))] for row in tableau.a])


@pytest.mark.parametrize("name", TABLEAUX)
def test_each_solver_meets_butchers_conditions_up_to_its_order_and_no_further(name):
    tableau = TABLEAUX[name]
    a, b, c = matrix(tableau), np.array(tableau.b), np.array(tableau.c)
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
        [(b @ c**4, 1 / 5)],
    ]
    met = [np.allclose(*zip(*pairs, strict=True)) for pairs in conditions]
    assert met.index(False) == tableau.order


def test_the_implicit_solver_is_l_stable_and_ends_on_its_last_stage():
    tableau = TABLEAUX["implicit"]

    def growth(z):
        return abs(
            1 + z * np.array(tableau.b) @ np.linalg.solve(np.eye(2) - z * matrix(tableau), [1, 1])
        )

    assert tableau.implicit and tableau.b == tableau.a[-1]
    assert max(growth(1j * w) for w in np.logspace(-2, 4, 50)) <= 1
    assert growth(-1e8) < 1e-6
