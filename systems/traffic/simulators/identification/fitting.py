"""Fitting a `CityModel` to logged runs, by its error in predicting several periods ahead."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from loopwright.blocks import Table
from loopwright.compose import DataError, Result
from loopwright.compose.support.arrays import Array
from loopwright.compose.tuning.regression import robust_least_squares
from loopwright.systems.traffic.plants.days import UncertainDays
from loopwright.systems.traffic.plants.network import regional
from loopwright.systems.traffic.scenario import Scenario
from loopwright.systems.traffic.simulators.identification.logs import Logs
from loopwright.systems.traffic.simulators.identification.model import (
    CityModel,
    Flows,
    MoveMatrices,
    moves_of,
    step,
)

# The periods over which each prediction runs.
HORIZON = 6
# The most predictions that are fitted, which bounds the time of a fit.
MAX_WINDOWS = 600
# The factor by which a parameter may differ from its first guess.
MAX_FACTOR = 300.0
# The weight of a Gaussian prior on each parameter's logarithm, which is weak beside the data.
PRIOR_WEIGHT = 1.0
RANGES = {
    "power": (0.5, 8.0),
    "entry_fall": (1.0, 16.0),
    "border_fall": (1.0, 16.0),
    # Above 0, so that shutting a gate always has a cost, even one that the runs do not show.
    "hindrance": (0.02, 3.0),
}
# The model is trained on days that differ this much, since no run has the fit's own capacity.
DAYS = UncertainDays(demand=0.05, timing=0.0, capacity=0.05, start=0.0)


@dataclass(frozen=True)
class FittedCity:
    """A `scenario` whose plant is the model, and the model's median `error` in a logged run's
    time spent, when it replays that run's gates from the start."""

    scenario: Scenario
    error: float


def fit_city(scenario: Scenario, logs: Logs) -> FittedCity:
    period, moves = scenario.period, moves_of(scenario.network)
    runs = _stacked([_series(run, period) for run in logs.runs])
    windows = _windows(runs, min(HORIZON, runs["u"].shape[1]))
    guess = _first_guess(logs, runs, period)
    names, cuts = list(guess), np.cumsum([len(value) for value in guess.values()])[:-1]
    start = np.log(np.concatenate(list(guess.values())))
    lower, upper = np.log(np.concatenate([_limits(*item) for item in guess.items()])).T
    # Counts are about Poisson, so their standard deviation is their square root.
    unit = np.sqrt(np.quantile(runs["ended"].sum(axis=-1), 0.9) + 1)

    def values(vector: Array) -> dict[str, Array]:
        return dict(zip(names, np.split(np.exp(vector), cuts), strict=True))

    def residuals(vector: Array) -> Array:
        errors = _errors(values(vector), moves, period, windows)
        return np.concatenate(
            [*(e.ravel() / unit for e in errors), PRIOR_WEIGHT * (vector - start)]
        )

    best = robust_least_squares(
        residuals, start, (lower, upper), loss="soft_l1", tolerance=1e-4, limit=60
    )
    found = values(best.x)
    x0, noise = runs["n"][:, 0].mean(axis=0), _noise(found, moves, period, runs)
    demand = Table(period * np.arange(runs["q"].shape[1]), runs["q"].mean(axis=0), unit="veh/s")
    twin = Scenario(
        f"a model of {scenario.name}",
        CityModel(period, x0, noise, scenario.network, found),
        demand,
        period * runs["q"].shape[1],
        dt=period,
        period=period,
        limits=scenario.limits,
        days=DAYS,
        sensors=(s.get("n") if isinstance(s := scenario.sensors, dict) else s),
    )
    return FittedCity(twin, _replay_error(found, moves, period, runs))


def _limits(name: str, guess: Array) -> Array:
    """A row of (low, high) for each element of a parameter."""
    if name in RANGES:
        return np.tile(RANGES[name], (len(guess), 1))
    return np.multiply.outer(guess, [1 / MAX_FACTOR, MAX_FACTOR])


