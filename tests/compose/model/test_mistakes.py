import pickle
import warnings

import pytest

from loopwright import blocks as b
from loopwright.compose import (
    Block,
    Diagram,
    DiagramError,
    Input,
    Output,
    SampledState,
    State,
    simulate,
    simulate_batch,
)
from loopwright.compose.diagram import model_of
from loopwright.compose.model.dependence import Derivation, Varied


class Falling(Block):
    y, x = Output(), State(1.0)

    def output(self, x):
        return x

    def derivative(self):
        return -1.0


class Landing(Falling):
    def guard(self, x):
        return x


class Counter(Block):
    u, y, n = Input(default=1.0), Output(), SampledState(0.0)

    def output(self, n):
        return n

    def update(self, n, u):
        return n + u


def told(base, members, wrap=lambda block: block):
    d = Diagram()
    d.add("b", wrap(type("Mine", (base,), members)()))
    for port in d.blocks["b"].inputs if isinstance(d.blocks["b"], Diagram) else ():
        d.expose_input(port, f"b.{port}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            d.validate()
        except DiagramError as error:
            return str(error)
    return "\n".join(str(warning.message) for warning in caught)


def of_x(self, x):
    return x


def integrating(self, n, u):
    return n + self.Ts * u


@pytest.mark.parametrize(
    ("base", "members", "right"),
    [
        (Falling, {"gaurd": of_x}, "guard"),
        (Falling, {"gaurd": of_x, "rest": of_x}, "reset"),
        (Falling, {"Guard": of_x, "reset": of_x}, "guard"),
        (Landing, {"rest": lambda self: 1.0}, "reset"),
        (Falling, {"derivatives": of_x}, "derivative"),
        (Falling, {"outputs": of_x}, "output"),
        (Falling, {"constraint": of_x}, "constrain"),
        (Falling, {"requires": of_x}, "require"),
        (Falling, {"jump": lambda self, t_end: [1.0]}, "jumps"),
        (Falling, {"specialise": lambda self, inputs: self}, "specialize"),
        (Falling, {"tracable": False}, "traceable"),
        (Landing, {"direction": 1}, "guard_direction"),
        (Landing, {"fire_at_start": True}, "fires_at_start"),
        (Counter, {"Ts": 0.1}, "period"),
        (Counter, {"peroid": 0.1, "__annotations__": {"peroid": float}}, "period"),
        (Counter, {"Period": 0.1, "update": lambda self, n: n + self.Period}, "period"),
        (Counter, {"Ts": 0.1, "update": integrating}, "period"),
        (Block, {"x": State(0.0), "derivatives": of_x}, "derivative"),
        (Block, {"level": Output(), "output_levle": lambda self: 1.0}, "output_level"),
    ],
)
def test_a_misspelt_member_is_named_with_the_one_that_was_meant(base, members, right):
    assert f"Did you mean `{right}`?" in told(base, members)


def test_a_fault_inside_an_enable_is_told_once():
    assert told(Falling, {"guard": lambda self, z: z}, b.enabled).count("cannot read 'z'") == 1


class Ticking(Counter):
    Ts: float = 0.1

    @property
    def period(self):
        return self.Ts


def test_a_period_that_follows_from_a_parameter_follows_params():
    d = Diagram()
    d.add("b", Ticking())
    assert simulate(d, 1, 0.1, params={"b.Ts": 0.2})["b.y"][-1] == 5
    batch = simulate_batch(d, 1, 0.1, params={"b.Ts": [0.1, 0.5] * 2})
    assert batch["b.y"][:, -1].tolist() == [10, 2] * 2
    derivation = Derivation(model_of(d), "b", {"Ts": Varied(0.1, 0.1, 0.5)})
    assert derivation.may_reshape()


def test_a_triggered_block_needs_no_period():
    members = {"Ts": 0.1, "update": integrating}
    assert "`period`" in told(Counter, members)
    assert told(Counter, members, b.triggered) == ""


def test_an_enable_hides_no_misspelling():
    assert "b.block (Mine): nothing uses `gaurd`" in told(Falling, {"gaurd": of_x}, b.enabled)


@pytest.mark.parametrize(
    ("base", "members"),
    [
        (Falling, {"rest": of_x}),
        (Landing, {"rest": lambda self: 1.0, "derivative": lambda self, x: self.rest() - x}),
        (Landing, {"rest": 1.0}),
        (Landing, {"rest": of_x, "reset": of_x}),
        (Landing, {"rest": lambda self, load: load}),
        (Landing, {"preset": of_x}),
        (Falling, {"outputs": lambda self: ["y"]}),
        (Falling, {"Ts": 2.0, "derivative": lambda self, x: -x / self.Ts}),
        (Falling, {"Ts": 20.0, "x": State("Ts")}),
        (Counter, {"Ts": 0.1, "period": 0.1}),
        (Counter, {"Ts": 0.1, "update": integrating, "period": None}),
        (Counter, {"Ts": 2.0, "update": lambda self, n, dt: n - dt * n / self.Ts}),
        (Counter, {"periods": 3, "update": lambda self, n: n % self.periods}),
    ],
)
def test_a_valid_block_hears_nothing(base, members):
    assert told(base, members) == ""


class Tank(Block):
    area: float
    drain = 0.3
    h = State(0.0)


@pytest.mark.parametrize(
    ("build", "text"),
    [
        (lambda: b.PID(Kp=1), "PID: there is no field 'Kp'. Did you mean 'kp'"),
        (lambda: b.TransferFunction(num=1, den=1), "Did you mean 'numerator'"),
        (lambda: Tank(1.0, drain=0.2), "Write `drain: float = ...`"),
        (lambda: Tank(1.0, 0.2), "fields are: area. `drain` has no annotation"),
        (lambda: Tank(1.0, h=0.2), "'h' is a port or a state"),
        (lambda: b.Gain(), "Gain: missing .*'gain'"),
    ],
)
def test_a_wrong_argument_is_a_type_error_with_a_remedy(build, text):
    with pytest.raises(TypeError, match=text) as caught:
        build()
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_constructors_own_type_error_is_left_as_it_is():
    class Strict(Block):
        def __post_init__(self):
            raise TypeError("mine")

    with pytest.raises(TypeError, match=r"^mine$"):
        Strict()


@pytest.mark.parametrize("port", ["pid", "pid.u", "pid.error", "pid.reference"])
def test_an_error_signal_wired_to_a_pid_suggests_on_error(port):
    d = Diagram()
    d.add("e", b.Constant(1.0))
    d.add("pid", b.PID(1.0))
    with pytest.raises(DiagramError, match="on_error=True"):
        d.connect("e", port)
        d.validate()
