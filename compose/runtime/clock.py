"""Time as a whole number of steps."""

from __future__ import annotations

import copy
import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from loopwright.compose.errors import DiagramError
from loopwright.compose.support.arrays import Array

# Times closer than this share of a step are one instant.
SAME_INSTANT = 1e-9
# Up to here a float counts steps exactly, with bits to spare.
MAX_STEPS = 2**50


class Clock:
    """The step, the number of steps, and each sampled block's period in steps.

    With `substeps`, a step here is that part of the user's, which is `grid`.
    """

    grid: float
    dt: float
    substeps: int
    steps: int
    periods: dict[str, int]
    denominator: float

    def __init__(
        self, t_end: float, dt: float, periods: Mapping[str, Any], substeps: int = 1
    ) -> None:
        check_span(t_end, dt, substeps)
        spans = {f"the period of {path}": period for path, period in periods.items()}
        for name, period in spans.items():
            _check_time(name, period)
        spans["t_end"] = t_end
        self.grid, self.substeps, self.dt = float(dt), int(substeps), float(dt) / int(substeps)
        uneven = [name for name, span in spans.items() if not self._divides(span)]
        if uneven:
            remedy = _remedy(spans, uneven, dt)
            raise DiagramError(
                *(
                    f"{n} ({spans[n]:.12g}) is not a multiple of dt ({dt:g}). {remedy}"
                    for n in uneven
                )
            )
        self.steps = round(t_end / dt) * self.substeps
        self.periods = {
            path: round(period / dt) * self.substeps for path, period in periods.items()
        }
        # k * 3 / 200 is the float nearest to k * 0.015, which a product is not.
        ratio = _ratio(self.grid)
        exact = ratio.denominator < 2**40 and float(ratio) == self.grid
        self.numerator = float(ratio.numerator) if exact else self.grid
        self.denominator = (float(ratio.denominator) if exact else 1.0) * self.substeps

    def cut(self, parts: int) -> Clock:
        """The same clock with each step in this many parts."""
        finer = copy.copy(self)
        finer.substeps, finer.steps = self.substeps * parts, self.steps * parts
        finer.dt, finer.denominator = self.grid / finer.substeps, self.denominator * parts
        finer.periods = {path: period * parts for path, period in self.periods.items()}
        return finer

    def period(self, path: str) -> int:
        """In steps. A block with no period of its own ticks at each of the user's steps."""
        return self.periods.get(path, self.substeps)

    def time(self, step: Any) -> Any:
        return step * self.numerator / self.denominator

    def inside_steps(self, times: Array) -> Array:
        """Those of the times that are not instants, in order, and then infinity."""
        position = times[(times > 0) & (times < self.time(self.steps + 1))]
        steps = position / self.dt
        apart = np.abs(steps - np.round(steps)) > SAME_INSTANT + 1e-15 * steps
        inner = np.sort(position[apart])
        distinct = np.diff(inner, prepend=-np.inf) > SAME_INSTANT * self.dt
        return np.append(inner[distinct], np.inf)

    def _divides(self, span: float) -> bool:
        steps = span / self.grid
        whole = round(steps)
        return abs(steps - whole) <= SAME_INSTANT + 1e-15 * steps and (whole > 0 or span == 0)


def check_span(t_end: float, dt: float, substeps: int) -> None:
    _check_time("dt", dt)
    _check_time("t_end", t_end, may_be_zero=True)
    if t_end / dt * substeps > MAX_STEPS:
        raise DiagramError(f"t_end / dt is {t_end / dt:.3g} steps. Use a larger dt.")


def _check_time(name: str, value: Any, may_be_zero: bool = False) -> None:
    real = isinstance(value, float | int | numbers.Real)
    if not (real and (0 < float(value) < math.inf or (may_be_zero and value == 0))):
        raise DiagramError(f"{name} must be a positive, finite number, not {value!r}.")


@functools.lru_cache(maxsize=64)
def _ratio(value: float) -> Fraction:
    """The simplest fraction that a float stands for."""
    exact = Fraction(value)
    for limit in (10**3, 10**6, 10**9, 10**12):
        near = exact.limit_denominator(limit)
        if math.isclose(near, value, rel_tol=1e-14):
            return near
    return exact


def common_step(spans: Sequence[Fraction], longest: Fraction) -> Fraction:
    """The largest step, up to `longest`, that divides every span."""
    if not spans:
        return longest
    common = Fraction(
        math.gcd(*(span.numerator for span in spans)),
        math.lcm(*(span.denominator for span in spans)),
    )
    return common / math.ceil(common / longest)


def _remedy(spans: Mapping[str, float], uneven: list[str], dt: float) -> str:
    """A step that divides every span, or rounder spans if that step is tiny or unwieldy."""
    step = common_step([_ratio(float(span)) for span in spans.values() if span], _ratio(float(dt)))
    text = f"{float(step):.6g}" if Fraction(f"{float(step):.6g}") == step else str(step)
    if step > dt / 100 and len(text) < 12:
        return f"dt = {text} would work."
    rounded = (f"{name} = {max(round(spans[name] / dt), 1) * dt:.12g}" for name in uneven)
    return f"{' and '.join(rounded)} would work."
