import logging
import math
import warnings
from dataclasses import field

import numpy as np
import pytest
from scipy.optimize import brentq

from loopwright import blocks as b
from loopwright.compose import Block, Diagram, Output, State, export_c, gradient, verify
from loopwright.compose.diagram import model_of
from loopwright.compose.model.dependence import Copy, Derivation, UnknownDependence, Varied


class Cooled(Block):
    """Its cooling fails in a sliver of the speeds."""

    speed: float = 1.0
    gain: float = 1.0
    cooling: float = field(init=False)
    y, x = Output(()), State(0.0)

    def __post_init__(self):
        if self.speed < 0:
            raise ValueError(f"speed is {self.speed}")
        object.__setattr__(self, "cooling", self.cooling_for(self.speed))

    def cooling_for(self, speed):
        return 0.1 if 37 < speed < 37.001 else 1.0

    def output(self, x):
        return self.gain * x + 0 * self.speed

    def derivative(self, x):
        return 1 - self.cooling * x


class Jointly(Cooled):
    def cooling_for(self, speed):
        return 0.1 if speed > 5 and self.gain > 5 else 1.0


class Smooth(Cooled):
    def cooling_for(self, speed):
        return math.exp(-speed)


class ByLibrary(Cooled):
    def cooling_for(self, speed):
        return brentq(lambda cooling: math.log(cooling) + speed, 1e-9, 9, xtol=1e-15)


class KeepsANumber(Cooled):
    def __post_init__(self):
        super().__post_init__()
        object.__setattr__(self, "mode", "fast" if self.gain > 50 else "slow")


store = object.__setattr__


class Cautious(Cooled):
    def __post_init__(self):
        store(self, "cooling", 1.0)
        store(self, "gain", float(self.gain))
        logging.getLogger(__name__).debug("a gain of %s", self.gain)
        if self.speed > 50:
            warnings.warn(f"a speed of {self.speed} is high", stacklevel=2)


class Rectifying(Cooled):
    def __post_init__(self):
        store(self, "cooling", 1.0)
        store(self, "gain", abs(self.gain))


def alone(block):
    d = Diagram()
    d.add("p", block)
    return d


def derived(block, **varied):
    return Derivation(model_of(alone(block)), "p", varied)


def test_a_branch_counts_only_where_the_range_reaches_it():
    below, across = (derived(Cooled(), speed=Varied(1.0, -5, high)) for high in (37, 100))
    assert (below.sources("cooling"), below.reads("cooling")) == ([1.0], set())
    assert (across.sources("cooling"), across.reads("cooling")) == ([None], {"speed"})
    assert across.sources("speed") == [Copy("speed", 0)] and not across.may_reshape()


def test_what_is_kept_beside_the_fields_reshapes_the_block():
    assert derived(KeepsANumber(), gain=Varied(1.0)).may_reshape()
    assert not derived(KeepsANumber(), gain=Varied(1.0, 0, 50)).may_reshape()


def test_a_constructor_that_cannot_be_traced_is_unknown():
    with pytest.raises(UnknownDependence):
        derived(ByLibrary(), speed=Varied(1.0))
    assert derived(ByLibrary(), gain=Varied(1.0)).reads("cooling") == set()


def test_a_constructor_that_does_not_repeat_itself_is_unknown():
    class Drawn(Cooled):
        def cooling_for(self, speed):
            return np.random.default_rng().uniform()

    with pytest.raises(UnknownDependence):
        derived(Drawn(), gain=Varied(1.0))


def test_tracing_leaves_no_symbol_in_the_users_objects():
    seen = []

    class Logged(Cooled):
        def cooling_for(self, speed):
            seen.append(speed)
            return 1.0

    with pytest.raises(UnknownDependence):
        derived(Logged(), speed=Varied(1.0))
    assert all(type(speed) is float for speed in seen)


