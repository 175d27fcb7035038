"""Cutting each step into equal parts until the recorded signals meet a tolerance."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable

import numpy as np

from loopwright.compose.errors import DiagramError, Kind, Message, SimulationError
from loopwright.compose.results.result import Result

# Rounding makes a tighter tolerance impossible to meet.
MIN_RTOL = 1e-13
# A difference under this share of the largest recorded value is rounding.
ROUNDING = 1e-13
# The most parts into which a step is cut.
MAX_PARTS = 2**17
# The most steps of one run that is all compiled.
MAX_STEPS = 100_000_000
# The most steps of a run that calls Python, which is far slower.
MAX_PYTHON_STEPS = 500_000
# A run that fails at the same time with this many parts has a fault of its own.
MAX_FAILING_STEPS = 3_000_000


def check_rtol(rtol: object) -> None:
    if (
        isinstance(rtol, bool)
        or not isinstance(rtol, numbers.Real)
        or not MIN_RTOL <= float(rtol) < 1
    ):
        raise DiagramError(
            f"rtol must be a number from {MIN_RTOL:g} up to 1, such as 1e-6, not {rtol!r}."
        )


def refined(run: Callable[[int, bool], Result], rtol: float, steps: int, order: int) -> Result:
    """The first run that differs by under `rtol` from one with at most half as many parts.

    `run(parts, judged)` gives a run, with its warnings if it is `judged`.
    """
    parts, limit, coarse = 1, MAX_STEPS, None
    errors: list[float] = []
    why = ""
    while parts <= MAX_PARTS and (parts <= 3 or parts * steps <= limit):
        try:
            fine = run(parts, False)
        except SimulationError as error:
            if (
                parts * steps > min(limit, MAX_FAILING_STEPS)
                or parts >= MAX_PARTS
                or not _may_be_the_step(error)
            ):
                raise
            parts, coarse, why = 4 * parts, None, f"the run still fails ({error})"
            limit = min(limit, _limit(error.result))
            continue
        limit, factor = _limit(fine), 2
        if coarse is not None:
            excess, name, time = _worst(coarse, fine, rtol)
            if excess <= 1:
                # Two runs can agree while both are wrong, as when limits hide a blow-up.
                if not (fine := run(parts, True)).warnings:
                    return fine
                why = fine.warnings[0]
            else:
                why = f"{name} still changes by {excess * rtol:.1g} of its size at t = {time:g}"
                errors.append(excess)
                if len(errors) > 5 and excess * rtol < 1e-9 and excess > errors[-3] / 2:
                    break
                # Leap to half the parts that the solver's order asks for, if it shows that order.
                if (
                    len(errors) > 1
                    and errors[-2] > 0.7 * 2**order * excess
                    and excess * rtol < 0.01
                ):
                    factor = 2 ** max(1, math.ceil(math.log2(excess) / order) - 1)
        if factor > 2 and parts * factor * 2 <= min(MAX_PARTS, limit // max(steps, 1)):
            parts, coarse = parts * factor, None
        else:
            # Three at first, since halves keep an alias of a periodic input.
            parts, coarse = max(2 * parts, 3), fine
    raise SimulationError(
        f"cannot meet rtol = {rtol:g}: with {parts // 2} parts to a step, {why.rstrip('.')}. "
        "Ask for less, use a solver of higher order, or leave signals that jump or chatter out of "
        "record=."
    )


def _limit(result: Result | None) -> int:
    compiled = result is not None and Message.of(result.engine_reason).kind is Kind.COMPILED
    return MAX_STEPS if compiled else MAX_PYTHON_STEPS


def _may_be_the_step(error: SimulationError) -> bool:
    return error.result is not None and bool(error.time or error.result.t.size)


def _worst(coarse: Result, fine: Result, rtol: float) -> tuple[float, str, float]:
    """The greatest difference over what is allowed, with its signal and time."""
    rows = min(len(coarse.t), len(fine.t)) - (len(coarse.t) != len(fine.t))
    peaks = {name: abs(fine[name]).max(axis=0, initial=0.0) for name in fine}
    largest = max((np.max(peak, initial=0.0) for peak in peaks.values()), default=0.0)
    worst = 0.0, "", 0.0
    for name, peak in peaks.items():
        # Half, since the finer run's error may be as large as the difference.
        allowed = 0.5 * rtol * peak + ROUNDING * largest + 1e-300
        excess = (abs(coarse[name][:rows] - fine[name][:rows]) / allowed).reshape(rows, -1)
        if excess.size and excess.max() > worst[0]:
            worst = float(excess.max()), name, float(fine.t[excess.max(axis=1).argmax()])
    return worst
