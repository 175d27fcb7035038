"""A number in the specification language, as a block that works it out during the run.

So a batch records one value for each member, and reverse mode passes through the cost as it does
through any other block.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import setting
from loopwright.compose.core.ports import Input, Output, SampledState, Signal, SignalType
from loopwright.compose.diagram import Diagram, model_of, with_tap
from loopwright.compose.errors import suggest
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.verify.spec.formula import Formula, SpecError, parse_number
from loopwright.compose.verify.spec.operators import (
    ARITHMETIC,
    by_element,
    declared_bound,
    element_index,
)

# A diagram keeps this many costed copies, each with its compilation.
MAX_KEPT = 8
# The first and the last step at which a value is used.
Span = tuple[int, int]


def with_cost(diagram: Diagram, cost: str, t_end: float, dt: float) -> tuple[Diagram, str]:
    """A flat copy of a diagram, and its signal that holds the cost at the last row.

    The copy is kept for the next call, with its compilation, so it must not be changed.
    """
    parse_number(cost)
    Clock(t_end, dt, {})
    kept = model_of(diagram).derived.setdefault("costs", {})
    if (key := (cost, t_end, dt)) not in kept:
        if len(kept) >= MAX_KEPT:
            del kept[next(iter(kept))]
        kept[key] = _costed(diagram, cost, t_end, dt)
    return kept[key]


def _costed(diagram: Diagram, cost: str, t_end: float, dt: float) -> tuple[Diagram, str]:
    formula, model = parse_number(cost), model_of(diagram)
    periods = {path: node.period for path, node in model.nodes.items() if node.period is not None}
    steps = Clock(t_end, dt, periods).steps
    known = diagram.signals()
    for name in formula.signals():
        if name not in known:
            raise SpecError(f"there is no signal {name!r}. {suggest(name, known)}")
    types = {name: known[name] for name in formula.signals()}
    block = RunningCost(cost, tuple(types.items()), steps)
    if formula.kind == "signal" and not types[formula.value[0]].shape:
        # An output or a state can be recorded as it is.
        source = model.source(formula.value[0])
        owner, _, port = source.rpartition(".")
        if port not in model.nodes[owner].inputs:
            return diagram.flattened(), source
    taps = {f"u{number}": name for number, name in enumerate(types)}
    flat, path = with_tap(diagram, "cost", block, taps)
    return flat, f"{path}.y"


class RunningCost(Block):
    """`y` is the monitor's last value of `formula` at the last row, and 0 before it."""

    formula: str = setting()
    signals: tuple[tuple[str, SignalType], ...] = setting()
    steps: int = setting()

    def __post_init__(self) -> None:
        self.declare()

    def declare(self) -> dict[str, Any]:
        zeros = [np.zeros(kind.shape) for _, kind in self.signals]
        with np.errstate(all="ignore"):
            kept = self._evaluate(0.0, 1.0, 0.0, None, zeros)[1]
        ports = {f"u{i}": Input() for i in range(len(self.signals))}
        states = {"step": SampledState(0.0), "memory": SampledState(np.zeros(len(kept)))}
        return ports | states | {"y": Output(())}

    def output(self, t: Signal, dt: Signal, step: Signal, memory: Signal, *u: Signal) -> Signal:
        return np.where(step == self.steps, self._evaluate(t, dt, step, memory, u)[0], 0.0)

    def update(self, t: Signal, dt: Signal, step: Signal, memory: Signal, *u: Signal) -> Signal:
        return step + 1, np.array(self._evaluate(t, dt, step, memory, u)[1])

    def _evaluate(
        self, t: Signal, dt: Signal, step: Signal, memory: Signal, values: Sequence[Signal]
    ) -> tuple[Signal, list[Signal]]:
        formula = parse_number(self.formula)
        if (lost := _rows_lost(formula)) > self.steps:
            raise SpecError("the run has too few rows for this cost. Run it longer.")
        signals = {n: (kind, v) for (n, kind), v in zip(self.signals, values, strict=True)}
        row = _Row(signals, t, dt, step, memory)
        value = row.value(formula, lost, (self.steps, self.steps))
        if len(value) != 1:
            raise SpecError(
                f"a cost is one number, but {self.formula!r} has {len(value)}. "
                "Pick one with [label], or add them with sum(...)."
            )
        return value[0], row.kept or [0.0]


