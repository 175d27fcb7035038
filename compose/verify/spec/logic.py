"""Rewriting a specification: its normal form, its conjuncts and its premises."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

from loopwright.compose.verify.spec.formula import COMPARISONS, QUANTIFIERS, TEMPORAL, Formula

# An `or` is distributed over `and` only while that gives at most this many conjuncts.
MAX_CONJUNCTS = 64
_PAIRS = [
    *[("<", ">="), (">", "<="), ("==", "!=")],
    *[("and", "or"), ("all", "any"), ("always", "eventually"), ("until", "release")],
]
OPPOSITE = dict(_PAIRS) | {second: first for first, second in _PAIRS}


@functools.lru_cache(maxsize=4096)
def normal_form(node: Formula, negated: bool = False, bare: str | None = "all") -> Formula:
    """The same condition with no `not` or `implies`, so a NaN fails whichever way it is put.

    A comparison of vectors outside `all` and `any` must hold for every element. Where it is
    negated, its opposite gets the quantifier `bare`, which is `None` inside a quantifier.
    """
    if node.kind == "not":
        return normal_form(node.parts[0], not negated, bare)
    if node.kind == "implies":
        premise, conclusion = node.parts
        sides = normal_form(premise, not negated, bare), normal_form(conclusion, negated, bare)
        return Formula("and" if negated else "or", sides, value="implies")
    kind = OPPOSITE[node.kind] if negated else node.kind
    if kind in COMPARISONS:
        comparison = Formula(kind, node.parts)
        return comparison if bare is None else Formula(bare if negated else "all", (comparison,))
    inner = None if kind in QUANTIFIERS else bare
    return Formula(kind, tuple(normal_form(p, negated, inner) for p in node.parts), node.value)


@functools.lru_cache(maxsize=4096)
def conjuncts(node: Formula) -> tuple[Formula, ...]:
    """Conditions that all hold just when this one, in normal form, does."""
    if node.kind not in ("and", "or", "always", "all"):
        return (node,)
    split = [conjuncts(part) for part in node.parts]
    if node.kind == "and":
        return split[0] + split[1]
    if not 1 < math.prod(map(len, split)) <= (MAX_CONJUNCTS if node.kind == "or" else math.inf):
        return (node,)
    if node.kind == "or":
        return tuple(replace(node, parts=(a, b)) for a in split[0] for b in split[1])
    return tuple(replace(node, parts=(part,)) for part in split[0])


def reach(node: Formula) -> float:
    """How far past its own row a condition looks."""
    own = node.value[1] if node.kind in TEMPORAL else 0.0
    return own + max(map(reach, node.parts), default=0.0)


def implications(
    node: Formula, start: float = 0.0, end: float = 0.0
) -> Iterator[tuple[Formula, float, float]]:
    """Each `implies`, with the times from `start` to `end` at which it is judged."""
    if node.kind == "implies":
        yield node, start, end
    for index, part in enumerate(node.parts):
        if part.is_condition:
            first, last = node.value if node.kind in TEMPORAL else (0.0, 0.0)
            held = node.kind == "until" and index == 0
            yield from implications(part, start + (0.0 if held else first), end + last)


def warn_of_parts_at_start(formula: Formula, stacklevel: int) -> None:
    """Warn of what no time operator covers, which is nearly always a slip."""
    for part in _at_start(formula):
        remedy = f"write always({part})" if part is formula else "put it inside always(...)"
        warnings.warn(
            f"{str(part)!r} is judged at t = 0 alone. For the whole run, {remedy}. "
            "If the start is meant, put its signals in initial(...).",
            stacklevel=stacklevel + 1,
        )


def _at_start(node: Formula) -> Iterator[Formula]:
    if not node.looks_past_start:
        if _varies(node):
            yield node
    elif node.kind not in TEMPORAL:
        for part in node.parts:
            yield from _at_start(part)


def _varies(node: Formula) -> bool:
    if node.kind in ("initial", "lower", "upper"):
        return False
    return node.kind in ("signal", "t") or any(map(_varies, node.parts))
