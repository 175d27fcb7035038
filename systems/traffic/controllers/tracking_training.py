"""Learning the feedback of a tracking perimeter controller."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.blocks import Constant, MultiplicativeNoise, UniformNoise, adp
from loopwright.blocks.adp.learning import Method
from loopwright.blocks.control.tracking import LimitedSum
from loopwright.compose import Block, Diagram
from loopwright.compose.support.arrays import Array
from loopwright.systems.traffic.plants.network import totals_matrix
from loopwright.systems.traffic.plants.parts import (
    Plant,
    start_parameter,
)

# The most by which feedback moves a gate.
BOUND = 0.3
# In vehicles: the error that costs as much as a whole gate.
ERROR_SCALE = 1000.0
# Per second. Near the critical accumulation the plant is barely stable, so an undiscounted value
# depends on slow modes that short episodes hardly excite.
DISCOUNT = 3e-4
EPISODES = 1500
EPISODE_PERIODS = 6
# An episode starts within this share of its reference,
START_SPREAD = 0.4
# or within this many vehicles a region, so that an empty reference is excited too.
MIN_SPREAD = 100.0
# The share by which each episode's operating point is shifted.
REFERENCE_SPREAD = 0.03
# With more regions the policy sees only their totals, to keep its weights few.
MAX_REGIONS_SPLIT = 8


def error_cost(error: Array) -> Array:
    """eᵀQe, with Q = I / 1000²."""
    return np.sum(np.square(error / ERROR_SCALE), axis=-1)


def learn_policy(
    episodes: Iterable[Sequence[Any]],
    *,
    bound: float = BOUND,
    discount: float = DISCOUNT,
    anchored: bool = True,
    progress: Callable[[float], object] | None = None,
    method: Method = "auto",
) -> adp.Policy:
    """Learn from records of (t, n, u - u_s, n_d), with n by region and then destination.

    The critic is quadratic and the actor linear in the error, and their weights are quadratic in
    the reference's total. Beyond two regions, the error is summed up for each region into the
    vehicles that stay and those that leave; beyond eight, into its total.

    Parameters
    ----------
    episodes : iterable
        From `record_episodes`, `read_days` or `adp.split_log`.
    bound : float
        The most by which feedback moves a gate.
    discount : float
        Per second.
    anchored, progress, method
        As in `adp.learn`.

    Examples
    --------
    >>> from loopwright.systems.traffic import CubicMFD, MFDPlant, equilibrium
    >>> plant, demand = MFDPlant([CubicMFD()] * 2, np.zeros(4)), [1.2, 1.6, 1.0, 1.4]
    >>> rest = equilibrium(plant, 2000, demand)
    >>> policy = learn_policy(record_episodes(plant, rest.n, rest.u, demand, episodes=200))
    >>> np.sign(policy([0, 300, 0, 0], rest.n)[0])  # the gate opens for those who wait at it
    np.float64(1.0)
    """
    episodes = list(episodes)
    states = np.shape(episodes[0][1])[-1] if episodes else 1
    summary = _summary(states)
    return adp.learn(
        episodes,
        q=error_cost if summary is None else lambda error: error_cost(error @ summary.T),
        R=1.0,
        bound=bound,
        critic=adp.Polynomial(2, projection=summary),
        actor=adp.Polynomial(1, projection=summary),
        reference=adp.Polynomial(2, projection=np.ones(states)) if summary is None else None,
        discount=discount,
        anchored=anchored,
        progress=progress,
        method=method,
    )


def _summary(states: int) -> Array | None:
    """The projection of the error that the policy sees, or `None` for all of it."""
    regions = math.isqrt(states)
    if regions <= 2 or regions**2 != states:
        return None
    totals = totals_matrix(regions)
    staying = totals * np.eye(regions).ravel()
    return totals if regions > MAX_REGIONS_SPLIT else np.vstack([staying, totals - staying])


def exploring_loop(
    plant: Plant,
    gates: int,
    pairs: int,
    *,
    period: float,
    bound: float,
    limits: tuple[float, float],
    noise: float,
) -> Diagram:
    """The plant under random feedback, beside a twin under feedforward alone as its reference."""
    d = Diagram()
    d.add("u_s", Constant(np.zeros(gates)))
    d.add("nominal", Constant(np.zeros(pairs)))
    d.add("demand", MultiplicativeNoise(noise, period, lower=0.0))
    d.add("exploration", UniformNoise(np.full(gates, -bound), np.full(gates, bound), period))
    d.add("limits", LimitedSum(*limits))
    d.add("plant", plant)
    d.add("twin", plant)
    d.connect("u_s.y", "twin.u")
    d.connect("nominal.y", "twin.q")
    d.connect("nominal.y", "demand.u")
    d.connect("demand.y", "plant.q")
    d.connect("u_s.y", "limits.feedforward")
    d.connect("exploration.y", "limits.feedback")
    d.connect("limits.y", "plant.u")
    return d


def record_episodes(
    plant: Block | Diagram,
    n_d: ArrayLike,
    u_s: ArrayLike,
    q: ArrayLike,
    *,
    seed: int = 0,
    period: float = 60.0,
    bound: float = BOUND,
    limits: tuple[float, float] = (0.0, 1.0),
    noise: float = 0.0,
    episodes: int = EPISODES,
) -> list[adp.Episode]:
    """Short runs from scattered starts around operating points, given as rows of n_d, u_s and q.

    Each run shifts its operating point a little, so the data cover a family of references.

    Parameters
    ----------
    plant : Block or Diagram
        The model to run, such as an `MFDPlant`.
    n_d, u_s, q : array_like
        The accumulations, gates and demands, with a row for each operating point.
    seed : int
        For the starts, the exploration and the noise.
    period : float
        How long each gate value is held, in seconds.
    bound : float
        The exploration is uniform within ± this.
    limits : (float, float)
        The least and the most that a gate may open.
    noise : float
        The demand's relative standard deviation.
    episodes : int
        How many runs, each of six periods.
    """
    n_d, u_s, q = (np.array(rows, dtype=float, ndmin=2) for rows in (n_d, u_s, q))
    if not len(n_d) == len(u_s) == len(q):
        raise adp.LearningError("n_d, u_s and q need a row for each operating point.")
    random = np.random.default_rng(seed)
    rows = np.arange(episodes) * len(n_d) // episodes
    random.shuffle(rows)
    shifts = random.uniform(-1, 1, (3, episodes, n_d.shape[1]))
    reference = n_d[rows] * (1 + REFERENCE_SPREAD * shifts[0])
    spread = np.maximum(START_SPREAD * reference, MIN_SPREAD / math.isqrt(n_d.shape[1]))
    params = {
        f"twin.{start_parameter(plant)}": reference,
        f"plant.{start_parameter(plant)}": np.abs(reference + spread * shifts[1]),
        "nominal.value": q[rows] * (1 + REFERENCE_SPREAD * shifts[2]),
        "u_s.value": np.clip(u_s[rows], *limits),
    }
    loop = exploring_loop(
        plant, u_s.shape[1], q.shape[1], period=period, bound=bound, limits=limits, noise=noise
    )
    substeps = math.ceil(period / 30.0)
    return adp.collect(
        loop,
        EPISODE_PERIODS * period,
        period / substeps,
        every=substeps,
        state="plant.n",
        input="limits.applied",
        reference="twin.n",
        params=params,
        seed=seed,
    )
