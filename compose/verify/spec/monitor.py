"""The robustness of a specification on recorded runs, for a whole batch in one pass.

Near the end of a run, a window reaches past the last row. A margin there is known only between two
bounds: the upper one if the unseen rows go its way, and the lower one if they do not. An `always`
with no window fails on a row only if its upper bound does, and an `eventually` needs a row whose
lower bound holds. The argument `upper` says which bound is wanted.
"""

from __future__ import annotations

import math

import numpy as np

from loopwright.compose.errors import suggest
from loopwright.compose.results.result import Signals
from loopwright.compose.support.arrays import Array, Indices, Mask
from loopwright.compose.verify.spec.formula import (
    COMPARISONS,
    QUANTIFIERS,
    TEMPORAL,
    Formula,
    SpecError,
)
from loopwright.compose.verify.spec.logic import conjuncts, implications, normal_form, reach
from loopwright.compose.verify.spec.operators import (
    ARITHMETIC,
    COMBINE,
    check_sizes,
    declared_bound,
    element_index,
)

# A comparison that is exactly on its edge gets this margin, with the sign of its truth.
EDGE = math.ulp(0.0)
# This first share of an `always` is a separate objective, since the initial state often sets the
# least margin there, and would hide the progress of a search in the rest.
OPENING_SHARE = 0.1


