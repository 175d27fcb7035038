"""The gradient of a cost with respect to the parameters of a run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import DiagramError, SimulationError, by_name
from loopwright.compose.simulation.gradient.adjoint import run_adjoint
from loopwright.compose.simulation.single import simulate
from loopwright.compose.tuning.cost import with_cost


def gradient(
    diagram: Diagram,
    cost: str,
    wrt: Sequence[str],
    *,
    t_end: float,
    dt: float,
    params: Mapping[str, Any] | None = None,
    seed: int = 0,
    solver: str = "rk4",
) -> tuple[float, dict[str, Any]]:
    """A cost, and its gradient by reverse mode: exact for the discrete run, at a few runs' work.

    Parameters
    ----------
    diagram : Diagram
        The loop.
    cost : str
        A number in the specification language, read at the last row, such as
        ``"integral(sum(e.y * e.y))"``.
    wrt : list of str
        Parameters, initial states and exposed inputs, named as in `params`.
    t_end, dt : float
        The length of the run, and its step.
    params : dict, optional
        Values that replace the diagram's own, as in `simulate`.
    seed : int
        The seed of the noise, which is held fixed.
    solver : str
        As in `simulate`.

    Returns
    -------
    value : float
        The cost.
    gradient : dict
        For each name in `wrt`, a number or an array of that parameter's shape.

    Raises
    ------
    NotDifferentiable
        If a block is called back in Python, or by construction gives a derivative of 0 or none.

    Examples
    --------
    >>> from loopwright.blocks import Constant, Integrator
    >>> d = Diagram()
    >>> d.connect(d.add("speed", Constant(2.0)).y, d.add("distance", Integrator()).u)
    >>> value, by = gradient(d, "distance.y * distance.y", ["speed.value"], t_end=3, dt=0.5)
    >>> round(value, 9), round(by["speed.value"], 9)
    (36.0, 36.0)
    """
    names = [wrt] if isinstance(wrt, str) else list(wrt) if np.iterable(wrt) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise DiagramError(f'wrt must list names, such as ["pid.kp"], not {wrt!r}.')
    params = by_name("params", params, '{"k.gain": 3.0}')
    costed, signal = with_cost(diagram, cost, t_end, dt)
    settings: dict[str, Any] = {"t_end": t_end, "dt": dt, "solver": solver}
    values, derivatives = run_adjoint(
        costed, signal, names, seeds=[seed], shared=params, judged=True, **settings
    )
    if not np.isfinite(values[0]):
        # A plain run names the block and the time.
        simulate(costed, seed=seed, params=params, record=[signal], **settings)
        raise SimulationError(f"the cost {cost!r} is {values[0]}, so it has no gradient.")
    return float(values[0]), {
        name: each[0] if each[0].ndim else float(each[0]) for name, each in derivatives.items()
    }