def _rows_lost(node: Formula) -> int:
    """`change` and `rate` look one row ahead, so each leaves one row fewer."""
    return max(map(_rows_lost, node.parts), default=0) + (node.kind in ("change", "rate"))


class _Row:
    """One step's work on a formula. A value is a list with an item for each element."""

    def __init__(
        self,
        signals: Mapping[str, tuple[SignalType, Signal]],
        t: Signal,
        dt: Signal,
        step: Signal,
        memory: Signal,
    ) -> None:
        self._signals, self._t, self._dt, self._step, self._memory = signals, t, dt, step, memory
        self._values: dict[tuple[Formula, int, Span], list[Signal]] = {}
        self.kept: list[Signal] = []

    def value(self, node: Formula, ago: int, span: Span) -> list[Signal]:
        """A node's value at the row `ago` steps back. Outside `span` it is only finite."""
        key = node, ago, span
        if key not in self._values:
            self._values[key] = self._compute(node, ago, span)
        return self._values[key]

    def _compute(self, node: Formula, ago: int, span: Span) -> list[Signal]:
        kind, step = node.kind, self._step
        if kind == "number":
            return [node.value]
        if kind == "t":
            return [self._t - ago * self._dt]
        if kind == "signal":
            if ago:
                return [*map(self._previous, self.value(node, ago - 1, span))]
            return self._elements(*node.value)
        part = node.parts[0]
        if kind in ("lower", "upper"):
            name = part.value[0]
            return declared_bound(name, self._signals[name][0], kind).tolist()
        if kind in ("change", "rate"):
            pairs = zip(self.value(part, ago - 1, span), self.value(part, ago, span), strict=True)
            return [(new - old) / (self._dt if kind == "rate" else 1.0) for new, old in pairs]
        if kind == "initial":
            return [
                self._running(lambda held, x=x: np.where(step == ago, x, held))  # type: ignore[misc]
                for x in self.value(part, ago, (ago, ago))
            ]
        if kind == "integral":
            return [self._integral(x, ago, span) for x in self.value(part, ago, (ago, span[1]))]
        operands = [self.value(each, ago, span) for each in node.parts]
        if kind == "sum":
            return [sum(operands[0])]
        used = (step >= span[0]) & (step <= span[1])
        return [_apply(kind, used, *column) for column in by_element(node, operands)]

    def _recalled(self) -> Signal:
        """What the next item of `kept` was one step ago."""
        return 0.0 if self._memory is None else self._memory[len(self.kept)]

    def _previous(self, value: Signal) -> Signal:
        before = self._recalled()
        self.kept.append(value)
        return before

    def _running(self, advance: Callable[[Signal], Signal]) -> Signal:
        self.kept.append(advance(self._recalled()))
        return self.kept[-1]

    def _integral(self, x: Signal, first: int, span: Span) -> Signal:
        area = self._dt * (x + self._previous(x)) / 2
        inside = (self._step > first) & (self._step <= span[1])
        return self._running(lambda total: total + np.where(inside, area, 0.0))

    def _elements(self, name: str, element: str | None) -> list[Signal]:
        kind, value = self._signals[name]
        items = list(np.ravel(value))
        if element is None:
            return items
        return [items[element_index(name, element, kind)]]


def _apply(kind: str, used: Signal, x: Signal, *others: Signal) -> Signal:
    """An operation on one element. A row that is not used must not fail, as t = 0 in x / t."""
    if kind == "/":
        return np.divide(x, np.where(used, others[0], 1.0))
    if kind == "sqrt":
        # A norm that rests at 0 has the derivative 0 there, not 0 times infinity.
        away = used & (x != 0)
        return np.where(away, np.sqrt(np.where(away, x, 1.0)), 0.0)
    if kind == "**":
        # As for `sqrt`, a root that rests at 0 has the derivative 0.
        (exponent,) = others
        away = used & ~np.logical_and(x == 0, np.logical_and(exponent > 0, exponent < 1))
        return np.where(away, np.power(np.where(away, x, 1.0), exponent), 0.0)
    return ARITHMETIC[kind](x, *others)
