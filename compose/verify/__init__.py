"""Stating what a loop must do, and checking it: by search, by chance and by proof."""

from loopwright.compose.verify.cases.ranges import Pieces, Simplex
from loopwright.compose.verify.cases.strategies import parameters, values, waveforms
from loopwright.compose.verify.chance import Probability, probability
from loopwright.compose.verify.contract import check_block
from loopwright.compose.verify.falsification.counterexample import Counterexample
from loopwright.compose.verify.falsification.falsify import assert_holds, falsify, search
from loopwright.compose.verify.falsification.verdict import Verdict
from loopwright.compose.verify.proof.prove import Proof, prove
from loopwright.compose.verify.spec.formula import SpecError
from loopwright.compose.verify.spec.outcome import Outcome, check
from loopwright.compose.verify.spec.properties import (
    agree,
    conserves,
    does_not_increase,
    non_negative,
    rate_limited,
    settles,
    within_bounds,
)

__all__ = [
    "Counterexample",
    "Outcome",
    "Pieces",
    "Probability",
    "Proof",
    "Simplex",
    "SpecError",
    "Verdict",
    "agree",
    "assert_holds",
    "check",
    "check_block",
    "conserves",
    "does_not_increase",
    "falsify",
    "non_negative",
    "parameters",
    "probability",
    "prove",
    "rate_limited",
    "search",
    "settles",
    "values",
    "waveforms",
    "within_bounds",
]