class SpecMonitor:
    """Judges `signals`, which have `member_axes` (0 or 1) before their rows.

    Each node's value is an array by member, element and row. An axis may have the length 1.
    """

    def __init__(self, signals: Signals, member_axes: int) -> None:
        self._signals, self._t = signals, signals.t
        self._member_axes = member_axes
        self._numbers: dict[object, Array] = {}
        self._conditions: dict[tuple[Formula, bool], Array] = {}
        self._decided_rows: dict[Formula, int] = {}
        self._slack = 1e-9 * float(np.min(np.diff(self._t))) if len(self._t) > 1 else 0.0

    def margins(self, formula: Formula, bare: str = "all") -> Array:
        """Each member's robustness. `bare` is as in `normal_form`."""
        with np.errstate(all="ignore"):
            margins = self._condition(normal_form(formula, False, bare), True)[:, 0, 0]
        return np.where(margins == EDGE, 0.0, margins)

    def objectives(self, formula: Formula) -> tuple[Array, Array]:
        """Each member's margins on the conjuncts' elements, of which the least is its robustness.

        Also gives, for each margin, the share of the run after which no input can have shaped it.
        """
        with np.errstate(all="ignore"):
            columns = [c for part in conjuncts(normal_form(formula)) for c in self._columns(part)]
        members = max(len(margins) for margins, _ in columns)
        margins, times = (
            np.hstack([np.broadcast_to(c[side], (members, c[0].shape[1])) for c in columns])
            for side in (0, 1)
        )
        return np.where(margins == EDGE, 0.0, margins), np.minimum(times / (self._t[-1] or 1), 1)

    def values(self, number: Formula) -> Array:
        """A number's values, by member, row and element."""
        with np.errstate(all="ignore"):
            return self._number(number).swapaxes(1, 2)

    def idle_premises(self, formula: Formula) -> list[str]:
        """The premises that hold in no member, on any row where their conclusion is judged."""
        idle = []
        for node, start, end in implications(formula):
            with np.errstate(all="ignore"):
                absent = self._condition(normal_form(node.parts[0], True, "all"), True)
                rows = self._decided(normal_form(node, False, "all"))
            t = self._t[:rows]
            judged = (t >= start - self._slack) & (t <= end + self._slack)
            if not (absent[..., :rows][..., judged] < 0).any():
                idle.append(str(node.parts[0]))
        return idle

    def open_since(self, formula: Formula) -> float:
        """The first time at which an `always` waits on a window past the run's end, or else inf."""
        since = math.inf
        for part in conjuncts(normal_form(formula)):
            body = part.parts[0]
            if part.kind == "always" and part.value[1] == math.inf and body.looks_past_start:
                with np.errstate(all="ignore"):
                    waiting = (self._condition(body, False) < 0) & (self._condition(body, True) > 0)
                since = self._t[waiting.any(axis=(0, 1))].min(initial=since)
        return float(since)

    def witness(self, formula: Formula, member: int = 0) -> tuple[float, str]:
        """The time and the signal that decide a member's robustness."""
        with np.errstate(all="ignore"):
            row, signal = self._witness(normal_form(formula), member, 0, 0, True)
        return float(self._t[row]), signal

    def _columns(self, node: Formula) -> list[tuple[Array, Array | float]]:
        if node.kind != "always":
            values = self._condition(node.parts[0] if node.kind == "all" else node, True)
            return [(values[..., 0], reach(node))]
        self._decided(node)
        body = node.parts[0]
        first, last = (int(edge[0]) for edge in self._windows(node))
        values = self._condition(body.parts[0] if body.kind == "all" else body, True)
        cut = first + math.ceil(OPENING_SHARE * (last - first))
        spans = (first, max(cut, first + 1)), (cut, last + 1)
        worst = [start + values[..., start:stop].argmin(axis=2) for start, stop in spans]
        return [
            (np.take_along_axis(values, rows[..., None], 2)[..., 0], self._t[rows] + reach(body))
            for rows in worst
        ]

    def _witness(
        self, node: Formula, member: int, element: int, row: int, upper: bool
    ) -> tuple[int, str]:
        def series(of: Formula, upper: bool) -> Array:
            values = self._condition(of, upper)
            return values[member % len(values), element % values.shape[1]]

        if node.kind in COMPARISONS:
            return row, self._name(node, element)
        own, part = series(node, upper)[row], node.parts[-1]
        if node.kind in QUANTIFIERS:
            values = self._condition(part, upper)
            element = int(np.argmax(values[member % len(values), :, row] == own))
        elif node.kind == "or" and node.value == "implies" and own < 0:
            pass  # the conclusion is at fault, and not the premise
        elif node.kind not in TEMPORAL:
            part = min(node.parts, key=lambda p: bool(series(p, upper)[row] != own))
        else:
            upper = self._bound_inside(node, upper)
            first, last = (min(int(edge[row]), len(self._t) - 1) for edge in self._windows(node))
            if len(node.parts) == 2 and own not in series(part, upper)[first : last + 1]:
                part, first = node.parts[0], row
            values = series(part, upper)[first : max(first, last) + 1]
            # The first violation tells more than the worst.
            decisive = values < 0 if node.kind == "always" and own < 0 else values == own
            row = first + int(np.argmax(decisive))
        return self._witness(part, member, element, row, upper)

    def _name(self, comparison: Formula, element: int) -> str:
        compared = max(self._number(side).shape[1] for side in comparison.parts)
        for node in comparison.walk():
            if node.kind == "signal":
                name, label = node.value
                labels, size = self._signals.types[name].labels, self._number(node).shape[1]
                if label is None and 1 < size == compared:
                    label = labels[element] if labels else element
                return name if label is None else f"{name}[{label}]"
        return "t"

    def _number(self, node: Formula) -> Array:
        key = node.value if node.kind == "signal" else node
        if key not in self._numbers:
            value = self._numbers[key] = self._compute(node)
            if not value.shape[2]:
                raise SpecError("the run has too few rows for this specification. Run it longer.")
        return self._numbers[key]

    def _operands(self, node: Formula) -> list[Array]:
        values = _matched(node, [self._number(part) for part in node.parts])
        rows = min(value.shape[2] for value in values)
        return [value[..., :rows] for value in values]

    def _compute(self, node: Formula) -> Array:
        kind, t = node.kind, self._t
        if kind in ("number", "t"):
            return np.broadcast_to(t if kind == "t" else node.value, (1, 1, len(t)))
        if kind == "signal":
            return self._signal(*node.value)
        if kind in ("lower", "upper"):
            return self._bound(node.parts[0], kind)
        x, *others = self._operands(node)
        if kind in ARITHMETIC:
            return ARITHMETIC[kind](x, *others)
        if kind == "sum":
            return x.sum(axis=1, keepdims=True) if x.shape[1] != 1 else x
        if kind == "initial":
            return np.broadcast_to(x[..., :1], (*x.shape[:2], len(t)))
        steps = np.diff(t[: x.shape[2]])
        if kind == "integral":
            areas = np.cumsum(steps * (x[..., 1:] + x[..., :-1]) / 2, axis=2)
            return np.concatenate([np.zeros_like(x[..., :1]), areas], axis=2)
        return np.diff(x) / (steps if kind == "rate" else 1.0)

    def _signal(self, name: str, element: str | None) -> Array:
        if name not in self._signals:
            raise SpecError(
                f"there is no signal {name!r} in this run. {suggest(name, self._signals)} "
                "Inputs and states are kept only if they are named in record=[...]."
            )
        values = self._signals[name]
        values = values.reshape(len(values) if self._member_axes else 1, len(self._t), -1)
        if element is not None:
            index = element_index(name, element, self._signals.types[name])
            values = values[..., index : index + 1]
        return np.ascontiguousarray(values.swapaxes(1, 2), dtype=float)

    def _bound(self, signal: Formula, side: str) -> Array:
        name, size = signal.value[0], self._number(signal).shape[1]
        bound = declared_bound(name, self._signals.types[name], side)
        return np.broadcast_to(bound[:, None], (1, size, len(self._t)))

    def _decided(self, node: Formula) -> int:
        """How many rows, from the first, need nothing past the end of the run."""
        if node not in self._decided_rows:
            rows = min(
                self._decided(part) if part.is_condition else self._number(part).shape[2]
                for part in node.parts
            )
            if node.kind in TEMPORAL:
                rows = self._whole_windows(node, self._t[:rows])
            self._decided_rows[node] = rows
        return self._decided_rows[node]

    def _whole_windows(self, node: Formula, t: Array) -> int:
        start, end = node.value
        rows = np.count_nonzero(t + (start if end == math.inf else end) <= t[-1] + self._slack)
        if not rows:
            raise SpecError(
                f"the window [{start:g}, {end:g}] is longer than the {t[-1] - t[0]:g} s of the "
                "run that it can see. Shorten it, or run for longer."
            )
        first, last = self._windows(node)
        if (first > last)[:rows].any():
            raise SpecError(f"no recorded row falls in [{start:g}, {end:g}]. Widen the window.")
        return int(rows)

    def _windows(self, node: Formula) -> tuple[Indices, Indices]:
        """The first and last row of each row's window. Past the run's end, first > last."""
        (start, end), t = node.value, self._t
        first = t.searchsorted(t + start - self._slack)
        return first, t.searchsorted(t + end + self._slack, side="right") - 1

    def _bound_inside(self, node: Formula, upper: bool) -> bool:
        return node.kind in ("always", "release") if node.value[1] == math.inf else upper

    def _condition(self, node: Formula, upper: bool) -> Array:
        key = node, upper or self._decided(node) == len(self._t)
        if key not in self._conditions:
            self._decided(node)
            self._conditions[key] = self._judge(*key)
        return self._conditions[key]

    def _judge(self, node: Formula, upper: bool) -> Array:
        unseen = np.inf if upper else -np.inf
        if node.kind in COMPARISONS:
            return _padded(_gaps(node.kind, *self._operands(node)), len(self._t), unseen)
        if node.kind not in TEMPORAL:
            x, *other = _matched(node, [self._condition(part, upper) for part in node.parts])
            if other:
                return COMBINE[node.kind](x, *other)
            return x if x.shape[1] == 1 else COMBINE[node.kind].reduce(x, axis=1, keepdims=True)
        inside, rows = self._bound_inside(node, upper), self._decided(node)
        if node.value[1] < math.inf:
            beyond = self._t + node.value[1] > self._t[-1] + self._slack
            return self._over_time(node, upper, beyond)
        value = self._over_time(node, inside, np.zeros(len(self._t), dtype=bool))
        if inside != upper and rows < len(self._t):
            value[..., rows:] = self._over_time(node, upper, self._t < math.inf)[..., rows:]
        return value

    def _over_time(self, node: Formula, upper: bool, beyond: Mask) -> Array:
        """A window that reaches `beyond` the run gets one more row, of ±∞, for all unseen ones."""
        rows, (first, last) = len(self._t), self._windows(node)
        parts = _matched(node, [self._condition(part, upper) for part in node.parts])
        if beyond.any():
            parts = [_padded(x, rows + 1, np.inf if upper else -np.inf) for x in parts]
            last = np.where(beyond, rows, last)
        if node.kind in COMBINE:
            return _windowed(COMBINE[node.kind], parts[0], first, last)
        hold, goal = np.broadcast_arrays(*parts)
        if node.kind == "release":
            return -_until(-hold, -goal, first, last)
        return _until(hold, goal, first, last)


