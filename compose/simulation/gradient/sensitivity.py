"""How the memory at the start of a run depends on a parameter, through its block's constructor."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.compose.errors import DiagramError, NotDifferentiable
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.tableaux import Vector

# The relative step that balances truncation against rounding in a central difference.
STEP = 6e-6


@dataclass(frozen=True)
class Sensitivity:
    """The slots `copies` hold the `elements` of a parameter, and `derived` follow by `jacobian`.

    If it `reshapes` the run, by its structure or the times of its jumps, none of that holds.
    """

    value: Vector
    reshapes: bool = False
    copies: Any = ()
    elements: Any = ()
    derived: Any = ()
    jacobian: Any = None

    def slots(self) -> list[int]:
        return [*self.copies, *self.derived]

    def slopes(self, by_slot: Vector) -> Vector:
        """The slopes by the parameter, from those by each slot."""
        total = np.zeros(self.value.size)
        if len(self.copies):
            total += np.bincount(self.elements, by_slot[self.copies], total.size)
        if len(self.derived):
            total += by_slot[self.derived] @ self.jacobian
        return total.reshape(self.value.shape)


def steps_for(value: Vector) -> Vector:
    size = np.abs(value)
    return STEP * np.where(size > 0, size, size.max(initial=0.0) or 1.0)


class Probe:
    """Builds a run's first memory again, with one name in `params` changed."""

    def __init__(self, config: RunConfig, clock: Clock, name: str) -> None:
        self._model, self._clock, self._name = config.model, clock, name
        self.path = config.owner_of(name)
        # Only what bears on the same block, which is all that a constructor can mix in.
        self._params = {n: v for n, v in config.params.items() if config.owner_of(n) == self.path}
        self._config = config

    def sensitivity(self) -> Sensitivity:
        base = self._image(self._params)
        assert base is not None
        value = self._value(base)
        # Steps that all differ, so that an element can be known by its new value.
        steps = steps_for(value) * (1 + np.arange(value.size).reshape(value.shape) / value.size / 7)
        for moved in (value + steps, value - steps):
            try:
                image = self._at(moved)
                break
            except DiagramError:
                continue
        else:
            # Its elements may be bound to each other, as in a symmetric matrix.
            image, moved = base, value
        if image is None:
            return Sensitivity(value, reshapes=True)
        changed = np.flatnonzero((image != base) & np.isfinite(base))
        order = np.argsort(moved, axis=None)
        nearest = order[
            np.searchsorted(moved.ravel()[order], image[changed]).clip(max=value.size - 1)
        ]
        copied = (moved.ravel()[nearest] == image[changed]) & (
            value.ravel()[nearest] == base[changed]
        )
        if copied.all() and moved is not value:
            return Sensitivity(value, False, changed, nearest)
        columns = [self._column(value, base, index) for index in range(value.size)]
        if any(column is None for column in columns):
            return Sensitivity(value, reshapes=True)
        derived = np.setdiff1d(np.concatenate([slots for slots, _ in columns]), changed[copied])  # type: ignore[misc]
        jacobian = np.zeros((len(derived), value.size))
        for index, (slots, slopes) in enumerate(columns):  # type: ignore[misc]
            wanted = np.isin(slots, derived)
            jacobian[np.searchsorted(derived, slots[wanted]), index] = slopes[wanted]
        return Sensitivity(value, False, changed[copied], nearest[copied], derived, jacobian)

    def _column(self, value: Vector, base: Vector, index: int) -> tuple[Any, Vector] | None:
        """The slots that one element moves, and their slopes."""
        ends, refusal = [], None
        for side in (1.0, -1.0):
            moved = value.copy()
            moved.flat[index] += side * steps_for(value).flat[index]
            try:
                ends.append((moved.flat[index], self._at(moved)))
            except DiagramError as error:
                ends.append((value.flat[index], base))
                refusal = error
        (high, above), (low, below) = ends
        if high == low:
            raise NotDifferentiable(
                f"{self._name} cannot change by one element at a time: {refusal}"
            )
        if above is None or below is None:
            return None
        slots = np.flatnonzero((above != below) & np.isfinite(base))
        return slots, (above[slots] - below[slots]) / (high - low)

    def _at(self, value: Vector) -> Vector | None:
        others = {n: v for n, v in self._params.items() if n != self._name}
        return self._image(others | {self._name: value if value.ndim else float(value)})

    def _image(self, params: Mapping[str, Any]) -> Vector | None:
        """The layout's part of the memory, or `None` if these params reshape the run."""
        config, clock, first = RunConfig(self._model, params), self._clock, self._config
        if config.model is not self._model:
            return None
        cache = config.cache
        if self.path in cache.timing_blocks:
            own = RunConfig(self._model, self._params)
            if not np.array_equal(config.jump_times(clock)[0], own.jump_times(clock)[0]):
                return None
        memory = np.empty(cache.layout.size)
        first.write_defaults(memory, clock)
        config.write_delays(memory, clock, 0)
        config.write(memory, initial=True)
        return memory

    def _value(self, base: Vector) -> Vector:
        name, config = self._name, self._config
        signals = config.cache.target(name).signals
        value = config.cache.layout.read(base, signals[0]) if signals else config.field_value(name)
        try:
            array = np.array(value, dtype=float)
        except (TypeError, ValueError):
            array = np.array(np.nan)
        if isinstance(value, bool) or not array.size or not np.isfinite(array).all():
            raise DiagramError(
                f"{name} is {value!r}, so there is no slope by it. Give it a finite number."
            )
        return array
