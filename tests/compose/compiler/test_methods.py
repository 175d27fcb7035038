"""Python's own branches in blocks: what compiles, and what a failing path reports."""

import math

import numpy as np
import pytest

from loopwright.compose import Block, Output, SimulationError, State, simulate, simulate_batch
from loopwright.compose.compiler.methods import MethodTracer


class Falling(Block):
    y = Output()
    x = State(1.0)

    def output(self, x):
        return x

    def derivative(self):
        return -1.0


class Geared(Block):
    threshold: float = 0.5
    ratios: np.ndarray = np.array([3.0, 2.0, 1.0])
    y = Output()
    x = State(0.0)

    def output(self, x):
        return self.ratios[min(int(x), 2)] if self.threshold > 0 and x > self.threshold else -1

    def derivative(self):
        return 1.0


@pytest.fixture
def traces(monkeypatch):
    """The methods that get traced from here on."""
    seen, trace = [], MethodTracer.trace
    monkeypatch.setattr(MethodTracer, "trace", lambda *given: seen.append(1) or trace(*given))
    return seen


def test_a_parameter_in_an_if_does_not_compile_again(kit, traces):
    d = kit.series(b=Geared())
    result = simulate(d, 3, 0.75)
    assert result["b.y"].tolist() == [-1, 3, 2, 1, 1]
    assert result.engine_reason == "every block was traced"
    traces.clear()
    assert simulate(d, 3, 0.75, params={"b.threshold": -1})["b.y"].tolist() == [-1] * 5
    assert not traces
    batch = simulate_batch(d, 3, 0.75, params={"b.threshold": [-1, 0.5, 2]})
    assert batch["b.y"][:, 2:4].tolist() == [[-1, -1], [2, 1], [-1, 1]]


def refusing(u):
    if u < 0.25:
        raise ValueError(f"the level {u:.1f} is too low")
    return u


@pytest.mark.parametrize(
    ("fn", "text"),
    [
        (refusing, "the level 0.2 is too low"),
        (lambda u: max(0.0, math.log(u - 0.25)), "math domain error"),
        (lambda u: [1.0, 2.0, 3.0][int(4 * (1 - u))], "out of range"),
        (lambda u: np.arange(3.0)[int(4 * (1 - u))], "out of bounds"),
    ],
)
def test_a_path_that_raises_stops_the_run_with_its_own_exception(kit, fn, text):
    d = kit.series(s=Falling(), f=kit.Apply(fn))
    assert simulate(d, 0.7, 0.1).engine_reason == "every block was traced"
    with pytest.raises(SimulationError, match=text):
        simulate(d, 1, 0.1)


@pytest.mark.parametrize("method", ["derivative", "guard", "constrain", "require"])
def test_any_method_may_raise(kit, method):
    def failing(self, x):
        value = refusing(x)
        return {"derivative": -1.0, "require": True}.get(method, value)

    block = type("Failing", (Falling,), {method: failing, "reset": None})()
    with pytest.raises(SimulationError, match="is too low"):
        simulate(kit.series(b=block), 0.9, 0.1)


LEVELS = np.array([1.0, 2.0])
OFFSET = 0.0


class Law:
    gain = 1.0

    def __call__(self, u):
        return self.gain * LEVELS[int(u > 0.5)] + OFFSET


def test_whatever_the_code_reads_may_change_between_runs(kit, monkeypatch, traces):
    law = Law()
    d = kit.series(s=Falling(), f=kit.Apply(law))

    def first():
        return simulate(d, 0, 1)["f.y"][0]

    assert first() == 2
    traces.clear()
    assert first() == 2 and not traces
    monkeypatch.setitem(globals(), "OFFSET", 0.5)
    assert first() == 2.5
    monkeypatch.setitem(globals(), "LEVELS", LEVELS + 1)
    assert first() == 3.5
    LEVELS[1] = 4
    assert first() == 4.5
    monkeypatch.setattr(Law, "gain", 2.0)
    assert first() == 8.5
    law.gain = 3.0
    assert first() == 12.5


def test_the_reason_for_a_call_back_is_the_true_one(kit):
    log = []

    def halving(u):
        while u > 0.13:
            u /= 2
        return u

    for fn, reason in [
        (halving, "more than 256 paths"),
        (lambda u: math.gamma(u + 1), "math.gamma"),
        (lambda u: u if u > 0.25 else log.append(u) or 0.0, "hidden state"),
    ]:
        d = kit.series(s=Falling(), f=kit.Apply(fn))
        result = simulate(d, 0.9, 0.1)
        assert reason in result.engine_reason
        assert result["f.y"] == pytest.approx(simulate(d, 0.9, 0.1, engine="python")["f.y"])
    assert {type(item) for item in log} == {np.float64}