def _matched(node: Formula, values: list[Array]) -> list[Array]:
    check_sizes(node, {value.shape[1] for value in values})
    return values


def _gaps(kind: str, left: Array, right: Array) -> Array:
    if kind in ("==", "!="):
        # A mode has no distance, and a finite one would cap the margin of what it guards.
        true = left == right if kind == "==" else (left < right) | (left > right)
        return np.where(true, np.inf, -np.inf)
    gaps = right - left if "<" in kind else left - right
    np.fmax(gaps, -np.inf, out=gaps)  # NaN fails
    np.copyto(gaps, EDGE if "=" in kind else -EDGE, where=left == right)
    return gaps


def _padded(x: Array, rows: int, value: float) -> Array:
    if x.shape[2] == rows:
        return x
    return np.concatenate([x, np.full((*x.shape[:2], rows - x.shape[2]), value)], axis=2)


def _windowed(combine: np.ufunc, x: Array, first: Indices, last: Indices) -> Array:
    """The least or greatest of rows first[i] to last[i], for each i."""
    empty = np.inf if combine is np.minimum else -np.inf
    if (last == x.shape[2] - 1).all():
        onward = combine.accumulate(x[..., ::-1], axis=2)[..., ::-1]
        return _padded(onward, x.shape[2] + 1, empty)[..., first]
    result, lengths, width = np.full((*x.shape[:2], len(first)), empty), last - first + 1, 1
    # Here x[i] covers `width` rows from i, so two entries cover a window of up to twice that.
    while width <= lengths.max():
        rows = np.flatnonzero((width <= lengths) & (lengths < 2 * width))
        result[..., rows] = combine(x[..., first[rows]], x[..., last[rows] - width + 1])
        x, width = combine(x[..., :-width], x[..., width:]), 2 * width
    return result


def _until(hold: Array, goal: Array, first: Indices, last: Indices) -> Array:
    """`goal` at some row in the window, and `hold` at every row before that one."""
    ever = _padded(goal, goal.shape[2] + 1, -np.inf)
    for row in range(goal.shape[2] - 2, -1, -1):
        ever[..., row] = np.maximum(goal[..., row], np.minimum(hold[..., row], ever[..., row + 1]))
    value = np.minimum(ever[..., first], _windowed(np.maximum, goal, first, last))
    return np.minimum(value, _windowed(np.minimum, hold, np.arange(len(first)), first - 1))
