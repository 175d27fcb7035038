"""A large batch must give what building each member's blocks gives."""

import math
import warnings
from dataclasses import field

import numpy as np
import pytest

from loopwright.blocks import Integrator, Step, checks
from loopwright.compose import (
    AccuracyWarning,
    Block,
    Diagram,
    DiagramError,
    Input,
    Output,
    State,
    simulate_batch,
)
from loopwright.compose.runtime import config

SIZE = 200
VALUES = np.linspace(0.5, 2.0, SIZE)


class Decay(Block):
    rate: float = 1.0
    x0: float = 1.0
    feed: float = 0.0

    y = Output()

    def declare(self):
        return super().declare() | {"x": State("x0"), "u": Input((), default=self.feed)}

    def output(self, x):
        return x

    def derivative(self, x, u):
        return u - self.rate * x


def alone(block):
    d = Diagram()
    d.add("b", block)
    return d


def run(d, params):
    return simulate_batch(d, 1.0, 0.02, params=params, every=50, threads=1)


def with_odd_member(value):
    return np.where(np.arange(SIZE) == 77, value, VALUES)


@pytest.fixture
def builds(monkeypatch):
    """One entry for each block that `params` builds, but for the members that are checked."""
    monkeypatch.setattr("loopwright.compose.simulation.members.batch_stops", lambda *args: [])
    calls, real = [], config.with_fields
    monkeypatch.setattr(config, "with_fields", lambda *args: calls.append(0) or real(*args))
    return calls


@pytest.mark.parametrize("start", ["b.x0", "b.x"])
def test_copied_fields_starts_and_defaults_need_no_blocks(builds, start):
    batch = run(alone(Decay()), {"b.rate": VALUES, start: list(range(SIZE)), "b.feed": 3 * VALUES})
    exact = 3 + (np.arange(SIZE) - 3) * np.exp(-VALUES)
    np.testing.assert_allclose(batch["b.y"][:, -1], exact, rtol=1e-6, atol=1e-6)
    assert len(builds) <= 2


def test_a_state_comes_before_the_field_that_starts_it():
    batch = run(alone(Decay()), {"b.x": VALUES, "b.x0": 5 * VALUES})
    np.testing.assert_array_equal(batch["b.y"][:, 0], VALUES)


def test_one_number_starts_every_element(builds):
    d = Diagram()
    d.series({"r": Step(5.0, after=[1.0, 2.0]), "b": Integrator(lower=0.0, upper=3.0)})
    np.testing.assert_array_equal(run(d, {"b.x0": VALUES})["b.y"][:, 0].T, [VALUES, VALUES])
    assert len(builds) <= 2
    assert list(run(d, {"b.x0": with_odd_member(3.5)}).failures) == [77]


def _positive(block):
    checks.positive(block, "rate")


def _finite(block):
    checks.numbers(block, "rate")


def _has_a_root(block):
    with np.errstate(invalid="ignore"):
        if not np.sqrt(block.rate) >= 0:
            raise DiagramError("no root")


def _raises_itself(block):
    math.log(block.rate)


def _semidefinite(block):
    checks.symmetric("rate", block.rate, 2)


@pytest.mark.parametrize(
    ("check", "odd"),
    [
        (_positive, 0.0),
        (_finite, np.nan),
        (_has_a_root, -1.0),
        (_raises_itself, -1.0),
        (_semidefinite, -1.0),
    ],
)
def test_a_refused_member_fails_alone(check, odd):
    class Checked(Decay):
        def __post_init__(self):
            check(self)

    batch = run(alone(Checked()), {"b.rate": with_odd_member(odd)})
    assert list(batch.failures) == [77] and "member 77 cannot run" in str(batch.failures[77])
    np.testing.assert_allclose(batch["b.y"][78:, -1], np.exp(-VALUES[78:]), rtol=1e-6)


def test_what_a_constructor_derives_or_changes_for_one_member_is_kept():
    class Folded(Decay):
        def __post_init__(self):
            if self.rate < 0:
                checks.store(self, rate=-self.rate)

    class Squared(Decay):
        square: float = field(init=False)

        def __post_init__(self):
            checks.store(self, square=self.rate**2)

        def derivative(self, x):
            return -self.square * x

    rates = with_odd_member(-1.0)
    for block, exact in ((Folded(), abs(rates)), (Squared(), rates**2)):
        found = run(alone(block), {"b.rate": rates})["b.y"][:, -1]
        np.testing.assert_allclose(found, np.exp(-exact), rtol=1e-5)


def test_a_constructor_still_warns_of_one_member():
    class Wary(Decay):
        def __post_init__(self):
            if self.rate < 0:
                warnings.warn("it grows", stacklevel=1)

    with pytest.warns(UserWarning, match="it grows"):
        run(alone(Wary()), {"b.rate": with_odd_member(-1.0)})


def test_a_member_is_judged_with_its_own_values():
    with pytest.warns(AccuracyWarning, match="1 of 200 members .* member 77"):
        run(alone(Decay()), {"b.rate": with_odd_member(145.0)})


def test_a_constructor_sees_what_changed_since_the_last_batch():
    limits = {"most": 5.0}

    class Limited(Decay):
        def __post_init__(self):
            if self.rate > limits["most"]:
                raise DiagramError("too fast")

    d, params = alone(Limited()), {"b.rate": with_odd_member(4.0)}
    assert not run(d, params).failures
    limits["most"] = 3.0
    assert list(run(d, params).failures) == [77]
