"""Steady states of an MFD plant, and a schedule of them as a reference."""

from __future__ import annotations

import functools
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.blocks import checks
from loopwright.compose import Block, DiagramError, Output, Signal
from loopwright.compose.support.arrays import Array
from loopwright.compose.tracing.numpy.indexing import rows_at
from loopwright.systems.traffic.plants.accumulation import THROTTLE_BAND, MFDPlant
from loopwright.systems.traffic.plants.dynamics import OwnAccumulations, accumulations_of
from loopwright.systems.traffic.plants.network import gate_limits, regional

# The largest rate, as a share of its region's capacity, that a search takes for zero.
AT_REST = 1e-7


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The accumulations `n` and gates `u` at which nothing changes.

    Parameters
    ----------
    n : array
        By region and then destination.
    u : array
        In the order of the network's gates.
    """

    n: Array
    u: Array


def equilibrium(
    plant: MFDPlant,
    set_point: ArrayLike,
    demand: ArrayLike,
    *,
    limits: tuple[float, float] = (0, 1),
) -> Equilibrium:
    """The steady state with these regional totals. All gates out of a region are equally open.

    Parameters
    ----------
    plant : MFDPlant
        The city. For a subclass with its own `derivative`, the state is found by a search.
    set_point : array_like
        The vehicles in each region, or one number for all.
    demand : array_like
        In veh/s, by origin and then destination, or one number for all.
    limits : (float, float)
        The least and the most that a gate may open.

    Raises
    ------
    DiagramError
        With the reason, if there is no such state.

    Examples
    --------
    >>> from loopwright.systems.traffic import CubicMFD
    >>> point = equilibrium(MFDPlant([CubicMFD()] * 2, [0] * 4), 3000, 1.6)
    >>> point.n.round().tolist(), point.u.round(3).tolist()
    ([1539.0, 1461.0, 1461.0, 1539.0], [0.527, 0.527])
    """
    if not isinstance(plant, MFDPlant):
        raise DiagramError(
            f"an equilibrium needs an MFDPlant, not {type(plant).__name__}. Of a scenario, give "
            "`scenario.nominal`."
        )
    size, limits = len(plant.mfds), gate_limits(limits)
    try:
        totals = np.broadcast_to(np.asarray(set_point, dtype=float), size)
        q = np.broadcast_to(np.ravel(demand).astype(float), size * size).reshape(size, size)
    except (ValueError, TypeError):
        raise DiagramError(f"give {size} set points and {size * size} demands.") from None
    if not (q >= 0).all():
        raise DiagramError("a demand must not be negative.")
    for i, jam in enumerate(plant.jams):
        if not 0 < totals[i] <= (1 - THROTTLE_BAND) * jam:
            raise _infeasible(totals, i, f"it must lie between 0 and 90% of jam, {0.9 * jam:g}")
    model = accumulations_of(plant, steady=True)
    if isinstance(model, OwnAccumulations):
        return _by_search(model, totals, q, limits)
    return _in_closed_form(plant, totals, q, limits)


def _infeasible(totals: Array, region: int, reason: str) -> DiagramError:
    return DiagramError(
        f"the set point {totals[region]:g} of region {region + 1} is infeasible: {reason}."
    )


def _in_closed_form(
    plant: MFDPlant, totals: Array, q: Array, limits: tuple[float, float]
) -> Equilibrium:
    """The steady state of `MFDPlant`'s equations. `q` is by origin and destination."""
    size, net, refuse = len(totals), plant.network, functools.partial(_infeasible, totals)
    # At rest, the flow out of each (region, destination) is fixed by the demand and the routes.
    onward = np.zeros((size, size, size))
    for (i, h), routes in zip(net.gates, net.routes, strict=True):
        for j, share in routes:
            onward[j, h, i] = share
    flows = np.column_stack(
        [np.linalg.solve(np.eye(size) - onward[j], q[:, j]) for j in range(size)]
    )
    n, opening = np.zeros((size, size)), np.zeros(size)
    for i, mfd in enumerate(plant.mfds):
        outflow, leaving = float(mfd(totals[i])), flows[i].sum() - flows[i, i]
        if flows[i].sum() > outflow and flows[i].sum() > mfd.capacity * (1 + 1e-9):
            raise refuse(
                i,
                f"the demand needs an outflow of {flows[i].sum():.4g} veh/s, and the region's "
                f"capacity is {mfd.capacity:.4g}. No set point can hold that demand",
            )
        if flows[i].sum() > outflow * (1 + 1e-12):
            raise refuse(
                i,
                f"its outflow there is {outflow:.4g} veh/s, and the demand needs "
                f"{flows[i].sum():.4g}. Move it toward the critical {mfd.critical:.0f}",
            )
        if not leaving:
            raise refuse(i, "no vehicle leaves it, so its gates cannot hold a set point")
        opening[i] = leaving / (outflow - flows[i, i])
        if not limits[0] - 1e-9 <= opening[i] <= limits[1] + 1e-9:
            raise refuse(i, f"its gates would need {opening[i]:.3g}, outside {limits}")
        n[i] = flows[i] / opening[i] * totals[i] / outflow
        n[i, i] *= opening[i]
    u = np.array([opening[i] for i, _ in net.gates])
    for gate, (i, h) in enumerate(net.gates if net.capacity else ()):
        crossing = onward[:, h, i] @ flows[i]
        if crossing > net.capacity[gate] * limits[1]:
            raise refuse(i, f"{crossing:.3g} veh/s must cross to region {h + 1}, over the capacity")
        u[gate] = max(u[gate], crossing / net.capacity[gate])
    return Equilibrium(n.ravel(), u)


