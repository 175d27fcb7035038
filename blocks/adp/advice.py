"""Advice on the options of `learn`, given only after it has been tried."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from loopwright.blocks.adp.errors import LearningError
from loopwright.blocks.adp.selection import Selection

# Of the lowest discount that iteration reached, and of one that lets the state grow.
HIGHER = (1.01, 1.3, 2.0, 4.0)
LOWER = (0.3, 0.1, 0.0)


def with_tested_advice(refusal: LearningError, refused: Selection, method: str) -> LearningError:
    """The refusal, with the first change of one option that makes the same call succeed."""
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
            caveat = ", though its loop does not settle" * bool(report and report.growth > 0)
            return LearningError(f"{refusal} {advice} a policy passes the check{caveat}.", discount)
    return LearningError(str(refusal))


def _alternatives(refusal: LearningError, refused: Selection) -> Iterator[float | None]:
    """Discounts as a message shows them, and None for freeing the policy at zero error."""
    if refused.problem.features.anchored and any(plant.loaded for plant in refused.plants):
        yield None
    if refusal.discount is not None:
        yield from (float(f"{factor * refusal.discount:.3g}") for factor in HIGHER)
    elif refused.growing and refused.discount:
        yield from (float(f"{factor * refused.discount:.3g}") for factor in LOWER)
