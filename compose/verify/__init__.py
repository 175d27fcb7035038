"""Stating what a loop must do, and checking it: by search, by chance and by proof."""

from loopwright.compose.verify.chance import Probability, probability
from loopwright.compose.verify.contract import check_block
from loopwright.compose.verify.counterexample import Counterexample
from loopwright.compose.verify.falsification import assert_holds, falsify, search
from loopwright.compose.verify.formula import SpecError
from loopwright.compose.verify.outcome import Outcome, check
from loopwright.compose.verify.properties import (
    agree,
    conserves,
    does_not_increase,
    non_negative,
    rate_limited,
    settles,
    within_bounds,
)
from loopwright.compose.verify.proving import Proof, prove
from loopwright.compose.verify.ranges import Pieces, Simplex
from loopwright.compose.verify.strategies import parameters, values, waveforms
from loopwright.compose.verify.verdict import Verdict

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
