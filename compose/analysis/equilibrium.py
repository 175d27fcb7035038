"""Finding the states and inputs at which a diagram rests."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from loopwright.compose.analysis.balance import Balance
from loopwright.compose.analysis.packing import as_names
from loopwright.compose.analysis.probe import Probe
from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import DiagramError, by_name, suggest
from loopwright.compose.model.effects import warn_of_calls
from loopwright.compose.model.equations import Values


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """Values of `states` and `inputs` at time `t`. `point["plant.y"]` is any signal there.

    `simulate(diagram, ..., params=point.states)` starts from it.

    Attributes
    ----------
    states : mapping
        Each state, and the history of each delay, by its name in `params`.
    inputs : mapping
        The inputs that `trim` chose.
    t : float
        The time at which sources were read.
    signals : mapping
        Every signal.
    """

    states: Mapping[str, Any]
    inputs: Mapping[str, Any]
    t: float
    signals: Mapping[str, Any] = field(repr=False)

    def __getitem__(self, name: str) -> Any:
        if name not in self.signals:
            raise DiagramError(f"there is no signal {name!r}. {suggest(name, self.signals)}")
        return self.signals[name]


def trim(
    diagram: Diagram,
    *,
    inputs: Mapping[str, Any] | None = None,
    outputs: Mapping[str, Any] | None = None,
    states: Mapping[str, Any] | None = None,
    drifting: str | Iterable[str] = (),
    t: float = 0.0,
    tolerance: float = 1e-8,
) -> OperatingPoint:
    """The point at which no state changes and each of `outputs` has its value.

    Parameters
    ----------
    diagram : Diagram
        The loop or the plant.
    inputs : mapping, optional
        The signals that may be chosen, with first guesses. They stay within their ports' bounds.
    outputs : mapping, optional
        The values that signals or states must have. A NaN leaves that element free.
    states : mapping, optional
        First guesses, by default the initial states.
    drifting : str or iterable of str
        States that need not rest.
    t : float
        The time at which sources are read.
    tolerance : float
        The largest rate or miss allowed. At the default or below, it is also taken relative to
        the terms that should cancel, so a slow plant with small values does not pass for at rest.

    Returns
    -------
    OperatingPoint

    Examples
    --------
    >>> from loopwright.blocks import ODE
    >>> d = Diagram()
    >>> tank = d.add("tank", ODE(lambda x, u: u - np.sqrt(x), 1.0))
    >>> d.expose_input("inflow", "tank.u")
    >>> point = trim(d, inputs={"inflow": 1.0}, outputs={"tank.y": 4.0})
    >>> round(float(point["inflow"]), 9)
    2.0
    """
    probe = Probe(diagram, "trim", at_rest=True)
    if not (isinstance(tolerance, Real) and tolerance >= 0):
        raise probe.refuse(f"tolerance must be a number, 0 or more, not {tolerance!r}.")
    probe.model.find_effects()
    warn_of_calls(probe.model.nodes.values(), "an analysis calls it on trial values")
    problem = Balance(
        probe,
        list(probe.model.nodes),
        t,
        by_name("inputs", inputs, '{"plant.u": 0.5}, with a first guess'),
        by_name("outputs", outputs, '{"plant.y": 1.0}'),
        by_name("states", states, '{"plant.x": 1.0}'),
        as_names(drifting),
    )
    for point in problem.solutions(tolerance):
        return _operating_point(problem, point)
    raise probe.refuse(
        f"{problem.failure} Check that the outputs can be reached, free more inputs=, give better "
        "guesses, or list a state that never rests in drifting=."
    )


def resting_values(probe: Probe, paths: list[str], t: float) -> Iterator[Values]:
    """The signals of these blocks at each resting point found, or else an error.

    A state that nothing reads need not rest, and a quantiser need only rest on average.
    """
    problem, found = Balance(probe, paths, t, {}, {}, {}, []), False
    for left_out in (None, "quantisers"):
        points = problem.solutions_with_drift()
        while True:
            with probe.without(left_out):
                point = next(points, None)
                if point is None:
                    break
                values, found = problem.values(point), True
            yield values
        if found:
            return
    raise probe.refuse(
        f"it has no resting point at t = {t:g} s that could be found: {problem.failure} "
        "Give a point as at=, from trim or as values by name."
    )


def _operating_point(problem: Balance, point: np.ndarray) -> OperatingPoint:
    probe, values = problem.probe, problem.values(point)
    found = problem.unknowns.unpack(point)
    states = {name: found[name] for name in problem.states}
    if probe.followers:
        states |= probe.apply("constrain", probe.followers, values | {"t": np.float64(0.0)})
    histories, start = probe.histories(problem.paths), problem.unknowns.unpack(problem.guess)
    for name in problem.delays:
        kept = states.setdefault(histories[name], found[name]) if name in histories else start[name]
        if np.shape(kept) != np.shape(found[name]) or not np.allclose(kept, found[name], 1e-9, 0):
            warnings.warn(
                f"a run from this point will not start at rest, since {name} has no history of "
                "its own to set. Give its Delayed the name of a field as `history`.",
                RuntimeWarning,
                stacklevel=3,
            )
    values |= states
    names = [*probe.model.types, *probe.model.aliases, *problem.inputs]
    return OperatingPoint(
        states,
        {name: found[name] for name in problem.inputs},
        problem.t,
        {name: probe.read(values, name) for name in names},
    )
