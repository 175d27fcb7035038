"""Advice on the options of `learn`, given only after it has been tried."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from loopwright.blocks.adp.errors import LearningError
from loopwright.blocks.adp.selection import Selection
from loopwright.compose.errors import Message

# Factors on the lowest discount that iteration reached: just above it, and with room for noise.
HIGHER = (1.01, 1.3)
# Factors on a discount so heavy that the policy lets the state grow.
LOWER = (0.3, 0.1, 0.0)


def with_tested_advice(refusal: LearningError, refused: Selection, method: str) -> LearningError:
    """The refusal, with the first change of one option that makes the same call succeed."""
    message = Message.of(refusal)
    for discount in _alternatives(refusal, refused):
        problem, options = refused.problem, refused.options
        if discount is None:
            problem, advice = problem.unanchored(), "With anchored=False"
        else:
            options, advice = options._replace(discount=discount), f"With discount={discount:g}"
            if discount > refused.discount:
                advice = f"It worked down to a discount of {discount:g}. {advice}"
        with suppress(LearningError):
            report = Selection(problem, refused.data, options).choose(method).report
            advice += " a policy passes the check"
            if report is not None and report.growth > 0:
                advice += ", though its loop does not settle"
            return LearningError(message.reworded(f"{message} {advice}."), discount)
    return LearningError(message)


def _alternatives(refusal: LearningError, refused: Selection) -> Iterator[float | None]:
    """Discounts as a message shows them, and None for freeing the policy at zero error."""
    if refused.problem.features.anchored and any(plant.loaded for plant in refused.plants):
        yield None
    if refusal.discount is not None:
        yield from (float(f"{factor * refusal.discount:.3g}") for factor in HIGHER)
    elif refused.growing and refused.discount:
        yield from (float(f"{factor * refused.discount:.3g}") for factor in LOWER)
