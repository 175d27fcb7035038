"""Learns to hold one region at a set point, from a simulator's own runs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any

import numpy as np

from loopwright.blocks import adp, checks
from loopwright.blocks.adp.learning import Method
from loopwright.compose import DiagramError, Input, Random, Result, Signal
from loopwright.compose.support.arrays import Array
from loopwright.systems.traffic.controllers.design import gate_options
from loopwright.systems.traffic.controllers.gating import GateController
from loopwright.systems.traffic.plants.network import regional
from loopwright.systems.traffic.scenario import Scenario

# As a share of the set point: the error that costs as much as a unit of gate.
ERROR_SCALE = 1 / 3
# The shares of the set point that are learned from. Above them the region is in gridlock.
LEARNED_RANGE = (0.5, 1.4)
# Under less than this share of the peak demand, the dynamics are too different to learn from.
PEAK_SHARE = 0.9
# Per second. Vehicle-level data say little about what an action does more than minutes later.
DISCOUNT = 0.003


class _InwardGates(GateController):
    """Gives one value to all gates into `region`, and leaves the others at their upper limit."""

    _: KW_ONLY
    region: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count(self, "region", most=self.network.size)

    def _gates(self, inward: Signal) -> Signal:
        high = self.limits[1]
        return np.array([inward if to == self.region - 1 else high for _, to in self.network.gates])


class _RandomGates(_InwardGates):
    narrowest: float
    widest: float
    fill_to: float

    def declare(self) -> dict[str, Any]:
        return super().declare() | {"draw": Random(uniform=True)}

    def output(self, n: Signal, draw: Signal) -> Signal:
        drawn = self.narrowest + (self.widest - self.narrowest) * draw
        filling = regional(n)[self.region - 1] < self.fill_to
        return self._gates(np.where(filling, self.limits[1], drawn))


class LearnedGating(_InwardGates):
    """Learned feedback on the gates into `region`, with the policy μ from `learn_gating`.

        u = u_s + μ(e)
        e = n_region - set_point + period (q_region - load)

    The last term feeds a change of the region's own demand forward, as the vehicles that it will
    add by the next decision. u_s is the middle of the `limits`. The other gates stay at the upper
    limit.

    Parameters
    ----------
    policy : Policy
        μ, from `learn_gating`.
    set_point : float
        In vehicles.
    load : float
        The demand from inside the region that μ was learned under, in veh/s.
    network, period, limits
        The regions and their gates, the time between decisions, and the gates' range.
    region : int
        The protected region, counted from 1.
    """

    policy: adp.Policy
    set_point: float
    load: float

    def declare(self) -> dict[str, Any]:
        return super().declare() | {"q": Input(self.network.size**2, unit="veh/s")}

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.kind(self, "policy", adp.Policy, "a Policy, from learn_gating")
        checks.scalars(self, "set_point", "load")
        if (self.policy.states, self.policy.inputs, self.policy.references) != (1, 1, 0):
            raise DiagramError("this policy was learned for another loop. Use learn_gating.")

    def output(self, n: Signal, q: Signal) -> Signal:
        present, demand = regional(n)[self.region - 1], regional(q)[self.region - 1]
        error = present - self.set_point + self.period * (demand - self.load)
        low, high = self.limits
        return self._gates(np.clip((low + high) / 2 + self.policy(error)[0], low, high))


def explore(
    scenario: Scenario,
    seeds: Sequence[int],
    *,
    region: int = 2,
    t_end: float | None = None,
    widest: float = 0.7,
    progress: Callable[[float], object] | None = None,
    narrowest: float | None = None,
    fill_to: float = 0.0,
) -> list[Result]:
    """A run for each seed, with the gates into `region` drawn anew each period.

    Parameters
    ----------
    scenario : Scenario
        The city to run.
    seeds : sequence of int
        One for each run.
    region : int
        The protected region, counted from 1. Gates into other regions stay open.
    t_end : float, optional
        Ends the runs early.
    widest, narrowest : float
        The range of the uniform draws, cut to the scenario's limits. `narrowest` is the lower
        limit by default. With both at 1 the gates are fully open.
    progress : callable, optional
        Called with the share of the runs that is done.
    fill_to : float
        The gates are fully open while the region holds fewer vehicles than this. Set it near
        the critical accumulation to reach the congested branch, which narrow gates may never do.
    """
    low, high = scenario.limits
    narrowest = low if narrowest is None else narrowest
    if not narrowest <= widest:
        raise DiagramError(f"widest is {widest:g}, under the narrowest gate of {narrowest:g}.")
    if not fill_to >= 0:
        raise DiagramError(f"fill_to must be a number of vehicles, not {fill_to!r}.")
    narrowest, widest = np.clip([narrowest, widest], low, high).tolist()
    gates = _RandomGates(
        narrowest=narrowest, widest=widest, fill_to=fill_to, region=region, **gate_options(scenario)
    )
    shortened = scenario if t_end is None else replace(scenario, t_end=t_end)
    runs = []
    for seed in seeds:
        runs.append(shortened.run(gates, seed=seed))
        if progress is not None:
            progress(len(runs) / len(seeds))
    return runs


def learn_gating(
    scenario: Scenario,
    runs: Iterable[Result],
    set_point: float,
    *,
    region: int = 2,
    discount: float = DISCOUNT,
    method: Method = "auto",
) -> LearnedGating:
    """Learn from `runs`, as `explore` records them, to hold `region` at `set_point` vehicles.

    Only the intervals under peak demand and before any gridlock count. Where the scenario states
    no demand, as for a city with its own route files, all demand counts as peak.

    Parameters
    ----------
    scenario : Scenario
        The city that made the runs.
    runs : iterable of Result
        Runs in which the gates into `region` vary at random, alone or on top of feedback.
    set_point : float
        In vehicles.
    region : int
        The protected region, counted from 1.
    discount : float
        Per second. If the default fails and another passes the check, that one is taken, and
        the policy's report gives it.
    method : {"auto", "direct", "model"}
        As in `adp.learn`.
    """
    entered = [to + 1 for _, to in scenario.network.gates]
    if region not in entered:
        raise DiagramError(
            f"no gate leads into region {region}. Choose from {sorted(set(entered))}."
        )
    low, high = scenario.limits
    gate = entered.index(region)
    episodes = [
        (t, n - set_point, u - (low + high) / 2)
        for run in runs
        for t, n, u in _stretches(run, region, gate, set_point)
    ]
    if not episodes:
        raise adp.LearningError(
            f"region {region} is never near {set_point:g} vehicles under peak demand in these "
            "runs. Choose a set point that it reaches, or record longer runs."
        )
    learn = partial(
        adp.learn,
        episodes,
        q=lambda error: (error[..., 0] / (ERROR_SCALE * set_point)) ** 2,
        R=1.0,
        critic=adp.Polynomial(2),
        actor=adp.Polynomial(1),
        bound=(high - low) / 2,
        method=method,
        # No model gives the gate value that balances the region, so the policy learns that too.
        anchored=False,
    )
    try:
        policy = learn(discount=discount)
    except adp.LearningError as refusal:
        if refusal.discount is None or discount != DISCOUNT:
            raise
        policy = learn(discount=refusal.discount)
    return gating_for(scenario, policy, set_point, region=region)


def gating_for(
    scenario: Scenario, policy: adp.Policy, set_point: float, *, region: int = 2
) -> LearnedGating:
    """The controller around a policy that was learned under this scenario's peak demand."""
    demand = scenario.nominal_demand()
    peak = demand[demand.sum(axis=1).argmax()].reshape(scenario.network.size, -1)
    load = peak[region - 1].sum()
    return LearnedGating(policy, set_point, load, region=region, **gate_options(scenario))


def _stretches(
    run: Result, region: int, gate: int, set_point: float
) -> Iterator[tuple[Array, ...]]:
    n, u = run["plant.total"][:, region - 1], run["controller.u"][:, gate]
    demand = run["demand.y"].sum(axis=1)
    lowest, highest = (share * set_point for share in LEARNED_RANGE)
    usable = (n >= lowest) & (np.maximum.accumulate(n) <= highest)
    usable = (usable & (demand >= PEAK_SHARE * demand.max()))[:-1]
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2)
    for first, last in edges:
        yield run.t[first : last + 1], n[first : last + 1], u[first : last + 1]
