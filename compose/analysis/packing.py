"""Named signals laid end to end in one vector."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

import numpy as np

from loopwright.compose.core.ports import Signal, SignalType
from loopwright.compose.errors import DiagramError


class Packing:
    """Where each of some signals lies in a vector."""

    def __init__(self, types: Mapping[str, SignalType]) -> None:
        self.types = dict(types)
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, kind in self.types.items():
            self.slices[name] = slice(self.size, self.size + math.prod(kind.shape))
            self.size = self.slices[name].stop

    def pack(self, values: Mapping[str, Signal]) -> Signal:
        parts = [np.ravel(values[name]) for name in self.types]
        return np.concatenate(parts) if parts else np.zeros(0)

    def unpack(self, vector: Signal) -> dict[str, Signal]:
        return {
            name: np.reshape(np.ravel(vector)[self.slices[name]], kind.shape)[()]
            for name, kind in self.types.items()
        }

    def selectors(self, start: int, width: int) -> dict[str, np.ndarray]:
        """Each signal's derivative by a vector of `width` in which this one lies at `start`."""
        return {
            name: np.eye(place.stop - place.start, width, start + place.start)
            for name, place in self.slices.items()
        }

    def labels(self) -> list[str]:
        """A name for each element. python-control keeps dots for itself."""
        labels = []
        for name, kind in self.types.items():
            stem = name.replace(".", "_")
            if not kind.shape:
                labels.append(stem)
            elif kind.labels:
                labels += [f"{stem}_{label}".replace(".", "_") for label in kind.labels]
            else:
                labels += [f"{stem}[{index}]" for index in range(math.prod(kind.shape))]
        return labels


def as_names(names: str | Iterable[str]) -> list[str]:
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    for index, name in enumerate(listed):
        if not isinstance(name, str):
            raise DiagramError(f"a signal is named like 'plant.y', not {name!r}.")
        if name in listed[:index]:
            raise DiagramError(f"{name} is listed twice. Name it once.")
    return listed


def as_signal(name: str, value: Signal, kind: SignalType) -> Signal:
    """A user's value in the shape of its signal."""
    try:
        array = np.asarray(value, dtype=float)
        return np.full(kind.shape, array.item() if array.size == 1 else array)[()]
    except (TypeError, ValueError):
        raise DiagramError(f"{name} is {kind}, so it cannot take the value {value!r}.") from None