def _series(run: Result, period: float) -> dict[str, Array]:
    """States at each instant, and inputs and counts for each period."""
    if len(run.t) < 3:
        raise DataError("a model needs runs of two periods or more. Raise t_end.")
    n, own = run["plant.n"], "plant.generated" in run
    series = {
        "n": n,
        "queue": run["plant.queue"],
        "u": run["plant.u"][:-1],
        "q": np.diff(run["plant.generated"], axis=0) / period if own else run["plant.q"][:-1],
        "ended": period * run["plant.completion"][1:],
    }
    if "plant.crossing" in run:
        series["crossed"] = period * run["plant.crossing"][1:]
    return series


def _stacked(rows: list[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _windows(runs: dict[str, Array], length: int) -> dict[str, Array]:
    """Stretches of the runs in which traffic moves, as more and shorter runs."""
    starts = np.argwhere(runs["ended"][:, : runs["u"].shape[1] - length + 1].sum(axis=-1) > 0)
    if not len(starts):
        raise DataError("no trip ends in the logged runs. Check the demand, and t_end.")
    starts = starts[:: -(-len(starts) // MAX_WINDOWS)]
    states = ("n", "queue")
    return _stacked(
        [
            {name: rows[run, k : k + length + (name in states)] for name, rows in runs.items()}
            for run, k in starts
        ]
    )


def _first_guess(logs: Logs, runs: dict[str, Array], period: float) -> dict[str, Array]:
    size, gates = logs.network.size, np.array(logs.network.gates)
    most = np.maximum(regional(runs["n"]).max(axis=(0, 1)), 1.0)
    scatters = [logs.scatter(region) for region in range(size)]
    peak = np.array([max(np.quantile(outflow, 0.95), 1 / period) for _, outflow in scatters])
    critical = np.array([logs.busiest(region) for region in range(size)])
    each, per_gate = np.ones(size), np.ones(len(gates))
    return {
        "rate": 2 * peak / critical,
        "critical": 1.2 * critical,
        "power": 2 * each,
        "onward": each,
        "entry": 4 * peak,
        "full": most,
        "entry_fall": 4 * each,
        "border": 2 * peak[gates[:, 0]],
        "blocked": most[gates[:, 1]],
        "border_fall": 4 * per_gate,
        "hindrance": 0.2 * per_gate,
        "leak": 0.03 * per_gate,
        "detour": 0.05 * per_gate,
    }


def _predictions(
    p: dict[str, Array], moves: MoveMatrices, period: float, runs: dict[str, Array]
) -> Iterator[tuple[int, Flows]]:
    state = runs["n"][:, 0], runs["queue"][:, 0]
    for k in range(runs["u"].shape[1]):
        flows = step(p, moves, period, state, runs["u"][:, k], runs["q"][:, k])
        state = flows.n, flows.queue
        yield k, flows


def _errors(
    p: dict[str, Array], moves: MoveMatrices, period: float, runs: dict[str, Array]
) -> Iterator[Array]:
    for k, flows in _predictions(p, moves, period, runs):
        # The errors of the states add up like a random walk.
        growth = np.sqrt(k + 1)
        yield (flows.n - runs["n"][:, k + 1]) / growth
        yield regional(flows.queue - runs["queue"][:, k + 1]) / growth
        yield flows.ended - runs["ended"][:, k]
        if "crossed" in runs:
            yield flows.crossed - runs["crossed"][:, k]


def _noise(
    p: dict[str, Array], moves: MoveMatrices, period: float, runs: dict[str, Array]
) -> Array:
    """What the mean demand and the model leave unexplained of each region's next accumulation."""
    state = runs["n"][:, :-1], runs["queue"][:, :-1]
    flows = step(p, moves, period, state, runs["u"], runs["q"].mean(axis=0))
    moving = flows.ended + flows.crossed @ (moves.behind + moves.ahead)
    squares = regional(flows.n - runs["n"][:, 1:]) ** 2
    return np.sqrt(squares.sum(axis=(0, 1)) / (moving.sum(axis=(0, 1)) + 1))


def _replay_error(
    p: dict[str, Array], moves: MoveMatrices, period: float, runs: dict[str, Array]
) -> float:
    replayed = sum((f.n + f.queue).sum(axis=1) for _, f in _predictions(p, moves, period, runs))
    logged = (runs["n"] + runs["queue"])[:, 1:].sum(axis=(1, 2))
    return float(np.median(np.abs(replayed / np.maximum(logged, 1) - 1)))
