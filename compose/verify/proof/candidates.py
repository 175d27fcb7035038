"""Guesses at invariants, from the likeliest to the most far-fetched. None needs to be true."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from loopwright.compose.tracing.graph.derivatives import tangents
from loopwright.compose.tracing.graph.intervals import ANY, meet
from loopwright.compose.tracing.graph.nodes import OPERATIONS
from loopwright.compose.verify.proof.claims import Hint
from loopwright.compose.verify.proof.expressions import enclose, is_affine, leaves
from loopwright.compose.verify.proof.invariants import Candidate
from loopwright.compose.verify.proof.system import HybridSystem, element_name

# A strict bound is tried this much inside itself, as a share of its size.
INSIDE = 1e-9
# The bounds that are tried on each side of a state.
MAX_THRESHOLDS = 24
# With more states than this, trying a box for each takes too long.
MAX_BOXED_STATES = 40
# z3 rarely decides a quadratic form in more states than this.
MAX_ELLIPSOID_STATES = 4
# The steps of Newton's method toward the equilibrium at an ellipsoid's centre.
NEWTON_STEPS = 8


def guesses(
    system: HybridSystem, hints: Sequence[Hint], goals: Sequence[int]
) -> Iterator[list[Candidate]]:
    """Ever larger sets of candidates for these goals."""
    variables = system.influences(goals)
    hints = [
        h
        for h in hints
        if leaves(system.graph, [h.small, h.large]) <= variables | system.parameters
    ]

    def stated() -> list[Candidate]:
        return [candidate for hint in hints for candidate in _stated(system, hint)]

    yield _merged(stated())
    yield _merged([*stated(), *_unimplied(system, [*_declared(system, variables)])])
    states = sorted(variables & system.start.keys())
    if len(states) <= MAX_BOXED_STATES:
        boxes = _boxes(system, states, variables, stated())
        yield _merged([*stated(), *_unimplied(system, [*_declared(system, variables)]), *boxes])
    for ellipsoid in _ellipsoids(system, [n for n in states if n in system.rates], stated()):
        yield [ellipsoid]


def _merged(candidates: Iterable[Candidate]) -> list[Candidate]:
    merged: dict[tuple[int, float], Candidate] = {}
    for each in candidates:
        kept = merged.setdefault((each.node, each.sign), each)
        kept.bounds = sorted({x for x in kept.bounds + each.bounds if math.isfinite(x)})
    return list(merged.values())


def _unimplied(system: HybridSystem, candidates: list[Candidate]) -> Iterator[Candidate]:
    """Leave out bounds on sums that the bounds on their terms give, as they are hard to keep."""
    graph = system.graph
    for each in candidates:
        if graph.operands(each.node):
            terms = {c.node: c.within() for c in candidates if c.sign == each.sign}
            del terms[each.node]
            found = (enclose(graph, [each.node], {**system.facts, **terms}) or {}).get(
                each.node, ANY
            )
            if meet(found, each.within()) == found:
                continue
        yield each


def _stated(system: HybridSystem, hint: Hint) -> Iterator[Candidate]:
    """The comparison itself and, against a tolerance, that there is no error at all."""
    graph = system.graph
    small, large = (graph.constants.get(node) for node in (hint.small, hint.large))
    if large is not None:
        forms = [(hint.small, 1.0, large)]
    elif small is not None:
        forms = [(hint.large, -1.0, -small)]
    else:
        forms = [
            (hint.small, 1.0, 0.0),
            (graph.apply("subtract", hint.small, hint.large), 1.0, 0.0),
        ]
    for node, sign, bound in forms:
        while graph.nodes[node][0] == "negative":
            node, sign = graph.nodes[node][1], -sign
        if system.is_state_function(node) or node in system.delayed:
            inside = bound - hint.strict * INSIDE * (abs(bound) or 1.0)
            yield Candidate(hint.text, node, sign, [inside, *([0.0] if inside > 0 else [])])


def _declared(system: HybridSystem, variables: set[int]) -> Iterator[Candidate]:
    """The bounds that states, and the ports that are affine in them, declare."""
    model = system.model
    for name, kind in model.types.items():
        nodes = system.between.get(model.source(name), []) if kind.bounds else []
        for index, node in enumerate(nodes if len(nodes) == math.prod(kind.shape) else []):
            plain = system.is_state_function(node) and is_affine(system.graph, node, system.rates)
            if plain and leaves(system.graph, [node]) <= variables:
                for sign, edge in zip((-1.0, 1.0), kind.bounds or (), strict=True):
                    if edge is not None:
                        bound = float(np.broadcast_to(np.ravel(edge), len(nodes))[index])
                        yield Candidate(element_name(name, kind, index), node, sign, [sign * bound])


def _boxes(
    system: HybridSystem, states: list[int], variables: set[int], stated: list[Candidate]
) -> Iterator[Candidate]:
    """For each state, the numbers that stand in the specification, the ranges and the equations."""
    laws = [
        law[n] for law in (system.rates, *(j.new for j in system.jumps)) for n in states if n in law
    ]
    ranges = enclose(system.graph, [*laws, *variables], system.facts) or {}
    numbers = [0.0, *(bound for candidate in stated for bound in candidate.bounds)]
    for node in sorted(ranges, key=lambda n: n not in variables):
        numbers += ranges[node] if isinstance(ranges[node], tuple) else ()
    sizes = [x for x in dict.fromkeys(map(abs, numbers)) if x == 0 or 1e-100 < x < 1e100]
    thresholds = [sign * x for x in sizes[: MAX_THRESHOLDS // 2] for sign in (-1, 1)]
    for state in states:
        for sign in (-1.0, 1.0):
            yield Candidate(system.names[state], state, sign, thresholds)


def _ellipsoids(
    system: HybridSystem, states: list[int], stated: list[Candidate]
) -> Iterator[Candidate]:
    """Level sets of Lyapunov functions of the linearised flow, as large as the claims allow."""
    if not 2 <= len(states) <= MAX_ELLIPSOID_STATES:
        return
    from scipy.linalg import solve_continuous_lyapunov

    rates = [system.rates[state] for state in states]
    centre = np.zeros(len(states))
    for _ in range(NEWTON_STEPS):
        values, jacobian = linearised(system, rates, states, centre)
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            return
        centre = centre - np.linalg.lstsq(jacobian, values)[0]
    poles, modes = np.linalg.eig(jacobian)
    shapes = []
    if np.linalg.cond(modes) < 1e3:
        shapes.append(np.linalg.inv(modes @ modes.conj().T).real)
    if poles.real.max() < -1e-9 * np.abs(poles).max():
        shapes.append(solve_continuous_lyapunov(jacobian.T, -np.eye(len(states))))
    values, normals = linearised(system, [each.node for each in stated], states, centre)
    room = [each.bounds[0] - each.sign * x for each, x in zip(stated, values, strict=True)]
    # Short numbers keep z3's arithmetic cheap, but a lossless loop needs the exact ones.
    offsets = [system.term(n) - float(f"{x:.12g}") for n, x in zip(states, centre, strict=True)]
    for shape in (each / np.abs(each).max() for each in shapes):
        reach = np.einsum("ij,jk,ik->i", normals, np.linalg.pinv(shape), normals)
        levels = [r * r / size for r, size in zip(room, reach, strict=True) if r > 0 and size > 0]
        if levels:
            terms = (
                offsets[i] * offsets[j] * float(f"{x:.6g}")
                for (i, j), x in np.ndenumerate(shape)
                if abs(x) > 1e-12
            )
            energy = sum(terms, system.f.term(0.0)).node
            bounds = [float(f"{share * min(levels):.5g}") for share in (0.25, 0.5, 0.999)]
            yield Candidate("an ellipsoid", energy, 1.0, bounds)


def linearised(
    system: HybridSystem, roots: list[int], states: list[int], at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values of some nodes and their Jacobian by the states, with all else in mid-range."""
    graph, loads = system.graph, {}
    for node in system.names:
        low, high = system.facts.get(node, ANY)
        finite = math.isfinite(high - low)
        loads[graph.nodes[node][1]] = np.float64(
            (low + high) / 2 if finite else min(max(1, low), high)
        )
    slots = [graph.nodes[state][1] for state in states]
    loads |= zip(slots, at, strict=True)
    rows, zero = tangents(graph, roots, slots), graph.constant(0.0)
    entries = [row.get(slot, zero) for row in rows for slot in slots]
    with np.errstate(all="ignore"):
        values = np.array(graph.evaluate(roots + entries, loads, OPERATIONS), dtype=float)
    return values[: len(roots)], values[len(roots) :].reshape(len(roots), len(states))