@pytest.mark.parametrize(
    ("block", "speeds", "status"),
    [
        (Cooled(), (0, 36), "proved"),
        (Cooled(), (38, np.inf), "proved"),
        (Cooled(), (0, 100), "unknown"),
        (Cooled(), (0, np.inf), "unknown"),
        (Cautious(), (0, 100), "proved"),
        (ByLibrary(0.0), (-1e-9, 0), "unknown"),
    ],
)
@pytest.mark.filterwarnings("ignore:a speed of")
def test_a_proof_covers_every_value_that_a_constructor_may_derive(block, speeds, status):
    ranges = {"p.speed": speeds}
    proof = verify.prove(alone(block), "always(p.y <= 1.5)", params=ranges, t_end=1.0, dt=0.1)
    assert proof.status == status


@pytest.mark.parametrize(
    ("block", "fixed"),
    [
        (Cooled(), {"p.speed"}),
        (Jointly(), {"p.gain"}),
        (ByLibrary(), {"p.speed"}),
        (KeepsANumber(), {"p.speed", "p.gain"}),
        (Cautious(), set()),
        (Rectifying(), {"p.gain"}),
    ],
)
def test_exported_code_fixes_what_a_constructor_uses(block, fixed, tmp_path):
    d = alone(block)
    d.expose_output("y", "p.y")
    assert set(export_c(d, tmp_path, dt=0.1).fixed) == fixed


@pytest.mark.parametrize("kind", [Smooth, ByLibrary])
def test_a_gradient_passes_through_a_constructor(kind):
    def final(speed):
        return (1 - math.exp(-math.exp(-speed))) / math.exp(-speed)

    _, found = gradient(alone(kind(0.5)), "p.y", ["p.speed", "p.gain"], t_end=1.0, dt=0.01)
    assert found["p.speed"] == pytest.approx((final(0.50001) - final(0.49999)) / 2e-5, rel=1e-6)
    assert found["p.gain"] == pytest.approx(final(0.5), rel=1e-8)


def test_a_gain_of_zero_that_drops_a_term_reshapes_a_pid():
    d = Diagram()
    d.series({"r": b.Constant(1.0), "p": b.PID(1.0, 2.0, on_error=True)})
    assert not Derivation(model_of(d), "p", {"ki": Varied(2.0, 1, 3)}).may_reshape()
    anything = Derivation(model_of(d), "p", {"ki": Varied(2.0)})
    assert anything.may_reshape() and not anything.may_reshape(nonzero=True)
    assert anything.sources("ki") == [Copy("ki", 0)]


@pytest.mark.parametrize("kind", [b.KalmanFilter, type("Renamed", (b.KalmanFilter,), {})])
def test_a_kalman_filters_covariances_stay_changeable_in_exported_code(kind, tmp_path):
    kalman = kind(b.StateSpace(-1, 1, 1), 1.0, 1.0, P0=1.0)
    assert not {"Q", "R"} & set(export_c(kalman, tmp_path, dt=0.1).fixed)


def test_the_line_that_cannot_be_traced_is_named():
    class Checked(Cooled):
        def cooling_for(self, speed):
            return float(np.linalg.eigvals([[speed]])[0])

    with pytest.raises(UnknownDependence, match=r"past line \d+, in cooling_for"):
        derived(Checked(), speed=Varied(1.0))


@pytest.mark.parametrize(
    ("target", "rule", "at", "right"),
    [
        ("level", lambda a: a if a >= 1 else 2 * a, 1.0, 1.0),
        ("level", lambda a: np.tanh(a - 1e6), 1e6 + 0.5, 1 / np.cosh(0.5) ** 2),
        ("a", lambda a: min(a, 1.2), 1.37, 0.0),
        ("a", abs, -3.0, -1.0),
    ],
)
def test_a_gradient_follows_the_branch_that_a_constructor_takes(target, rule, at, right):
    class Level(Block):
        a: float = 1.0
        level: float = 0.0
        y = Output(())

        def __post_init__(self):
            store(self, target, rule(self.a))

        def output(self):
            return getattr(self, target)

    by = gradient(alone(Level()), "p.y", ["p.a"], t_end=0.1, dt=0.1, params={"p.a": at})[1]
    assert by["p.a"] == pytest.approx(right)


def test_the_sign_of_a_kept_zero_reshapes_a_block():
    class Signed(Cooled):
        def __post_init__(self):
            store(self, "cooling", 1.0)
            store(self, "zero", 0.0 if self.speed > 5 else -0.0)

    assert derived(Signed(), speed=Varied(1.0, 0, 9)).may_reshape()
