"""A diagram as a Gymnasium environment."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, SimulationError, by_name, suggest
from loopwright.compose.model.flat import Model
from loopwright.compose.results.result import Result
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.simulation.single import Simulation
from loopwright.compose.support.arrays import Array
from loopwright.compose.verify.cases.ranges import parameter_range


class Environment(gymnasium.Env[Array, Any]):
    """What `to_gym` gives, which describes the arguments."""

    def __init__(
        self,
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
    ) -> None:
        self._diagram, self._span = diagram.copy(), (t_end, dt)
        self._options: dict[str, Any] = {"solver": solver, "engine": engine, "record": record}
        self._params = by_name("params", params, '{"k.gain": 3.0}')
        self._ranges = {
            name: parameter_range(self._diagram, name, edges)
            for name, edges in by_name("ranges", ranges, '{"plant.x0": (-1, 1)}').items()
        }
        limits = by_name("limits", limits, '{"u": (-1, 1)}')
        self._observed = [observation] if isinstance(observation, str) else list(observation)
        self._terminated, self._cumulative = terminated, score is not None
        self._run: Simulation | None = None
        self._steps_left = 0
        self._score = 0.0

        clock = Clock(t_end, dt, {"the agent": dt if period is None else period})
        self._steps_per_action = clock.periods["the agent"]
        self._length, rest = divmod(clock.steps, self._steps_per_action)
        if rest or not self._length:
            raise DiagramError(f"t_end ({t_end:g}) must be a whole number of periods, 1 or more.")
        if (reward is None) == (score is None):
            raise DiagramError("name one signal: reward= for each step, or score= for a total.")
        self._reward_signal = str(score or reward)
        model = model_of(self._diagram)
        for name in filter(None, (self._reward_signal, terminated)):
            if _size(model, name) != 1:
                raise DiagramError(f"{name} must be one value. Reduce it with a Function block.")
        if not self._observed:
            raise DiagramError("name at least one signal in observation=.")

        fixed = self._params | self._ranges
        self._shapes = {
            name: model.types[targets[0]].shape
            for name, targets in model.diagram.inputs.items()
            if name not in fixed
        }
        self._low, self._high = _action_limits(model, self._shapes, limits)
        self.action_space = gymnasium.spaces.Box(
            self._low.astype(np.float32), self._high.astype(np.float32)
        )
        # Declared bounds are not enforced, so the space cannot promise them.
        size = sum(_size(model, name) for name in self._observed)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (size,), np.float64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        for name in (key for key in options or () if "." in key):
            raise DiagramError(f"give a parameter as options={{'params': {{{name!r}: ...}}}}.")
        self.close()
        drawn = {name: self.np_random.uniform(*edges) for name, edges in self._ranges.items()}
        idle = self._inputs(np.zeros(self._low.size))
        self._run = run = Simulation(
            self._diagram,
            *self._span,
            seed=int(self.np_random.integers(2**63)),
            params=idle | self._params | drawn | (options or {}).get("params", {}),
            **self._options,
        )
        self._steps_left = self._length
        self._score = run.read(self._reward_signal).item() if self._cumulative else 0.0
        return self._observe(run), {"t": run.t}

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        run = self._run
        if run is None or not self._steps_left:
            raise SimulationError("no episode is running. Call reset().")
        run.set(self._inputs(action))
        run.advance(self._steps_per_action)
        value = run.read(self._reward_signal).item()
        reward, self._score = value - self._score, value if self._cumulative else 0.0
        terminated = self._terminated is not None and run.read(self._terminated).item() > 0
        truncated = self._steps_left == 1
        self._steps_left = 0 if terminated else self._steps_left - 1
        return self._observe(run), reward, terminated, truncated, {"t": run.t}

    def result(self) -> Result:
        """The signals in `record`, for the latest episode."""
        if self._run is None:
            raise SimulationError("no episode has run. Call reset().")
        return self._run.result()

    def close(self) -> None:
        self._steps_left = 0
        if self._run is not None:
            self._run.close()

    def _observe(self, run: Simulation) -> Array:
        return np.concatenate([np.ravel(run.read(name)) for name in self._observed])

    def _inputs(self, action: ArrayLike) -> dict[str, Array]:
        values = np.asarray(action, dtype=float).ravel()
        if values.size != self._low.size or not np.isfinite(values).all():
            raise DiagramError(f"an action is {self._low.size} finite numbers, not {action!r}.")
        edges = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        parts = np.split(np.clip(values, self._low, self._high), edges[:-1])
        return {
            name: part.reshape(shape)
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }


def _size(model: Model, signal: str) -> int:
    return math.prod(model.types[model.source(signal)].shape)


def _action_limits(
    model: Model,
    shapes: Mapping[str, tuple[int, ...]],
    limits: Mapping[str, tuple[ArrayLike, ArrayLike]],
) -> tuple[Array, Array]:
    if not shapes:
        raise DiagramError('the diagram has no open input. Call expose_input("u", "plant.u").')
    for name in limits.keys() - shapes.keys():
        raise DiagramError(f"limits: {name!r} is not an action. {suggest(name, shapes)}")
    lows, highs = [], []
    for name, shape in shapes.items():
        declared = [model.types[target].bounds for target in model.diagram.inputs[name]]
        low, high = np.full(shape, -np.inf), np.full(shape, np.inf)
        try:
            for lower, upper in [limits[name]] if name in limits else filter(None, declared):
                low = np.maximum(low, np.broadcast_to(lower, shape))
                high = np.minimum(high, np.broadcast_to(upper, shape))
            if not np.all(low <= high):
                raise ValueError("low is above high")
        except (ValueError, TypeError) as error:
            raise DiagramError(
                f"limits: {name} takes (low, high) for the shape {shape}: {error}."
            ) from error
        lows.append(np.ravel(low))
        highs.append(np.ravel(high))
    return np.concatenate(lows), np.concatenate(highs)
