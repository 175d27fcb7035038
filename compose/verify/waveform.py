"""An input signal whose form is all in its parameters, so that a search never recompiles."""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.ports import Output, Random, Signal


class Waveform(Block):
    """y = level + a step + a ramp + a pulse + uniform noise, clipped to [lower, upper].

    The step and the pulse switch at the instants nearest their times. Noise is drawn each step.
    """

    lower: Any
    upper: Any
    _: KW_ONLY
    level: Any = 0.0
    step: Any = 0.0
    step_at: float = 0.0
    ramp: Any = 0.0
    ramp_at: float = 0.0
    ramp_for: float = 0.0
    pulse: Any = 0.0
    pulse_at: float = 0.0
    pulse_for: float = 0.0
    noise: Any = 0.0
    unit: str | None = None
    labels: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        # At their full shape from the start, or setting them would change the block's structure.
        zero = np.zeros(np.broadcast(self.lower, self.upper).shape)
        for name in ("level", "step", "ramp", "pulse", "noise"):
            object.__setattr__(self, name, getattr(self, name) + zero)

    def declare(self) -> dict[str, Any]:
        shape = np.broadcast(self.lower, self.upper).shape
        y = Output(shape, unit=self.unit, labels=self.labels)
        return {"y": y, "w": Random(shape, uniform=True)}

    def output(self, t: Signal, t_mid: Signal, dt: Signal, w: Signal) -> Signal:
        pulsing = (t_mid >= self.pulse_at) & (t_mid < self.pulse_at + self.pulse_for)
        value = (
            self.level
            + np.where(t_mid >= self.step_at, self.step, 0.0)
            + self.ramp * np.clip((t - self.ramp_at) / np.maximum(self.ramp_for, dt), 0.0, 1.0)
            + np.where(pulsing, self.pulse, 0.0)
            + self.noise * (2 * w - 1)
        )
        return np.clip(value, self.lower, self.upper)


def waveform_ranges(lower: Any, upper: Any, t_end: float) -> dict[str, tuple[Any, Any]]:
    """The range of each parameter that shapes a waveform."""
    span = upper - lower
    return {
        "level": (lower, upper),
        **dict.fromkeys(["step", "ramp", "pulse"], (-span, span)),
        "noise": (0 * span, span / 2),
        **dict.fromkeys(["step_at", "ramp_at", "ramp_for", "pulse_at", "pulse_for"], (0.0, t_end)),
    }
