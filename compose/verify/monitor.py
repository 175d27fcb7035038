"""The robustness of a specification on recorded runs, in time linear in their length."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.errors import suggest
from loopwright.compose.results.result import Result, Signals
from loopwright.compose.verify.formula import COMPARISONS, Formula, SpecError, parse

Array = NDArray[np.float64]
# A comparison that is exactly on its edge gets this margin, with the sign of its truth.
EDGE = math.ulp(0.0)
SHORT_AXIS = 8
ELEMENTWISE: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "negative": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "min": np.minimum,
    "max": np.maximum,
    "not": np.negative,
    "and": np.minimum,
    "or": np.maximum,
    "implies": lambda a, b: np.maximum(-a, b),
}


@dataclass(frozen=True)
class Outcome:
    """A specification on a run, with the `time` and `signal` that decide it. True if it holds."""

    robustness: float
    time: float
    signal: str

    @property
    def holds(self) -> bool:
        return self.robustness >= 0

    def __bool__(self) -> bool:
        return self.holds


def check(result: Result, spec: str) -> Outcome:
    """Judge a run. The robustness is the margin by which the specification holds, or fails."""
    formula = parse(spec)
    monitor = Monitor(result, 0)
    margin = monitor.margins(formula)[0]
    row, signal = monitor.witness(formula, 0)
    return Outcome(float(margin), float(result.t[row]), signal)


class Monitor:
    """Each node's value is an array by member, row and element, over the rows that decide it."""

    def __init__(self, signals: Signals, member_axes: int) -> None:
        self._signals, self._t = signals, signals.t
        self._member_axes = member_axes
        self._values: dict[Formula, Array] = {}
        self._slack = 1e-9 * float(np.min(np.diff(self._t))) if len(self._t) > 1 else 0.0

    def margins(self, formula: Formula) -> Array:
        with np.errstate(all="ignore"):
            margins = self._value(formula)[:, 0, 0]
        return np.where(margins == EDGE, 0.0, margins)

    def witness(self, node: Formula, row: int) -> tuple[int, str]:
        """The row and signal behind a node's value at a row, for the first member."""
        own = self._value(node)[0, row, 0]
        if node.kind in COMPARISONS:
            with np.errstate(all="ignore"):
                return row, self._name(node, int(np.argmin(self._gaps(node)[0, row])))
        if node.value is None:
            nearest = min(node.parts, key=lambda p: abs(self._value(p)[0, row, 0]) != abs(own))
            return self.witness(nearest, row)
        part = node.parts[-1]
        first, last = (edge[row] for edge in self._windows(node, self._rows(node.parts)))
        values = self._value(part)[0, first : last + 1, 0]
        if node.kind == "until" and own not in values:
            broken = self._value(node.parts[0])[0, row : last + 1, 0] == own
            return self.witness(node.parts[0], row + int(np.argmax(broken)))
        # The first violation tells more than the worst.
        decisive = values < 0 if node.kind == "always" and own < 0 else values == own
        return self.witness(part, first + int(np.argmax(decisive)))

    def _name(self, comparison: Formula, element: int) -> str:
        for node in comparison.walk():
            if node.kind == "signal":
                name, label = node.value
                labels, size = self._signals.types[name].labels, self._value(node).shape[2]
                if label is None and 1 < size == self._gaps(comparison).shape[2]:
                    label = labels[element] if labels else element
                return name if label is None else f"{name}[{label}]"
        return "t"

    def _value(self, node: Formula) -> Array:
        if node not in self._values:
            value = self._values[node] = self._compute(node)
            if not value.shape[1]:
                raise SpecError("the run has too few rows for this specification. Run it longer.")
        return self._values[node]

    def _rows(self, nodes: tuple[Formula, ...]) -> int:
        return min(self._value(node).shape[1] for node in nodes)

    def _operands(self, node: Formula) -> list[Array]:
        rows = self._rows(node.parts)
        values = [self._value(part)[:, :rows] for part in node.parts]
        if len(sizes := {value.shape[2] for value in values} - {1}) > 1:
            raise SpecError(
                f"{node.kind!r} joins {' and '.join(map(str, sizes))} values, from "
                f"{', '.join(node.signals())}. Pick one with [label], or add them with sum(...)."
            )
        return values

    def _compute(self, node: Formula) -> Array:
        kind, t = node.kind, self._t
        if kind in ("number", "t"):
            return np.broadcast_to(t if kind == "t" else node.value, (1, len(t)))[..., None]
        if kind == "signal":
            return self._signal(*node.value)
        if kind in ("lower", "upper"):
            return self._bound(node.parts[0], upper=kind == "upper")
        if kind in COMPARISONS:
            return _over_elements(np.minimum, self._gaps(node))
        x, *others = self._operands(node)
        if kind in ELEMENTWISE:
            return ELEMENTWISE[kind](x, *others)
        steps = np.diff(t[: x.shape[1]])[:, None]
        if kind == "sum":
            return _over_elements(np.add, x)
        if kind == "initial":
            return np.broadcast_to(x[:, :1], x.shape)
        if kind in ("change", "rate"):
            return np.diff(x, axis=1) / (steps if kind == "rate" else 1.0)
        if kind == "integral":
            areas = np.cumsum(steps * (x[:, 1:] + x[:, :-1]) / 2, axis=1)
            return np.concatenate([np.zeros_like(x[:, :1]), areas], axis=1)
        first, last = self._windows(node, x.shape[1])
        if kind == "until":
            hold, goal = np.broadcast_arrays(x, *others)
            return _until(hold, goal, first, last)
        return _least(x, first, last) if kind == "always" else -_least(-x, first, last)

    def _gaps(self, node: Formula) -> Array:
        left, right = self._operands(node)
        gaps = right - left if "<" in node.kind else left - right
        gaps = np.where(left == right, EDGE if "=" in node.kind else -EDGE, gaps)
        return np.where(np.isnan(gaps), -np.inf, gaps)

    def _signal(self, name: str, element: str | None) -> Array:
        if name not in self._signals:
            raise SpecError(f"there is no signal {name!r}. {suggest(name, self._signals)}")
        values = self._signals[name]
        values = values.reshape(len(values) if self._member_axes else 1, len(self._t), -1)
        if element is None:
            return values
        known = [*(self._signals.types[name].labels or ()), *map(str, range(values.shape[2]))]
        if element not in known:
            raise SpecError(f"{name} has no element {element!r}. {suggest(element, known)}")
        return values[..., [known.index(element) % values.shape[2]]]

    def _bound(self, signal: Formula, upper: bool) -> Array:
        size, kind = self._value(signal).shape[2], self._signals.types[signal.value[0]]
        if kind.bounds is None:
            raise SpecError(f"{signal.value[0]} declares no bounds. Give them as numbers.")
        bound = (-np.inf, np.inf)[upper] if kind.bounds[upper] is None else kind.bounds[upper]
        return np.broadcast_to(np.ravel(bound).astype(float), (1, len(self._t), size))

    def _windows(self, node: Formula, rows: int) -> tuple[Any, Any]:
        """The first and last row of the window at each row whose window ends inside the run."""
        (start, end), t = node.value, self._t[:rows]
        reach = start if end == math.inf else end
        origins = t[t + reach <= t[-1] + self._slack]
        if not origins.size:
            raise SpecError(
                f"the window {node.kind}[{start:g}, {end:g}] is longer than the "
                f"{t[-1] - t[0]:g} s of the run that it can see. Shorten it, or run for longer."
            )
        first = t.searchsorted(origins + start - self._slack)
        last = t.searchsorted(origins + end + self._slack, side="right") - 1
        if (first > last).any():
            raise SpecError(f"no recorded row falls in [{start:g}, {end:g}]. Widen the window.")
        return first, last


