import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.special
from hypothesis import strategies as st

from loopwright import blocks
from loopwright.compose import Block, Delayed, Diagram, Input, Output, Random, SampledState, State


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
    blocks = (Source, Apply, Lag, Blend, Memory, Hiss, Jump, Bouncer, Sawtooth)
    return SimpleNamespace(series=series, **{block.__name__: block for block in blocks})


class Bouncer(Block):
    """A ball on a floor, pushed by its input."""

    height0: float = 0.05
    bounce: float = 0.5
    u = Input()
    y = Output()
    height = State("height0")
    speed = State(0.0)

    def output(self, height):
        return height

    def derivative(self, speed, u):
        return speed, np.tanh(np.sum(u)) - 2.0

    def guard(self, height):
        return height

    def reset(self, height, speed):
        return height, -self.bounce * speed


class Sawtooth(Block):
    """Rises to `top`, starts again from a share of its input, and counts its teeth."""

    top: float = 0.3
    guard_direction = 1
    u = Input()
    y = Output()
    x = State(0.0)
    teeth = SampledState(0.0)

    def output(self, x, teeth):
        return x + 0.1 * teeth

    def derivative(self, u):
        return 1.0 + 0.4 * np.sin(np.sum(u))

    def guard(self, x):
        return x - self.top

    def reset(self, teeth, u):
        return 0.1 * self.top * np.cos(np.sum(u)), teeth + 1


class Pipe(Block):
    """A delay whose time follows its own state."""

    rate: float = 0.1
    u = Input()
    y = Output(like="u")
    lag = State(0.13)
    past = Delayed("u", "lag", 0.2, longest=0.5)

    def output(self, past):
        return past

    def derivative(self):
        return self.rate


def branching(u):
    total = np.sum(u)
    if total > 0.3:
        return math.sqrt(total) - 0.3
    return max(total, -0.4) if total < 0 else math.sin(total)


def resolvent(u):
    return 0.4 * np.tanh(np.sum(u))


FUNCTIONS = [
    np.tanh,
    np.sin,
    branching,
    lambda u: np.clip(u, -0.3, 0.4),
    lambda u: np.exp(-u * u),
    lambda u: u / (1 + abs(u)),
    lambda u: np.cos(u.sum()) * np.array([1.0, -0.5]),
    lambda u: np.interp(u, np.linspace(-2, 2, 31) ** 3, np.cos(np.arange(31) / 5)),
]


def called_back(u):
    return scipy.special.j0(u)


@st.composite
def diagrams(draw, callbacks=True):
    """Blocks `b0`, `b1`, ... of every kind that the engines treat apart, wired at random.

    Numbers are drawn away from round values, so that no event or kink falls on an instant.
    """

    def number(low=-1.0, high=1.0):
        return st.integers(1, 999).map(lambda n: low + (high - low) * (n * 0.618034 % 1))

    period, grid = st.sampled_from([0.05, 0.1, 0.15]), np.linspace(-3, 3, 12) + 0.0123
    values = st.lists(number(), min_size=12, max_size=12)
    sources = st.one_of(
        st.builds(Source, number() | st.tuples(number(), number())),
        st.builds(Jump, number(0, 1)),
        st.builds(Hiss, period),
        st.builds(
            blocks.Table, st.just(grid / 3 + 0.5), values, st.sampled_from(["hold", "linear"])
        ),
    )
    dynamic = st.one_of(
        st.builds(Lag, number(0, 3), number()),
        st.builds(Memory, period | st.none()),
        st.builds(Bouncer, number(0.01, 0.2), st.just(0.0) | number(0.1, 0.7)),
        st.builds(Sawtooth, number(0.1, 0.5)),
        st.builds(Pipe, number(0, 0.3)),
        st.builds(blocks.Delay, number(0.06, 0.4), number()),
        st.builds(blocks.Integrator, number(-0.1, 0.1), number(-0.3, -0.1), number(0.1, 0.3)),
    )
    static = st.one_of(
        st.builds(Apply, st.sampled_from(FUNCTIONS + [called_back] * callbacks)),
        st.builds(Blend, number()),
        st.builds(blocks.Lookup, st.just(grid), values),
        st.builds(blocks.RateLimit, number(0.5, 3)),
        st.builds(blocks.ZeroOrderHold, period),
    )
    early = draw(st.lists(sources, min_size=1, max_size=3))
    late = draw(st.lists(dynamic, min_size=1, max_size=4))
    parts = [*early, *late, *draw(st.lists(static, max_size=5))]
    d = Diagram(solve_loops=True)
    for index, block in enumerate(parts):
        d.add(f"b{index}", block)
        # Only blocks with no feedthrough may read what comes after them.
        reach = len(parts) if block in late else index
        for port in sorted({"a", "b", "u"} & set(block.declare())):
            d.connect(f"b{draw(st.integers(0, reach - 1))}.y", f"b{index}.{port}")
    if draw(st.booleans()):
        # An algebraic loop on the way into the first dynamic block.
        target = f"b{len(early)}.u"
        source = next(start for start, end in d.wires if end == target)
        d.disconnect(target)
        d.add("mix", Blend(draw(number())))
        d.add("back", Apply(resolvent))
        for wire in (
            (source, "mix.a"),
            ("back.y", "mix.b"),
            ("mix.y", "back.u"),
            ("mix.y", target),
        ):
            d.connect(*wire)
    return d


@pytest.fixture(scope="session")
def random_diagrams():
    return diagrams
