"""The course of one proof: each goal outright, or else from invariants."""

from __future__ import annotations

from loopwright.compose.verify.proof.candidates import guesses
from loopwright.compose.verify.proof.claims import Claims, Goal
from loopwright.compose.verify.proof.expressions import Facts, Unprovable, substitute
from loopwright.compose.verify.proof.invariants import Invariants
from loopwright.compose.verify.proof.solver import RangeSolver
from loopwright.compose.verify.proof.system import HybridSystem
from loopwright.compose.verify.spec.formula import Formula


def argue(system: HybridSystem, formula: Formula, seconds: float) -> str:
    """Prove a specification and say how, or raise `Unprovable`."""
    solver, graph = RangeSolver(system.graph, seconds), system.graph
    claims = Claims(system, formula)

    def follows(goal: Goal, facts: Facts, quick: bool = False) -> bool:
        # A row shows each state after its block has corrected it.
        later = substitute(graph, [goal.node], system.corrected if goal.when == "rows" else {})
        return any(solver.holds(node, facts, quick) for node in dict.fromkeys([*later, goal.node]))

    goals = []
    for goal in claims.goals:
        if solver.holds(goal.node, system.facts, quick=True):
            continue
        (first,) = substitute(graph, [goal.node], system.first)
        if goal.when != "flow" and not solver.holds(first, system.facts):
            raise Unprovable(f"{goal.text} could not be shown even at the start")
        if goal.when != "first" and not follows(goal, system.facts):
            goals.append(goal)
    if not goals:
        return "it holds outright, in every state"
    invariants, faults = Invariants(system, solver), dict[int, str]()
    for stage, candidates in enumerate(guesses(system, claims.hints, [g.node for g in goals])):
        before = invariants.facts
        # The first set is part of the second, so z3 need not toil over it.
        solver.quick = stage == 0
        invariants.establish(candidates)
        solver.quick = False
        faults |= {each.node: each.fault for each in candidates if not each.bounds}
        if invariants.facts != before:
            goals = [goal for goal in goals if not follows(goal, invariants.facts)]
        if not goals:
            return "it follows from an invariant of the flow and the jumps"
    used = set(graph.needed([goals[0].node]))
    fault = next((text for node, text in reversed(faults.items()) if node in used), "")
    reason = f"no invariant was found that gives {goals[0].text}" + (f": {fault}" if fault else "")
    raise Unprovable(reason + (", and z3 ran out of time on a step" if solver.gave_up else ""))