def _over_elements(combine: np.ufunc, x: Array) -> Array:
    """Reduce the last axis. NumPy's own reduction is slow when that axis is short."""
    if not 0 < x.shape[2] <= SHORT_AXIS:
        return combine.reduce(x, axis=2, keepdims=True)
    return functools.reduce(combine, np.split(x, x.shape[2], axis=2))


def _least(x: Array, first: Any, last: Any) -> Array:
    """The minimum over rows first[i] to last[i], for each i."""
    from scipy.ndimage import minimum_filter1d

    if (last == x.shape[1] - 1).all():
        return np.minimum.accumulate(x[:, ::-1], axis=1)[:, ::-1][:, first]
    width = int(last[0] - first[0]) + 1
    least = minimum_filter1d(x, width, axis=1, mode="nearest", origin=-(width // 2))[:, first]
    for row in np.flatnonzero(last - first + 1 != width):
        least[:, row] = x[:, first[row] : last[row] + 1].min(axis=1)
    return least


def _until(hold: Array, goal: Array, first: Any, last: Any) -> Array:
    """`goal` at some row in the window, and `hold` at every row before that one."""
    ever = goal.copy()
    for row in range(goal.shape[1] - 2, -1, -1):
        ever[:, row] = np.maximum(goal[:, row], np.minimum(hold[:, row], ever[:, row + 1]))
    value = np.minimum(ever[:, first], -_least(-goal, first, last))
    origins = np.arange(len(first))
    return np.minimum(value, _least(hold, origins, first - 1)) if first[0] else value