def _by_search(
    model: OwnAccumulations, totals: Array, q: Array, limits: tuple[float, float]
) -> Equilibrium:
    """The steady state of a subclass's equations, by bounded least squares on its rates.

    The unknowns are each accumulation's share of its region's total, and the openings.
    """
    from scipy.optimize import least_squares

    plant, size, (low, high) = model.plant, len(totals), limits
    origins = np.array(plant.network.gates)[:, 0]
    # A border's capacity may need its gate wider than the others out of that region.
    opening_of = np.arange(len(origins)) if plant.network.capacity else origins
    capacities = np.repeat([mfd.capacity for mfd in plant.mfds], size)

    def point(unknowns: Array) -> Equilibrium:
        shares, openings = np.split(unknowns, [size**2])
        return Equilibrium(shares * totals.repeat(size), low + (high - low) * openings[opening_of])

    def residuals(unknowns: Array) -> Array:
        at = point(unknowns)
        rates = model.rates(at.n, at.u, q.ravel().copy(), 0.0)
        unrest = (rates[state] / capacities for state in ("x", "waiting"))
        return np.concatenate([*unrest, regional(at.n) / totals - 1])

    start = np.append(np.full(size**2, 1 / size), np.full(opening_of.max() + 1, 0.5))
    found = least_squares(residuals, start, bounds=(0.0, 1.0), xtol=1e-14, ftol=1e-14, gtol=1e-14)
    if (unrest := np.abs(found.fun)).max() > AT_REST:
        region = int(unrest[: 2 * size**2].argmax()) % size**2 // size
        raise _infeasible(
            totals,
            region,
            f"no gates within {limits} were found that hold it under {type(plant).__name__}'s "
            "equations and this demand",
        )
    return point(found.x)


class SetPointSchedule(Block):
    """A reference that holds one set point after another, each under its own demand.

        (n_d, u_s) = equilibrium(plant, set_points[k], demands[k])   from times[k] on

    Parameters
    ----------
    plant : MFDPlant
        The model whose equilibria these are.
    times : array_like
        In seconds, rising from 0.
    set_points : array_like
        For each time, the vehicles in each region.
    demands : array_like
        For each time, the demand in veh/s.
    limits : (float, float)
        The least and the most that a gate may open.
    """

    plant: MFDPlant
    times: Any
    set_points: Any
    demands: Any
    _: KW_ONLY
    limits: Any = (0.0, 1.0)
    states: Array = field(init=False, repr=False)
    gates: Array = field(init=False, repr=False)

    def __post_init__(self) -> None:
        times = np.atleast_1d(checks.as_floats(self.times))
        if times.ndim > 1 or not times.size or times[0] != 0 or not (np.diff(times) > 0).all():
            raise DiagramError("the times of a schedule must start at 0 and rise.")
        rows = (self.set_points, self.demands)
        if any(not isinstance(row, tuple | np.ndarray) or len(row) != len(times) for row in rows):
            raise DiagramError("a schedule needs a set point and a demand for each of its times.")
        points = []
        for time, target, demand in zip(times, self.set_points, self.demands, strict=True):
            try:
                points.append(equilibrium(self.plant, target, demand, limits=self.limits))
            except DiagramError as error:
                raise DiagramError(f"from t = {time:g} s, {error}") from None
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "states", np.array([point.n for point in points]))
        object.__setattr__(self, "gates", np.array([point.u for point in points]))

    def declare(self) -> dict[str, Any]:
        net = self.plant.network
        return {
            "n_d": Output(net.size**2, unit="veh", labels=net.pair_labels("n")),
            "u_s": Output(len(net.gates), labels=net.gate_labels()),
        }

    def output(self, t_mid: Signal) -> Signal:
        phase = np.searchsorted(self.times, t_mid, "right") - 1
        return rows_at(self.states, phase), rows_at(self.gates, phase)

    def jumps(self, t_end: float) -> Array:
        return self.times

    def caption(self) -> list[str]:
        return [type(self).__name__, "command generator", "and feedforward"]
