import math
from collections.abc import Mapping
from dataclasses import field

import control
import numpy as np
import pytest
from scipy.optimize import brentq

from loopwright import blocks as b
from loopwright import systems
from loopwright.compose import (
    Block,
    Delayed,
    Diagram,
    DiagramError,
    Input,
    Output,
    Simulation,
    State,
    fit,
)
from loopwright.compose.diagram import model_of
from loopwright.compose.model.matching import inputs_of, needs_wire
from loopwright.compose.model.starts import start_fields

MODEL = b.StateSpace(-1, 1, 1)


def starts_of(block, *wired):
    d = Diagram()
    d.add("b", block)
    for port in inputs_of(block):
        if needs_wire(block, port) or port in wired:
            d.series({port: b.Constant(1.0)}, f"b.{port}")
    return start_fields(model_of(d), "b" if isinstance(block, Block) else "b.block")


@pytest.mark.parametrize(
    ("block", "right"),
    [
        (b.Gain(2.0), set()),
        (b.Integrator(1.0, 0.0, 2.0), {"x0"}),
        (b.UnitDelay(0.1), {"x0"}),
        (MODEL, {"x0"}),
        (b.TransferFunction([1, 2], [1, 3, 1]), {"x0"}),
        (b.LTI(control.tf(1, [1, 1])), {"x0"}),
        (b.PID(1, 1, 1), {"integral0", "filter0"}),
        (b.PID(1, 1, resettable=True), set()),
        (b.LowPass(1.0, 2), {"u0"}),
        (b.MovingAverage(3, 0.1), {"u0"}),
        (b.Observer(MODEL, 1), {"x0"}),
        (b.KalmanFilter(MODEL, 1, 1, P0=2), {"x0", "P0"}),
        (b.ExtendedKalmanFilter(lambda x: x, lambda x: x, 1, 1, 0, 0.1), {"x0", "P0"}),
        (b.Friction(1, 1), {"position0", "velocity0"}),
        (b.RateLimit(1), {"x0"}),
        (b.Backlash(1), {"x0"}),
        (b.Relay(0, 1), set()),
        (b.ODE(lambda x, k=2.0: -k * x, 1.0), {"x0"}),
        (b.NonlinearSystem(control.nlsys(lambda t, x, u, p: u - x, inputs=1, states=1)), {"x0"}),
        (b.enabled(b.TransferFunction([1], [1, 1])), {"x0"}),
        (b.enabled(b.Integrator(), states="reset"), set()),
        (systems.ChasingCars(), {"spacing"}),
    ],
    ids=lambda value: "" if isinstance(value, set) else type(value).__name__,
)
def test_the_starts_of_the_librarys_blocks(block, right):
    assert starts_of(block) == right


def test_a_start_that_is_also_an_inputs_default_is_one_only_if_that_has_a_wire():
    assert starts_of(b.ResetIntegrator()) == set()
    assert starts_of(b.ResetIntegrator(), "value") == {"x0"}


class Spring(Block):
    x0: float = 1.0
    stretch: float = 0.0
    speed: float = 0.0

    y = Output(())
    p = State("first")
    v = State("speed")

    @property
    def first(self):
        return self.x0 + self.stretch

    def output(self, p):
        return p

    def force(self, p):
        return self.x0 - p if p > 5 else 0.0

    def derivative(self, p, v):
        return v, self.force(p)


class Opaque(Spring):
    traceable = False


class Declaring(Spring):
    def declare(self):
        return super().declare() | {"v": State(2 * self.speed)}


def pull(spring, p):
    return spring.x0 - p


class Delegating(Spring):
    def derivative(self, p, v):
        return v, pull(self, p)


@pytest.mark.parametrize("kind", [Spring, Opaque, Declaring, Delegating])
def test_a_field_that_the_equations_read_is_no_start_whatever_its_name(kind):
    assert starts_of(kind()) == {"stretch", "speed"}


