from types import SimpleNamespace

import numpy as np
import pytest

from loopwright.compose import Block, Diagram, Input, Output, Random, SampledState, State


class Source(Block):
    value: float = 1.0
    unit: str | None = None

    def declare(self):
        return {"y": Output(unit=self.unit)}

    def output(self):
        return self.value


class Apply(Block):
    fn: object
    u = Input()
    y = Output()

    def output(self, u):
        return self.fn(u)


class Lag(Block):
    rate: float = 1.0
    x0: float = 0.0
    u = Input()
    y = Output(like="u")
    x = State("x0", like="u")

    def output(self, x):
        return x

    def derivative(self, x, u):
        return self.rate * (u - x)


class Blend(Block):
    weight: float = 1.0
    a = Input()
    b = Input(like="a")
    y = Output(like="a")

    def output(self, a, b):
        return a + self.weight * b


class Memory(Block):
    period: float | None
    u = Input()
    y = Output()
    z = SampledState(0.25, like="u")

    def output(self, z):
        return z

    def update(self, z, u):
        return 0.5 * (z + u)


class Hiss(Block):
    period: float
    w = Random()
    y = Output()

    def output(self, w):
        return w


class Jump(Block):
    time: float
    y = Output()

    def output(self, t_mid):
        return np.where(t_mid >= self.time, 1.0, 0.0)

    def jumps(self, t_end):
        return [self.time]


def series(**blocks):
    diagram, previous = Diagram(), None
    for name, block in blocks.items():
        handle = diagram.add(name, block)
        if previous:
            diagram.connect(previous.y, handle.u)
        previous = handle
    return diagram


@pytest.fixture(scope="session")
def kit():
    """Small blocks written as a user would write them, and a way to chain them."""
    blocks = (Source, Apply, Lag, Blend, Memory, Hiss, Jump)
    return SimpleNamespace(series=series, **{block.__name__: block for block in blocks})
