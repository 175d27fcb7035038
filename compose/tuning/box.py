"""The parameters that a search may change, as one vector with its limits."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopwright.compose.core.parameters import field_path
from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError, Kind, Message
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.support.arrays import Array

# A search stays this share of a range away from a limit of 0, where a block may drop a term.
INSET = 1e-9


class Box:
    """Named ranges, joined, without the elements whose low is their high.

    `start` holds the diagram's own values, and `fields` the names that `Diagram.with_params` can
    set: the others are initial states and exposed inputs.
    """

    def __init__(self, diagram: Diagram, ranges: Any, argument: str = "params") -> None:
        if isinstance(ranges, list | tuple) and all(isinstance(name, str) for name in ranges):
            ranges = dict.fromkeys(ranges)
        if not isinstance(ranges, Mapping) or not all(isinstance(name, str) for name in ranges):
            raise DiagramError(
                f'{argument} must be a dictionary by name, such as {{"pid.kp": (0, 20)}}.'
            )
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.fields: list[str] = []
        columns = [np.empty((3, 0))]
        for name, given in ranges.items():
            value, is_field = current_value(diagram, name)
            limits = _limits(argument, name, given, np.shape(value))
            columns.append(np.reshape(np.broadcast_arrays(value, *limits), (3, -1)))
            self.shapes[name] = limits[0].shape
            self.fields += [name] * is_field
        every = np.hstack(columns)
        self._fixed, self._free = every[1], every[1] < every[2]
        self.start, self.low, self.high = every[:, self._free]
        self.size = self.start.size
        self.bounded = np.isfinite(self.high - self.low)
        self.width = self.high - self.low

    def named(self, points: Array) -> dict[str, Any]:
        """A point, or a row of points for each member, by name."""
        found, first, free = {}, 0, points
        points = np.tile(self._fixed, (*free.shape[:-1], 1))
        points[..., self._free] = free
        for name, shape in self.shapes.items():
            last = first + math.prod(shape)
            values = points[..., first:last].reshape(points.shape[:-1] + shape)
            found[name], first = values.copy() if values.ndim else float(values), last
        return found

    def joined(self, named: Mapping[str, Any], members: tuple[int, ...] = ()) -> Array:
        """The inverse of `named`."""
        columns = [np.reshape(named[name], (*members, -1)) for name in self.shapes]
        return np.concatenate([np.empty((*members, 0)), *columns], axis=-1)[..., self._free]

    def labels(self) -> list[str]:
        """A name for each element."""
        every = [
            name + (f"[{', '.join(map(str, index))}]" if index else "")
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]
        return list(itertools.compress(every, self._free))

    def applied(self, diagram: Diagram, point: Array) -> Diagram:
        """The diagram with those of these values that are fields of its blocks."""
        values = self.named(point)
        return diagram.with_params({name: values[name] for name in self.fields})

    def typical(self, diagram: Diagram) -> Diagram:
        """The diagram at a point inside the box, so that the candidates share its compilation."""
        try:
            return self.applied(diagram, self.at(np.full(self.size, 0.4)))
        except DiagramError:
            return diagram

    def inside(self, points: Array) -> Array:
        inset = INSET * np.where(self.bounded, self.width, 1.0)
        low, high = self.low + inset * (self.low == 0), self.high - inset * (self.high == 0)
        return np.clip(points, low, high)

    def scale(self, point: Array) -> Array:
        """The size of a large change in each element."""
        usual = np.where(self.start == 0, 1.0, abs(self.start) / 50)
        least = np.where(self.bounded, self.width / 50, usual)
        least = np.where(self.low > 0, 0.0, least)
        return np.minimum(np.maximum(abs(point), least), self.width)

    def at(self, shares: Array) -> Array:
        """The points at these shares of each range. An open range is taken near the start."""
        start = np.clip(self.start, self.low, self.high)
        reach = 2 * self.scale(start)
        low = np.where(self.bounded, self.low, np.maximum(start - reach, self.low))
        high = np.where(self.bounded, self.high, np.minimum(start + reach, self.high))
        return low + shares * (high - low)

    def sample(self, count: int, random: np.random.Generator) -> Array:
        """Points that cover the box evenly."""
        return self.at(self._shares(count, random))

    def explore(self, count: int, random: np.random.Generator) -> Array:
        """Points of which half cover the box evenly, and half its orders of magnitude."""
        shares = self._shares(count, random)
        points = self.at(shares)
        low, high = self.at(np.zeros(self.size)), self.at(np.ones(self.size))
        nearest = np.clip(0.0, low, high)
        offsets = points[::2] - nearest
        reach = np.where(offsets > 0, high - nearest, nearest - low) + np.finfo(float).tiny
        decades = np.where(nearest == 0, 1e3, 1 + reach / np.where(nearest, abs(nearest), 1.0))
        decades = np.maximum(decades, 1.001)
        shrunk = (decades ** (abs(offsets) / reach) - 1) / (decades - 1)
        points[::2] = nearest + np.sign(offsets) * reach * shrunk
        return self.inside(points)

    def _shares(self, count: int, random: np.random.Generator) -> Array:
        from scipy.stats import qmc

        if not 0 < self.size <= qmc.Sobol.MAXDIM:
            return random.random((count, self.size))
        with warnings.catch_warnings(action="ignore"):  # that count is no power of 2
            return qmc.Sobol(self.size, seed=random).random(count)


def current_value(diagram: Diagram, name: str) -> tuple[Any, bool]:
    """The value behind a name in `params`, and whether it is a block's field."""
    model, fields = model_of(diagram), diagram.parameters()
    for path, node in model.nodes.items():
        if name.startswith(f"{path}."):
            keys = field_path(node.block, name.removeprefix(f"{path}.").split("."))
            if (full := ".".join([path, *keys])) in fields:
                return fields[full], True
    try:
        config = RunConfig(model, {name: 1.0})
    except DiagramError as error:
        if Message.of(error).kind is Kind.BAD_PARAMETER:
            raise
        raise _no_number(name, str(error)) from None
    if not config.values:
        raise _no_number(name, "Periods, counts and fields that are None are compiled in.")
    target = next(iter(config.values))
    path = target.rpartition(".")[0]
    initial = config.cache.layout.equations.initial_of(path, model.blocks[path]).get(target, 0.0)
    return initial + np.zeros(model.types[target].shape), False


def _no_number(name: str, cause: str) -> DiagramError:
    return DiagramError(
        f"{name} is not a number that can vary. {cause} `diagram.parameters()` lists those that "
        "can; give an optional field a value first."
    )


def _limits(argument: str, name: str, given: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    try:
        sides = zip((None, None) if given is None else given, (-np.inf, np.inf), strict=True)
        low, high = (np.full(shape, far if x is None else x, dtype=float) for x, far in sides)
    except (TypeError, ValueError):
        each = f", each one number or of the shape {shape}" if shape else ""
        raise DiagramError(
            f"{argument}: {name} needs a range (low, high){each}, not {repr(given)[:60]}."
        ) from None
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise DiagramError(f"{argument}: the range of {name} must have low <= high.")
    return low, high