def test_a_start_may_lie_in_a_mapping_and_a_delays_time_is_none():
    class Belt(Block):
        params: Mapping
        time: float = 1.0

        u, y = Input(), Output()
        past = Delayed("u", "time")

        def declare(self):
            return super().declare() | {"x": State(self.params["load"] * self.time)}

        def output(self, x):
            return x

        def derivative(self, past):
            return self.params["rate"] * past

    assert starts_of(Belt({"load": 1.0, "rate": 2.0})) == {"params.load"}


class Tank(Block):
    """`fill` gives only the start, by way of the constructor. `level` also sets the rate."""

    fill: float = 0.5
    level: float = 1.0
    first: float = field(init=False)
    rate: float = field(init=False)
    y, a, b = Output(()), State("first"), State("level")

    def __post_init__(self):
        object.__setattr__(self, "first", 2 * self.fill)
        object.__setattr__(self, "rate", 1 / self.level)

    def output(self, a, b):
        return a + b

    def derivative(self, a, b):
        return -self.rate * a, -b


def test_a_users_constructor_is_followed_to_the_starts_and_to_the_equations():
    d = Diagram()
    d.add("tank", Tank())
    assert start_fields(model_of(d), "tank") == {"fill"}


def test_a_constructor_that_cannot_be_traced_hides_only_what_it_may_derive_from():
    class Checked(Spring):
        def __post_init__(self):
            assert math.gamma(2 + self.speed) > 0

    class Deriving(Spring):
        def __post_init__(self):
            object.__setattr__(self, "drag", math.gamma(2 + self.speed))

        def derivative(self, p, v):
            return v, self.force(p) - self.drag * v

    assert starts_of(Checked()) == {"stretch", "speed"}
    assert starts_of(Deriving()) == {"stretch"}
    assert starts_of(type("Renamed", (b.TransferFunction,), {})([1], [1, 2, 1])) == {"x0"}


class Cone(Block):
    """Its level starts where SciPy finds that it holds `volume`."""

    volume: float = 1.0
    first: float = field(init=False)
    y, h = Output(()), State("first")

    def __post_init__(self):
        object.__setattr__(self, "first", brentq(lambda h: h**3 - self.volume, 0, 9))

    def output(self, h):
        return h

    def derivative(self, h):
        return -h


class LeakyCone(Cone):
    rate: float = field(init=False)

    def __post_init__(self):
        object.__setattr__(self, "first", brentq(lambda h: h**3 - self.volume, 0, 9))
        object.__setattr__(self, "rate", 1.0)

    def derivative(self, h):
        return -self.rate * h


def set_volume(d):
    Simulation(d, 1, 0.1, engine="python").set({"b.volume": 8.0})


def fit_volumes(d, levels):
    t = np.linspace(0, 1, 11)
    noise = np.random.default_rng(0).normal(0, 1e-4, (2, 11))
    logs = [{"t": t, "y": h * np.exp(-t) + e} for h, e in zip(levels, noise, strict=True)]
    found = fit(d, logs, inputs={}, outputs={"b.y": "y"}, params={"b.volume": (0.5, 30)}, dt=0.1)
    return [log.params["b.volume"] for log in found.logs]


def test_a_start_may_come_from_a_constructor_that_cannot_be_traced():
    d = Diagram()
    d.add("b", Cone())
    with pytest.raises(DiagramError, match="only where a run starts"):
        set_volume(d)
    assert fit_volumes(d, [2, 3]) == pytest.approx([8, 27], rel=1e-3)


def test_it_is_said_when_such_a_constructor_leaves_a_doubt():
    d = Diagram()
    d.add("b", LeakyCone())
    with pytest.warns(UserWarning, match="b.volume may only be where a run starts.*no effect"):
        set_volume(d)
    with pytest.warns(UserWarning, match="The logs share it"):
        assert fit_volumes(d, [2, 2]) == pytest.approx([8, 8], rel=1e-3)
