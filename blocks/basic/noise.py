"""Noise and test signals, each held for its `period`.

Random numbers come from a stream keyed by the run's seed and the block's path. Each element of a
vector has its own numbers.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from loopwright.blocks import checks
from loopwright.blocks.base import Numbers, Typed, common_shape, limited
from loopwright.compose import Block, Input, Output, Random, SampledState, Signal

# For each register length, the bits that are added to bit 0 to give the longest sequence.
TAPS = {
    2: (1,),
    3: (2,),
    4: (3,),
    5: (3,),
    6: (5,),
    7: (6,),
    8: (7, 6, 1),
    9: (5,),
    10: (7,),
    11: (9,),
    12: (11, 10, 4),
    13: (12, 11, 8),
    14: (13, 12, 2),
    15: (14,),
    16: (15, 13, 4),
}


def _check_noise(block: Block, *others: str) -> None:
    checks.numbers(block, "std", *others)
    checks.positive(block, "std", or_zero=True)
    checks.period(block)


class Noise(Typed):
    """White Gaussian noise. Its two-sided spectral density at low frequency is std² · period.

    y[k] = mean + std · w[k],   w ~ N(0, 1)

    Parameters
    ----------
    std : float or array
        The standard deviation.
    period : float
        How long each value is held.
    mean : float or array
        The mean.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.
    """

    std: Numbers
    period: float
    mean: Numbers = 0.0

    def __post_init__(self) -> None:
        _check_noise(self, "mean")

    def declare(self) -> dict[str, Any]:
        return super().declare() | {"w": Random(common_shape(self.std, self.mean))}

    def output(self, w: Signal) -> Signal:
        return self.mean + self.std * w


class UniformNoise(Typed):
    """White noise that stays within bounds.

    y[k] = lower + (upper − lower) · w[k],   w ~ U[0, 1)

    Parameters
    ----------
    lower, upper : float or array
        The bounds.
    period : float
        How long each value is held.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.
    """

    lower: Numbers
    upper: Numbers
    period: float

    def __post_init__(self) -> None:
        checks.numbers(self, "lower", "upper")
        checks.limits(self)
        checks.period(self)

    def declare(self) -> dict[str, Any]:
        draw = Random(common_shape(self.lower, self.upper), uniform=True)
        return super().declare() | {"w": draw}

    def output(self, w: Signal) -> Signal:
        return self.lower + (self.upper - self.lower) * w


class ColouredNoise(Typed):
    """Gauss–Markov noise, which has the deviation `std` from the first sample on.

    y[k] = mean + std · x[k],   x[0] = w[0],   w ~ N(0, 1)
    x[k] = a · x[k−1] + √(1 − a²) · w[k],   a = exp(−period / time_constant)

    Parameters
    ----------
    std : float or array
        The standard deviation.
    period : float
        How long each value is held.
    time_constant : float or array
        The time over which its correlation falls to 1/e.
    mean : float or array
        The mean.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.
    """

    std: Numbers
    period: float
    time_constant: Numbers
    mean: Numbers = 0.0

    started = SampledState(0.0)

    def __post_init__(self) -> None:
        _check_noise(self, "time_constant", "mean")
        checks.positive(self, "time_constant")

    def declare(self) -> dict[str, Any]:
        shape = common_shape(self.std, self.time_constant, self.mean)
        return super().declare() | {"w": Random(shape), "x": SampledState(np.zeros(shape))}

    def output(self, started: Signal, x: Signal, w: Signal) -> Signal:
        return self.mean + self.std * self.update(started, x, w)[1]

    def update(self, started: Signal, x: Signal, w: Signal) -> Signal:
        memory = started * np.exp(-self.period / self.time_constant)
        return 1.0, memory * x + np.sqrt(1 - memory**2) * w


class PRBS(Typed):
    """A pseudo-random binary sequence from a shift register. The seed does not change it.

    y[k] = offset ± amplitude,   repeating after 2^order − 1 periods

    Parameters
    ----------
    period : float
        How long each value is held.
    amplitude : float or array
        Half its swing.
    offset : float or array
        The middle of its two values.
    order : int
        The register's length, from 2 to 16.
    unit, labels : optional
        The unit of `y`, and a name for each of its elements.
    """

    period: float
    amplitude: Numbers = 1.0
    offset: Numbers = 0.0
    order: int = 9

    def __post_init__(self) -> None:
        checks.period(self)
        checks.numbers(self, "amplitude", "offset")
        checks.count(self, "order", min(TAPS), max(TAPS))

    def declare(self) -> dict[str, Any]:
        return super().declare() | {"bits": SampledState(np.ones(self.order))}

    def output(self, bits: Signal) -> Signal:
        return self.offset + self.amplitude * (2 * bits[0] - 1)

    def update(self, bits: Signal) -> Signal:
        parity = bits[0]
        for tap in TAPS[self.order]:
            parity = abs(parity - bits[tap])
        return np.array([*bits[1:], parity])


class _Corruption(Block):
    std: Numbers
    period: float

    u = Input()
    y = Output(like="u")
    w = Random(like="u")

    def __post_init__(self) -> None:
        _check_noise(self)


class AdditiveNoise(_Corruption):
    """Samples its input and adds noise, as a sensor does.

        y[k] = u[k] + std · w[k],   w ~ N(0, 1)

    To disturb a signal without sampling it, use `Sum` and `Noise`.

    Parameters
    ----------
    std : float or array
        The standard deviation, in the input's unit.
    period : float
        How long each value is held.
    """

    def output(self, u: Signal, w: Signal) -> Signal:
        return u + self.std * w


class MultiplicativeNoise(_Corruption):
    """Samples its input and scales it by a random factor. `lower=0` keeps the input's sign.

        y[k] = u[k] · max(1 + std · w[k], lower),   w ~ N(0, 1)

    To disturb a signal without sampling it, use `Product` and `Noise` with `mean=1`.

    Parameters
    ----------
    std : float or array
        The standard deviation of the factor.
    period : float
        How long each value is held.
    lower : float or array, optional
        The least factor.
    """

    lower: Numbers = None

    def __post_init__(self) -> None:
        _check_noise(self, *([] if self.lower is None else ["lower"]))

    def output(self, u: Signal, w: Signal) -> Signal:
        return u * limited(1 + self.std * w, self.lower, None)
