"""Input signals whose form is all in their parameters, so that a search never recompiles."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import setting
from loopwright.compose.core.ports import Input, Output, Random, Shape, Signal
from loopwright.compose.diagram import Diagram
from loopwright.compose.runtime.ranges import Range
from loopwright.compose.support.arrays import Array

AMPLITUDES = ("level", "step", "ramp", "pulse", "noise", "sine", "square")


class Waveform(Block):
    """y = level + step + ramp + pulse + sine + square + uniform noise, clipped to its limits.

    Parameters
    ----------
    lower, upper : array_like
        The limits, which also give the shape.
    level, step, ramp, pulse, noise, sine, square : array_like
        The height of each part.
    step_at, ramp_at, ramp_for, pulse_at, pulse_for : float
        When a part starts, and how long it takes. It switches at the nearest instant.
    cycle, phase : float
        The period of the sine and the square wave, and their lead as a share of it.
    grid : float, optional
        The time between those instants, whatever the solver's step. The noise is then the input
        `w`. By default they are the solver's, and noise is drawn at each.
    unit, labels : optional
        Those of the output.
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
    sine: Any = 0.0
    square: Any = 0.0
    cycle: float = 1.0
    phase: float = 0.0
    grid: float | None = None
    unit: str | None = None
    labels: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        # At their full shape from the start, or setting them would change the block's structure.
        shape = np.broadcast(self.lower, self.upper).shape
        for name in AMPLITUDES:
            if np.shape(value := getattr(self, name)) != shape:
                object.__setattr__(self, name, value + np.zeros(shape))

    def declare(self) -> dict[str, Any]:
        shape = np.broadcast(self.lower, self.upper).shape
        w = Random(shape, uniform=True) if self.grid is None else Input(shape, default=0.5)
        return {"y": Output(shape, unit=self.unit, labels=self.labels), "w": w}

    def output(self, t: Signal, t_mid: Signal, dt: Signal, w: Signal) -> Signal:
        if self.grid is not None:
            dt, t_mid = self.grid, (np.floor(t_mid / self.grid) + 0.5) * self.grid
        pulsing = (t_mid >= self.pulse_at) & (t_mid < self.pulse_at + self.pulse_for)
        turns = t_mid / self.cycle + self.phase
        value = (
            self.level
            + np.where(t_mid >= self.step_at, self.step, 0.0)
            + self.ramp * np.clip((t - self.ramp_at) / np.maximum(self.ramp_for, dt), 0.0, 1.0)
            + np.where(pulsing, self.pulse, 0.0)
            + self.noise * (2 * w - 1)
            + self.sine * np.sin(math.tau * (t / self.cycle + self.phase))
            + self.square * np.where(turns - np.floor(turns) < 0.5, 1.0, -1.0)
        )
        return np.clip(value, self.lower, self.upper)


class HeldNoise(Block):
    """Uniform noise of this `shape` on [0, 1), which a finer step than `period` does not change."""

    shape: Shape
    period: float

    def declare(self) -> dict[str, Any]:
        return {"y": Output(self.shape), "w": Random(self.shape, uniform=True)}

    def output(self, w: Signal) -> Signal:
        return w


class Staircase(Block):
    """The rows of `values`, each for an equal part of `duration`. The last one then stays."""

    values: Any
    duration: float = setting()
    unit: str | None = None
    labels: tuple[str, ...] | None = None

    def declare(self) -> dict[str, Any]:
        return {"y": Output(np.shape(self.values)[1:], unit=self.unit, labels=self.labels)}

    def output(self, t_mid: Signal) -> Signal:
        value = self.values[0]
        for piece, start in enumerate(self.jumps(self.duration), 1):
            value = np.where(t_mid >= start, self.values[piece], value)
        return value

    def jumps(self, t_end: float) -> Iterable[float]:
        count = len(self.values)
        return np.arange(1, count) * self.duration / count


def waveform_ranges(lower: Array, upper: Array, t_end: float, dt: float) -> dict[str, Range]:
    """The range of each parameter that shapes a waveform, for runs in steps of `dt`."""
    span = upper - lower
    return {
        "level": (lower, upper),
        **dict.fromkeys(["step", "ramp", "pulse"], (-span, span)),
        **dict.fromkeys(["noise", "sine", "square"], (0 * span, span / 2)),
        **dict.fromkeys(["step_at", "ramp_at", "ramp_for", "pulse_at", "pulse_for"], (0.0, t_end)),
        "cycle": (2 * dt, 2 * max(t_end, dt)),
        "phase": (0.0, 1.0),
    }


def idle_parameters(waveform: Block | Diagram) -> set[str]:
    """The parts of a waveform that are zero, and their times."""
    idle = {name for name in AMPLITUDES[1:] if not np.any(getattr(waveform, name))}
    times = {f"{name}_{suffix}" for name in idle for suffix in ("at", "for")}
    return idle | times | ({"cycle", "phase"} if {"sine", "square"} <= idle else set())
