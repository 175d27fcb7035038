"""`to_gym`. It is apart from the environment, so that Gymnasium is imported only on a call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from loopwright.compose.errors import import_extra

if TYPE_CHECKING:
    from loopwright.compose.diagram import Diagram
    from loopwright.compose.interchange.environment import Environment


def to_gym(
    diagram: Diagram,
    t_end: float,
    dt: float,
    *,
    observation: str | Sequence[str],
    reward: str | None = None,
    score: str | None = None,
    terminated: str | None = None,
    period: float | None = None,
    limits: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    params: Mapping[str, Any] | None = None,
    ranges: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    record: Sequence[str] = (),
    solver: str = "rk4",
    engine: str = "auto",
) -> Environment:
    """A Gymnasium environment whose action is the diagram's exposed inputs. Needs the extra `gym`.

    Parameters
    ----------
    diagram : Diagram
        The action joins those of its exposed inputs that `params` and `ranges` do not fix.
    t_end, dt : float
        Where an episode is cut, and the engine's step.
    observation : str or sequence of str
        The signals that are joined into the observation.
    reward, score : str, optional
        Give one: a signal that is read after each step, or a total whose rise is the reward.
    terminated : str, optional
        The episode ends when this signal is positive.
    period : float, optional
        How long each action is held. By default `dt`.
    limits : dict, optional
        The (low, high) to which each input is clipped. By default its port's bounds.
    params : dict, optional
        As for `simulate`. `reset` takes more, as `options={"params": ...}`.
    ranges : dict, optional
        The (low, high) from which `reset` draws each of these parameters.
    record : sequence of str
        More signals to keep for the episode's result.
    solver, engine : str
        As for `simulate`.

    Examples
    --------
    >>> from loopwright.blocks import Integrator
    >>> from loopwright.compose import Diagram
    >>> d = Diagram()
    >>> d.expose_input("push", d.add("x", Integrator()).u)
    >>> env = to_gym(d, 4.0, 1.0, observation="x.y", score="x.y", limits={"push": (-1, 1)})
    >>> _ = env.reset(seed=0)
    >>> round(env.step([0.5])[1], 9)
    0.5
    """
    import_extra("gymnasium", "gym")
    from loopwright.compose.interchange.environment import Environment

    return Environment(
        diagram,
        t_end,
        dt,
        observation=observation,
        reward=reward,
        score=score,
        terminated=terminated,
        period=period,
        limits=limits,
        params=params,
        ranges=ranges,
        record=record,
        solver=solver,
        engine=engine,
    )
