"""Stiff problems under `rtol`, beside SciPy's LSODA on the same Python function."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from timing import at_most, in_turns

from loopwright import ODE, Diagram, simulate

RTOL, ROWS = 1e-6, 1000


def robertson(t: float, x: np.ndarray) -> list[float]:
    slow, back, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [back - slow, slow - back - fast, fast]


def hires(t: float, x: np.ndarray) -> list[float]:
    bound = 280 * x[5] * x[7]
    return [
        -1.71 * x[0] + 0.43 * x[1] + 8.32 * x[2] + 0.0007,
        1.71 * x[0] - 8.75 * x[1],
        -10.03 * x[2] + 0.43 * x[3] + 0.035 * x[4],
        8.32 * x[1] + 1.71 * x[2] - 1.12 * x[3],
        -1.745 * x[4] + 0.43 * x[5] + 0.43 * x[6],
        -bound + 0.69 * x[3] + 1.71 * x[4] - 0.43 * x[5] + 0.69 * x[6],
        bound - 1.81 * x[6],
        1.81 * x[6] - bound,
    ]


def oregonator(t: float, x: np.ndarray) -> list[float]:
    a, b, c = x
    return [77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)]


def van_der_pol(t: float, x: np.ndarray) -> list[float]:
    return [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]]


PROBLEMS = {
    "Robertson to 1e5": (robertson, [1.0, 0, 0], 1e5),
    "Robertson to 1e11": (robertson, [1.0, 0, 0], 1e11),
    "HIRES": (hires, [1.0, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122),
    "Oregonator": (oregonator, [1.0, 2, 3], 360),
    "Van der Pol, μ = 1000": (van_der_pol, [2.0, 0], 3000),
}


def ratio(rate: Callable, start: list[float], t_end: float) -> float:
    """LSODA gets the loosest power of ten with which its rows are also within `RTOL`."""
    d, times = Diagram(), np.linspace(0, t_end, ROWS + 1)
    d.add("plant", ODE(rate, start))

    def lsoda(rtol: float) -> np.ndarray:
        return solve_ivp(rate, (0, t_end), start, "LSODA", times, rtol=rtol, atol=1e-6 * rtol).y.T

    def ours() -> np.ndarray:
        return simulate(d, t_end, t_end / ROWS, solver="implicit", rtol=RTOL)["plant.y"]

    exact = solve_ivp(rate, (0, t_end), start, "Radau", times, rtol=1e-11, atol=1e-20).y.T

    def is_accurate(rows: np.ndarray) -> bool:
        return rows.shape == exact.shape and (abs(rows - exact) <= RTOL * abs(exact).max(0)).all()

    if not is_accurate(ours()):
        raise SystemExit(f"loopwright misses rtol on {rate.__name__}")
    loosest = next(rtol for rtol in 10.0 ** -np.arange(4, 14) if is_accurate(lsoda(rtol)))
    return np.divide(*in_turns(ours, partial(lsoda, loosest), repeats=8))


def main() -> None:
    print("| Time over LSODA's | Measured | Target | |\n|---|---|---|---|")
    for name, problem in PROBLEMS.items():
        at_most(name, ratio(*problem), 1)


if __name__ == "__main__":
    main()
