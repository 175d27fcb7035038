"""Recording episodes from a diagram."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from loopwright.blocks.adp.data.episodes import Episode
from loopwright.blocks.adp.data.logs import split_log
from loopwright.blocks.adp.errors import LearningError
from loopwright.compose import Diagram, simulate, simulate_batch


def collect(
    diagram: Diagram,
    t_end: float,
    dt: float,
    *,
    state: str,
    input: str,
    reference: str | None = None,
    params: Mapping[str, Any] | None = None,
    seed: int = 0,
    every: int = 1,
    breaks: Any = (),
) -> list[Episode]:
    """Run a diagram that explores, and give the named signals as episodes for `learn`.

    Runs are cut where the reference jumps, at the times in `breaks`, and where they fail.

    Parameters
    ----------
    diagram : Diagram
        The plant with its exploration.
    t_end, dt : float
        The length of each run, and the step.
    state, input : str
        The signals. `input` must stay constant from one recorded row to the next.
    reference : str, optional
        The reference's signal, for tracking.
    params : mapping, optional
        Each value has a row for each run, as in `simulate_batch`.
    seed : int
        Each run draws its own noise from it.
    every : int
        Record one step in this many.
    breaks : array_like
        Times at which something outside the records jumps.

    Examples
    --------
    >>> from loopwright.blocks import ODE, UniformNoise
    >>> d = Diagram()
    >>> plant = d.add("plant", ODE(lambda x, u: u - x, x0=1.0))
    >>> _ = d.connect(d.add("explore", UniformNoise(-1.0, 1.0, period=0.1)).y, plant.u)
    >>> [len(e.t) for e in collect(d, 1.0, 0.1, state="plant.y", input="explore.y")]
    [11]
    """
    names = [state, input] + ([] if reference is None else [reference])
    options: dict[str, Any] = {"record": names, "every": every}
    if params:
        runs = max(len(np.atleast_1d(values)) for values in params.values())
        seeds = np.random.SeedSequence(seed).generate_state(runs).tolist()
        batch = simulate_batch(diagram, t_end, dt, params=params, seed=seeds, **options)
        if 2 * len(batch.failures) > runs:
            raise LearningError(
                f"{len(batch.failures)} of {runs} runs failed, the first with: "
                f"{next(iter(batch.failures.values()))} Shorten the runs, or explore more gently."
            )
        # Joined end to end, the runs are one log whose time restarts with each.
        t = np.tile(batch.t, runs)
        signals = [batch[name].reshape(len(t), -1) for name in names]
    else:
        result = simulate(diagram, t_end, dt, seed=seed, **options)
        t, signals = result.t, [result[name].reshape(len(result.t), -1) for name in names]
    return split_log(t, *signals, breaks=breaks)
