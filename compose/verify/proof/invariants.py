"""Finding bounds that the start meets, and that no flow and no jump can break.

All candidates are assumed at once. One that is not kept gives way to its next looser bound, or is
dropped, until those that are left keep each other. With g ≥ 0 for each, the flow keeps one if

- g is affine in the continuous states, g' is locally Lipschitz, and g' ≥ 0 on the face g = 0 of
  the set of the affine candidates; or
- g is locally Lipschitz, and g' ≥ −L |g| in a band around g = 0, while no other candidate is
  broken by more than g is.

Either way the worst breach v obeys v' ≤ C v for some C, so by Grönwall's inequality it stays 0.
The first way needs no condition on g's gradient, as Hoffman's bound holds for any polyhedron.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass

from loopwright.compose.tracing.graph import intervals
from loopwright.compose.tracing.graph.intervals import ANY, NON_NEGATIVE, Interval
from loopwright.compose.tracing.graph.terms import Term
from loopwright.compose.verify.proof.expressions import (
    Facts,
    is_affine,
    is_lipschitz,
    leaves,
    substitute,
)
from loopwright.compose.verify.proof.solver import RangeSolver
from loopwright.compose.verify.proof.system import HybridSystem

# The half-width of the band round g = 0. A power of 2 is exact in z3's rationals too.
BAND = 2.0**-20
# The constant L. Any finite one is sound, and a large one proves more.
STEEPEST = 2.0**20


@dataclass(eq=False)
class Candidate:
    """`sign` · node ≤ the first of `bounds`, which rise. `fault` says what broke the last one."""

    text: str
    node: int
    sign: float
    bounds: list[float]
    fault: str = ""

    def within(self, slack: float = 0.0) -> Interval:
        most = intervals.add(self.bounds[0], slack).high
        return Interval(-math.inf, most) if self.sign > 0 else Interval(-most, math.inf)


class Invariants:
    """`facts` grows by what `establish` proves."""

    def __init__(self, system: HybridSystem, solver: RangeSolver) -> None:
        self._system, self._solver, self._graph = system, solver, system.graph
        self.facts = dict(system.facts)
        graph = system.graph
        self._rate = functools.cache(system.rate_of)
        self._affine = functools.cache(lambda node: is_affine(graph, node, system.rates))
        self._leaves = functools.cache(lambda node: leaves(graph, [node]))

    def establish(self, candidates: Iterable[Candidate]) -> None:
        """Prove as many of these as keep each other."""
        alive = [each for each in candidates if self._starts_within(each)]
        steady = 0
        while steady < len(alive):
            candidate = alive.pop(0)
            fault = self._fault(candidate, alive)
            steady = 0 if fault else steady + 1
            if fault:
                candidate.fault = f"{fault} may break it"
                del candidate.bounds[0]
            if candidate.bounds and not self._is_known(candidate):
                alive.append(candidate)
            elif not fault:
                steady -= 1
        self.facts = _assuming(self.facts, [(each.node, each.within()) for each in alive])

    def _is_known(self, candidate: Candidate) -> bool:
        known = self.facts.get(candidate.node, ANY)
        return intervals.meet(known, candidate.within()) == known

    def _starts_within(self, candidate: Candidate) -> bool:
        """Drop the bounds that the start may break, and say whether one worth proving is left."""
        system = self._system
        (start,) = substitute(self._graph, [candidate.node], system.start)
        while candidate.bounds and not self._solver.shows(start, candidate.within(), system.facts):
            candidate.fault = "the start may break it"
            del candidate.bounds[0]
        return bool(candidate.bounds) and not self._is_known(candidate)

    def _fault(self, candidate: Candidate, others: list[Candidate]) -> str:
        facts = _assuming(self.facts, [(c.node, c.within()) for c in [candidate, *others]])
        variables = self._leaves(candidate.node)
        for jump in self._system.jumps:
            if not variables.isdisjoint(jump.new):
                (after,) = substitute(self._graph, [candidate.node], jump.new)
                if not self._solver.shows(after, candidate.within(), facts):
                    return jump.name
        flows = not variables.isdisjoint(self._system.rates)
        return "the flow" if flows and not self._flow_keeps(candidate, others, facts) else ""

    def _flow_keeps(self, candidate: Candidate, others: list[Candidate], facts: Facts) -> bool:
        system, graph, node = self._system, self._graph, candidate.node
        if not is_lipschitz(graph, node, system.rates, facts):
            return False
        rate = system.term(self._rate(node))
        inward = -rate if candidate.sign > 0 else rate
        if self._affine(node) and is_lipschitz(graph, rate.node, system.rates, facts):
            face = {n: within for n, within in facts.items() if self._affine(n)}
            face = _assuming(face, [(node, intervals.of(candidate.sign * candidate.bounds[0]))])
            return self._solver.shows(inward.node, NON_NEGATIVE, face)
        gap = self._gap(candidate)
        centre = candidate.sign * candidate.bounds[0]
        band = [(node, intervals.add(centre, Interval(-BAND, BAND)))]
        for other in others:
            flows = not self._leaves(other.node).isdisjoint(system.rates)
            band.append((other.node, other.within(BAND * flows)))
            if flows:
                band.append(((self._gap(other) - system.f.minimum(gap, 0.0)).node, NON_NEGATIVE))
        claim = inward + abs(gap) * STEEPEST
        return self._solver.shows(claim.node, NON_NEGATIVE, _assuming(self.facts, band))

    def _gap(self, candidate: Candidate) -> Term:
        value = self._system.term(candidate.node)
        return candidate.bounds[0] - value if candidate.sign > 0 else value + candidate.bounds[0]


def _assuming(facts: Facts, more: Iterable[tuple[int, Interval]]) -> dict[int, Interval]:
    joined = dict(facts)
    for node, within in more:
        joined[node] = intervals.meet(joined.get(node, ANY), within)
    return joined
