"""Recorded arrays by name: what a run and a batch have in common."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from loopwright.compose.core.names import Handle, element_text, name_of, position_of, split_element
from loopwright.compose.core.ports import SignalType
from loopwright.compose.errors import DiagramError, LoopwrightError, suggest
from loopwright.compose.results.origin import Origin, Timing
from loopwright.compose.support.arrays import Array

Key: TypeAlias = str | Handle | tuple[str | Handle, str | int]
"""A signal, a block with one recorded signal, or an element: "m.y[speed]" or ("m.y", "speed")."""


class UnknownSignalError(LoopwrightError, KeyError):
    """A signal or label that the result does not hold."""

    def __str__(self) -> str:
        return str(self.args[0])


class Signals:
    """Arrays by name, with their types and the times `t` of their rows."""

    def __init__(
        self,
        t: Array,
        signals: Mapping[str, Array],
        types: Mapping[str, SignalType],
        origin: Origin | Timing | None = None,
    ) -> None:
        self.t = t
        self.types = dict(types)
        self._signals = signals
        self._origin = origin or Timing()

    @property
    def names(self) -> list[str]:
        """The recorded signals."""
        return list(self)

    def __contains__(self, name: object) -> bool:
        return name in self._signals

    def __iter__(self) -> Iterator[str]:
        return map(str, self._signals)

    def __getitem__(self, key: Key) -> Array:
        """A signal, as in `result["plant.y"]`, or one element: `result["plant.y", "speed"]`."""
        if type(key) is str and key in self._signals:
            return self._signals[key]
        return self._values(*self._find(key))

    def _ipython_key_completions_(self) -> list[str]:
        return self.names

    def __getstate__(self) -> dict[str, Any]:
        # The model holds machine code, and perhaps functions that do not pickle.
        return vars(self) | {"_origin": self._timing}

    @property
    def _timing(self) -> Timing:
        if isinstance(self._origin, Origin):
            self._origin = self._origin.timing(float(self.t[-1]) if len(self.t) else 0.0)
        return self._origin

    def _values(self, name: str, position: int | None) -> Array:
        if position is None:
            return self._signals[name]
        index: Any = (..., *np.unravel_index(position, self.types[name].shape))
        return self._signals[name][index]

    def _find(self, key: Any) -> tuple[str, int | None]:
        """The signal that a key names, and the position of its element if it names one."""
        name, element = key if isinstance(key, tuple) and len(key) == 2 else (key, None)
        try:
            name = name_of(name)
            if not isinstance(name, str):
                raise DiagramError(f'name each signal on its own, like "plant.y", not {name!r}.')
            if element is None:
                name, element = split_element(name, self._signals.__contains__)
                text = element
            else:
                # A sign tells a position from a label made of digits.
                text = f"{element:+d}" if isinstance(element, int) else element_text(element)
            name = self._recorded(name)
            kind = self.types[name]
            if kind.labels and element in kind.labels:
                return name, kind.labels.index(element)
            return name, None if text is None else position_of(text, name, kind)
        except DiagramError as error:
            raise UnknownSignalError(str(error)) from None

    def _recorded(self, name: str) -> str:
        if name in self._signals:
            return name
        own = [signal for signal in self if signal.rpartition(".")[0] == name]
        if len(own) == 1:
            return own[0]
        if own:
            raise DiagramError(f"{name!r} is a block. Name one of its signals: {', '.join(own)}.")
        raise DiagramError(
            f"{name!r} was not recorded. {suggest(name, self)} "
            "Inputs and states are kept only if they are named in record=[...]."
        )

    def _elements(self, key: Key) -> list[tuple[str, str, Array]]:
        """The signal, the label and the values of each element that a key names."""
        name, only = self._find(key)
        kind = self.types[name]
        if not kind.shape:
            return [(name, "", self._signals[name])]
        values = self._signals[name]
        return [
            (name, kind.labels[i] if kind.labels else element_text(index), values[(..., *index)])
            for i, index in enumerate(np.ndindex(kind.shape))
            if only in (None, i)
        ]

    def _is_held(self, name: str, values: Array) -> bool:
        """Whether a line is drawn as steps: its block holds it, or it only ever jumps."""
        if name in self._timing.held:
            return True
        changes = np.abs(np.diff(values)) > 0
        return changes.shape[-1] > 2 and not (changes[..., 1:] & changes[..., :-1]).any()


def heading(name: str, label: str) -> str:
    return f"{name}[{label}]" if label else name
