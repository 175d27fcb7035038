"""Why a policy fails its check, in words, with the remedy."""

from __future__ import annotations

from loopwright.blocks.adp.errors import refusal
from loopwright.blocks.adp.identification.history import History
from loopwright.blocks.adp.identification.surrogate import LocalPlant
from loopwright.compose.errors import Message

# Sensor noise, over the state's size, from which a message names it as a cause.
NOTED_NOISE = 1e-4


def unstable(plant: LocalPlant, growth: float) -> Message:
    return refusal(
        f"the loop is unstable with the input held for {plant.period:.3g}, the period of the "
        f"data: it grows at {growth:.3g} per unit of time",
        f"{_noise(plant)}Record more, sample faster, or raise R.",
    )


def heavy_discount(growth: float) -> Message:
    return refusal(
        f"the discount is so heavy that the policy lets the state grow, at {growth:.3g} per unit "
        "of time"
    )


def unsettled(growth: float) -> str:
    return (
        f"the loop does not settle: it grows at {growth:.3g} per unit of time. The discount "
        "allows that, and the plant grows as fast without feedback."
    )


def unsure(plant: LocalPlant, finding: str) -> Message:
    return refusal(
        "the data do not support the policy",
        f"They allow many plants, and {finding}. {_noise(plant) or 'The likely cause is noise. '}"
        "Record more, and explore more strongly with each value of the input held for longer.",
    )


def no_effect() -> Message:
    return refusal(
        "the input has no effect on the state that stands out from the noise",
        "Check that u is the input really applied, and with no long delay. Then explore more "
        "strongly, or record more.",
    )


def escapes(share: float) -> Message:
    return refusal(
        f"the loop runs away from {share:.0%} of the recorded states, on a nonlinear model of the "
        "data",
        "Use richer bases, or data from a smaller region.",
    )


def load(offset: float) -> Message:
    return refusal(
        f"an unknown constant load holds the loop off its target, by {offset:.0%} of the state's "
        "size in the data",
        "Correct the feedforward, or measure the input from its steady value.",
    )


def load_note(offset: float) -> str:
    return f"{load(offset)} With anchored=False the policy counters such a load itself."


def history(plant: LocalPlant, found: History) -> Message:
    return refusal(f"the loop may be unstable, as {_cause(plant, found)}", _remedy(found))


def history_note(plant: LocalPlant, found: History) -> str:
    return (
        f"the policy is stable on a model with the past in it, but may be far from the best, as "
        f"{_cause(plant, found)}. {_remedy(found)}"
    )


def _cause(plant: LocalPlant, found: History) -> str:
    if found.delay:
        return (
            f"the input seems to act with a delay of about {found.delay * plant.period:.3g}: "
            f"earlier inputs explain {min(found.share, 1):.0%} of the motion"
        )
    return (
        f"a state seems to be missing: earlier samples explain {min(found.share, 1):.0%} of the "
        "motion"
    )


def _remedy(found: History) -> str:
    if found.delay:
        return f"Add the last {found.delay} values of the input to x, as states that cost nothing."
    return "Record the state that is not measured, or the load that drifts, and add it to x."


def _noise(plant: LocalPlant) -> str:
    if plant.noise < NOTED_NOISE:
        return ""
    return f"The likely cause is sensor noise, at about {plant.noise:.1%} of the state's size. "
