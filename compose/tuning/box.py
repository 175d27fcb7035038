"""The parameters that a search may change, as one vector with its limits."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopwright.compose.diagram import Diagram, model_of
from loopwright.compose.errors import DiagramError
from loopwright.compose.model.flat import Model
from loopwright.compose.runtime.ranges import Ranges, limits_of
from loopwright.compose.runtime.targets import Parameter, parameter_of
from loopwright.compose.support.arrays import Array

# A search stays this share of a range away from a limit of 0, where a block may drop a term.
INSET = 1e-9


class SearchBox:
    """Named ranges, joined, without the elements whose low is their high.

    `start` holds the diagram's own values, and `fields` the names that `Diagram.with_params` can
    set: the others are initial states and exposed inputs. `full_names` maps each full name to the
    one that was given.
    """

    def __init__(self, diagram: Diagram, ranges: Any, argument: str = "params") -> None:
        if isinstance(ranges, list | tuple) and all(isinstance(name, str) for name in ranges):
            ranges = dict.fromkeys(ranges)
        if not isinstance(ranges, Mapping) or not all(isinstance(name, str) for name in ranges):
            raise DiagramError(
                f'{argument} must be a dictionary by name, such as {{"pid.kp": (0, 20)}}.'
            )
        model = model_of(diagram)
        found = {name: _tunable(model, name) for name in ranges}
        self.fields = [name for name, parameter in found.items() if parameter.is_field]
        self.full_names = {parameter.name: name for name, parameter in found.items()}
        for name, parameter in found.items():
            if (other := self.full_names[parameter.name]) != name:
                raise DiagramError(f"{argument}: {name} and {other} are one value. Keep one.")
        self._all = every = Ranges(
            {
                name: limits_of(f"{argument}: {name}", given, found[name].kind.shape)
                for name, given in ranges.items()
            }
        )
        self.shapes, self._free = every.shapes, every.low < every.high
        self.low, self.high = every.low[self._free], every.high[self._free]
        self.start = self.joined({name: parameter.value for name, parameter in found.items()})
        self.size, self.width = self.start.size, self.high - self.low
        self.bounded = np.isfinite(self.width)

    def named(self, points: Array) -> dict[str, Any]:
        """A point, or a row of points for each member, by name and with the fixed elements."""
        whole = np.tile(self._all.low, (*points.shape[:-1], 1))
        whole[..., self._free] = points
        return {
            name: x.copy() if x.ndim else float(x) for name, x in self._all.named(whole).items()
        }

    def joined(self, named: Mapping[str, Any], members: tuple[int, ...] = ()) -> Array:
        """The inverse of `named`."""
        return self._all.joined(named, members)[..., self._free]

    def labels(self) -> list[str]:
        """A name for each element."""
        return list(itertools.compress(self._all.labels(), self._free))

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
    parameter = _tunable(model_of(diagram), name)
    return parameter.value, parameter.is_field


def _tunable(model: Model, name: str) -> Parameter:
    parameter = parameter_of(model, name)
    if not parameter.tunable:
        raise DiagramError(
            f"{name} is not a number that can vary. Periods, counts and fields that are None are "
            "compiled in. `diagram.parameters()` lists those that can; give an optional field a "
            "value first."
        )
    return parameter
