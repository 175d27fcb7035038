"""A specification as conditions on a system's graph, and the bounds that they suggest."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from loopwright.compose.core.ports import SignalType
from loopwright.compose.verify.proof.expressions import (
    Domains,
    Unprovable,
    is_lipschitz,
    leaves,
    substitute,
)
from loopwright.compose.verify.proof.system import Computed, HybridSystem, Signals
from loopwright.compose.verify.spec.formula import COMPARISONS, TEMPORAL, Formula
from loopwright.compose.verify.spec.logic import conjuncts, normal_form
from loopwright.compose.verify.spec.operators import (
    ARITHMETIC,
    COMBINE,
    by_element,
    declared_bound,
    element_index,
)

# The graph's name for each operator.
OPERATIONS = {kind: ufunc.__name__ for kind, ufunc in (ARITHMETIC | COMBINE).items()}
MIRRORED = {">": "<", ">=": "<="}
RELATIONS = {"<": "less", "<=": "less_equal", "==": "equal", "!=": "equal"}


class Goal(NamedTuple):
    """A node that must be 1: on every row, on the first alone, or all the while between rows."""

    text: str
    node: int
    when: str = "rows"


@dataclass(frozen=True)
class Hint:
    """A comparison of the specification, `small` < `large`, between instants."""

    text: str
    small: int
    large: int
    strict: bool


class Claims:
    """The `goals` that together give a specification, and the run's staying finite."""

    def __init__(self, system: HybridSystem, formula: Formula) -> None:
        self._system, self._graph = system, system.graph
        self._domains = Domains(system.graph)
        self._auxiliary: dict[tuple[str, int], int] = {}
        self.hints: list[Hint] = []
        self.goals = [goal for part in _parts(normal_form(formula)) for goal in self._goals(part)]
        self.goals += [Goal(f"the condition of {path}", node) for path, node in system.required]
        conditions = {
            (condition, when): what
            for what, nodes, when in reversed(system.computed)
            for condition in self._domains.of(nodes)
        }
        for (condition, when), what in conditions.items():
            self.goals.append(Goal(f"that {what} stays finite", condition, when))
            self._hint_from(condition, what)

    def _goals(self, part: Formula) -> Iterator[Goal]:
        system, body, window = self._system, part, None
        while body.kind == "always":
            # A claim for all time covers one for a window.
            window, body = body.value if window is None else (0.0, math.inf), body.parts[0]
        if any(node.kind in TEMPORAL for node in body.walk()):
            raise Unprovable("it is not of the form always(P), with no time operator in P")
        inner = body.parts[0] if body.kind == "all" else body
        if any(node.kind in ("rate", "change") for node in inner.walk()):
            yield from (Goal(str(inner), node, "flow") for node in self._of_derivative(inner))
            return
        self._condition(inner, system.between)
        for node in self._condition(inner, system.row):
            truth, t = system.term(node), system.term(system.time)
            if window is not None and window != (0.0, math.inf) and _reads_time(system, node):
                truth = truth | (t < window[0]) | (t > window[1])
            yield Goal(_text(inner), truth.node, "first" if window is None else "rows")

    def _of_derivative(self, comparison: Formula) -> list[int]:
        """By the mean value theorem, a bound on the derivative bounds the rate between rows."""
        system, graph = self._system, self._graph
        if comparison.kind not in ("<", "<="):
            raise Unprovable(f"{comparison} is not a plain bound on rate(...) or change(...)")
        low, high = comparison.parts
        upper = bool(low.signals())
        moving, bound = (low, high) if upper else (high, low)
        if moving.kind == "negative":
            moving, bound, upper = moving.parts[0], Formula("negative", (bound,)), not upper
        limit = graph.constants.get(self._number(bound, system.between)[0])
        if moving.kind not in ("rate", "change") or limit is None or bound.signals():
            raise Unprovable(f"{comparison} is not a plain bound on rate(...) or change(...)")
        if moving.kind == "change":
            if not (limit >= 0 if upper else limit <= 0):
                raise Unprovable(f"{comparison} depends on the step")
            limit = 0.0
        goals: list[int] = []
        for node in self._number(moving.parts[0], system.between):
            smooth = system.is_state_function(node) and is_lipschitz(graph, node, system.rates, {})
            if not smooth or any(leaves(graph, [node]) & jump.new.keys() for jump in system.jumps):
                raise Unprovable(f"{moving.parts[0]} may jump, so its derivative is not known")
            sides = system.rate_of(node), graph.constant(limit)
            goals += self._domains.of([node])
            goals.append(graph.apply(RELATIONS[comparison.kind], *sides[:: 1 if upper else -1]))
        return goals

    def _condition(self, node: Formula, values: Signals) -> list[int]:
        if node.kind in ("all", "any"):
            return [self._reduced(node.kind, self._condition(node.parts[0], values))]
        if node.kind not in COMPARISONS:
            return self._each(node, [self._condition(part, values) for part in node.parts])
        kind = MIRRORED.get(node.kind, node.kind)
        sides = [self._number(part, values) for part in node.parts]
        pairs, truths = by_element(node, sides[::-1] if node.kind in MIRRORED else sides), []
        for index, (small, large) in enumerate(pairs):
            truth = self._system.term(self._graph.apply(RELATIONS[kind], small, large))
            # A comparison with a NaN fails.
            needed = self._domains.of([truth.node])
            truths.append(self._reduced("and", [(~truth if kind == "!=" else truth).node, *needed]))
            if values is self._system.between:
                text = str(node) + (f" for element {index}" if len(pairs) > 1 else "")
                self._add_hints(text, kind, small, large)
        return truths

    def _add_hints(self, text: str, kind: str, small: int, large: int) -> None:
        self.hints.append(Hint(text, small, large, kind in ("<", "!=")))
        if kind in ("==", "!="):
            self.hints.append(Hint(text, large, small, kind == "!="))

    def _hint_from(self, condition: int, what: str) -> None:
        kind, *operands = self._graph.nodes[condition]
        if kind in ("less", "less_equal"):
            self._add_hints(f"the domain of {what}", "<" if kind == "less" else "<=", *operands)

    def _number(self, node: Formula, values: Signals) -> list[int]:
        system, kind = self._system, node.kind
        if kind in ("number", "t"):
            return [system.time if kind == "t" else self._graph.constant(node.value)]
        if kind == "signal":
            name, element = node.value
            nodes = values[system.model.source(name)]
            if element is None:
                return nodes
            return [nodes[element_index(name, element, self._type(name))]]
        if kind in ("lower", "upper"):
            name = node.parts[0].value[0]
            return [
                *map(self._graph.constant, declared_bound(name, self._type(name), kind).tolist())
            ]
        if kind in ("initial", "integral"):
            of = self._number(node.parts[0], system.row if kind == "initial" else system.between)
            return [self._auxiliary_state(kind, each, str(node)) for each in of]
        if kind in ("rate", "change"):
            raise Unprovable(f"{node} depends on the step")
        parts = [self._number(part, values) for part in node.parts]
        return [self._reduced("+", parts[0])] if kind == "sum" else self._each(node, parts)

    def _type(self, name: str) -> SignalType:
        model = self._system.model
        return model.types.get(name) or model.types[model.source(name)]

    def _auxiliary_state(self, kind: str, of: int, name: str) -> int:
        """A state that keeps a number's first value, or integrates it."""
        system, graph = self._system, self._graph
        if (kind, of) not in self._auxiliary:
            system.computed.append(Computed(name, [of], "rows" if kind == "initial" else "flow"))
            if kind == "initial":
                state = system.add_state(name, substitute(graph, [of], system.first)[0])
            else:
                state = system.add_state(name, graph.constant(0.0), of)
            self._auxiliary[kind, of] = state
        return self._auxiliary[kind, of]

    def _each(self, node: Formula, parts: list[list[int]]) -> list[int]:
        return [self._graph.apply(OPERATIONS[node.kind], *each) for each in by_element(node, parts)]

    def _reduced(self, kind: str, nodes: list[int]) -> int:
        return functools.reduce(functools.partial(self._graph.apply, OPERATIONS[kind]), nodes)


def _reads_time(system: HybridSystem, node: int) -> bool:
    return system.time in leaves(system.graph, [node])


def _parts(formula: Formula) -> tuple[Formula, ...]:
    return conjuncts(_one_sided(formula))


def _one_sided(node: Formula) -> Formula:
    """With `<` and `<=` for each order, and |a| < b as a < b and -a < b."""
    if node.kind not in COMPARISONS:
        return replace(node, parts=tuple(map(_one_sided, node.parts)))
    if node.kind in MIRRORED:
        node = Formula(MIRRORED[node.kind], node.parts[::-1])
    small, large = node.parts
    if node.kind not in ("<", "<=") or small.kind != "abs":
        return node
    sides = small.parts[0], Formula("negative", small.parts)
    return Formula("and", tuple(Formula(node.kind, (side, large)) for side in sides))


def _text(node: Formula) -> str:
    """A condition as the user would write it, without the normal form's quantifiers."""

    def bare(part: Formula) -> Formula:
        if part.kind == "all":
            return bare(part.parts[0])
        return replace(part, parts=tuple(map(bare, part.parts)))

    return str(bare(node))
