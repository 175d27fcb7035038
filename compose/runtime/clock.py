"""Time as a whole number of steps."""

import functools
import math
import numbers
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loopwright.compose.errors import DiagramError

# Times closer than this share of a step are one instant.
SAME_INSTANT = 1e-9
MAX_STEPS = 2**50


class Clock:
    """The step, the number of steps, and each sampled block's period in steps."""

    def __init__(self, t_end: float, dt: float, periods: Mapping[str, Any]) -> None:
        _check_time("dt", dt)
        if not (isinstance(t_end, numbers.Real) and t_end == 0):
            _check_time("t_end", t_end)
        spans = {f"the period of {path}": period for path, period in periods.items()}
        for name, period in spans.items():
            _check_time(name, period)
        spans["t_end"] = t_end
        self.dt = float(dt)
        if t_end / dt > MAX_STEPS:
            raise DiagramError(f"t_end / dt is {t_end / dt:.3g} steps. Use a larger dt.")
        uneven = [name for name, span in spans.items() if not self._divides(span)]
        if uneven:
            remedy = f"dt = {_working_step(list(spans.values()), dt)} would work."
            raise DiagramError(
                *(f"{n} ({spans[n]:g}) is not a multiple of dt ({dt:g}). {remedy}" for n in uneven)
            )
        self.steps = round(t_end / dt)
        self.periods = {path: round(period / dt) for path, period in periods.items()}
        # k * 3 / 200 is the float nearest to k * 0.015, which a product is not.
        ratio = _ratio(self.dt)
        exact = ratio.denominator < 2**40 and float(ratio) == self.dt
        self.numerator = float(ratio.numerator) if exact else self.dt
        self.denominator = float(ratio.denominator) if exact else 1.0

    def time(self, step: Any) -> Any:
        return step * self.numerator / self.denominator

    def inside_steps(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """Those of the times that are not instants, in order, and then infinity."""
        position = times[(times > 0) & (times < self.time(self.steps + 1))]
        steps = position / self.dt
        apart = np.abs(steps - np.round(steps)) > SAME_INSTANT + 1e-15 * steps
        inner = np.sort(position[apart])
        distinct = np.diff(inner, prepend=-np.inf) > SAME_INSTANT * self.dt
        return np.append(inner[distinct], np.inf)

    def _divides(self, span: float) -> bool:
        steps = span / self.dt
        whole = round(steps)
        return abs(steps - whole) <= SAME_INSTANT + 1e-15 * steps and (whole > 0 or span == 0)


def _check_time(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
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


def _working_step(spans: list[float], dt: float) -> str:
    """The largest step, no larger than `dt`, that divides every span."""
    ratios = [_ratio(float(span)) for span in spans if span]
    common = Fraction(
        math.gcd(*(r.numerator for r in ratios)), math.lcm(*(r.denominator for r in ratios))
    )
    step = common / math.ceil(common / _ratio(float(dt)))
    decimal = f"{float(step):.12g}"
    return decimal if Fraction(decimal) == step else str(step)
