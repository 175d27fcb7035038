"""A block with state of its own gets the calls that are its due, or a warning."""

import collections
import csv
import enum
import heapq
import io
import itertools
import math
import queue
import random
import warnings

import numpy as np
import pytest

from loopwright import blocks as b
from loopwright.compose import (
    AccuracyWarning,
    Block,
    Diagram,
    Input,
    Output,
    Simulation,
    linearize,
    simulate,
    simulate_batch,
    verify,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def ticking(function):
    d = Diagram()
    d.series({"t": b.Clock(), "f": b.Function(function, period=1.0), "x": b.Integrator()})
    return d


def recorders():
    """Each is a function that counts its calls, and a function that gives the count."""
    count, items, tally, buffer = 0, [], collections.Counter(), np.zeros(1)
    text, waiting, ticks = io.StringIO(), queue.Queue(), itertools.count()
    writer, generator = csv.writer(text), (float(k) for k in itertools.count())

    def closure(t):
        nonlocal count
        count += 1

    def in_place(t):
        buffer[0] += 1

    class Counting:
        calls = shared = 0

        def __call__(self, t):
            self.calls += 1

        def forced(self, t):
            object.__setattr__(self, "calls", self.calls + 1)

        @classmethod
        def on_class(cls, t):
            cls.shared += 1

    counting = Counting()
    return {
        "nonlocal": (closure, lambda: count),
        "list": (items.append, items.__len__),
        "counter": (lambda t: tally.update(["calls"]), tally.total),
        "array": (in_place, buffer.item),
        "csv": (lambda t: writer.writerow([t]), lambda: text.getvalue().count("\n")),
        "print": (lambda t: print(t, file=text), lambda: text.getvalue().count("\n")),
        "heap": (lambda t: heapq.heappush(items, t), items.__len__),
        "queue": (waiting.put, waiting.qsize),
        "iterator": (lambda t: next(ticks), lambda: next(ticks)),
        "generator": (lambda t: next(generator), lambda: next(generator)),
        "attribute": (counting, lambda: counting.calls),
        "forced": (counting.forced, lambda: counting.calls),
        "class": (Counting.on_class, lambda: Counting.shared),
    }


# When each acts, and so how often in the ticks at 0, 1, ..., 5.
WHEN = {
    "always": (lambda t: True, 6),
    "on a late branch": (lambda t: t > 3.5, 2),
    "after an untraceable call": (lambda t: math.gamma(t + 1) > 0, 6),
}


@pytest.mark.parametrize("when", WHEN)
@pytest.mark.parametrize("name", recorders())
def test_it_is_called_once_a_tick_however_often_it_is_read(name, when, engine):
    (record, count), (acts, due) = recorders()[name], WHEN[when]

    def function(t):
        if acts(t):
            record(t)
        return [t, 2 * t]

    with Simulation(ticking(function), 5, 1, engine=engine) as run:
        run.read("f.y")
        run.advance(4)
        run.read("f.y")
        run.advance()
    assert count() == due
    assert run.result()["f.y"][-1].tolist() == [5, 10]


@pytest.mark.parametrize("acts", [lambda t: True, lambda t: math.gamma(t + 1) > 20])
def test_rtol_makes_one_run_and_says_so(acts, engine):
    seen = []
    d = ticking(lambda t: (acts(t) and seen.append(t)) or t)
    with pytest.warns(RuntimeWarning, match="f keeps state of its own.*no second run"):
        result = simulate(d, 5, 1, rtol=1e-6, engine=engine)
    assert seen == [t for t in range(6) if acts(t)]
    assert result["x.y"][-1] == pytest.approx(10)


@pytest.mark.parametrize("acts", [lambda t: True, lambda t: math.gamma(t + 1) > 1.5])
def test_an_inaccurate_run_is_not_played_again(acts, engine):
    seen = []
    d = ticking(lambda t: (acts(t) and seen.append(t)) or t)
    d.add("fast", b.ODE(lambda x: -30 * x, 1.0))
    run = Simulation(d, 3, 0.1, engine=engine)
    run.advance(5)
    with pytest.warns(AccuracyWarning, match="f keeps state of its own"):
        run.advance()
    assert seen == [t for t in range(4) if acts(t)]


def test_a_search_and_an_analysis_name_it():
    seen = []
    d = ticking(lambda t: seen.append(t) or t)
    with pytest.warns(RuntimeWarning, match="f keeps state of its own"):
        verify.assert_holds(d, "always(x.y < 9)", t_end=2, dt=1)
    with pytest.warns(RuntimeWarning, match="f keeps state of its own, and an analysis"):
        linearize(d, "f.u", "x.y")


def test_a_batch_names_it():
    seen = []
    with pytest.warns(RuntimeWarning, match="f keeps state of its own.*each member"):
        simulate_batch(ticking(lambda t: seen.append(t) or t), 2, 1, seed=[0, 1])
    assert seen == [0, 1, 2] * 2


def test_a_generator_of_numbers_loses_none_and_one_of_vectors_warns():
    numbers = (float(k) for k in itertools.count())
    assert simulate(ticking(lambda t: next(numbers)), 2, 1)["f.y"].tolist() == [0, 1, 2]
    vectors = (np.ones(3) for _ in itertools.count())
    with pytest.warns(RuntimeWarning, match="f keeps state of its own.*trial values"):
        assert simulate(ticking(lambda t: next(vectors)), 2, 1)["f.y"].shape == (3, 3)


@pytest.mark.parametrize("start", [-1, 3.5])
def test_state_that_no_shadow_guards_gets_a_warning(start, engine):
    seen = []

    class Mode(enum.Enum):
        LOGGED = 1

        def log(self):
            seen.append(1)

    with pytest.warns(RuntimeWarning, match="f keeps state of its own.*trial values"):
        simulate(ticking(lambda t: (t > start and Mode.LOGGED.log()) or t), 5, 1, engine=engine)


def test_a_system_of_python_control_is_called_once_a_tick(engine):
    import control

    calls = collections.Counter()

    def counted(name):
        return lambda t, x, u, params: calls.update([name]) or x + u

    system = control.nlsys(
        counted("update"), counted("output"), inputs=1, outputs=1, states=1, dt=1
    )
    d = Diagram()
    d.series({"u": b.Constant(1.0), "s": b.NonlinearSystem(system)})
    assert simulate(d, 4, 0.5, engine=engine, every=2)["s.y"].tolist() == [1, 2, 3, 4, 5]
    assert calls == {"output": 5, "update": 4}


def test_a_generator_keeps_its_stream():
    generator = np.random.default_rng(3)
    drawn = simulate(ticking(lambda t: generator.normal(size=2)), 2, 1)["f.y"]
    assert drawn.tolist() == np.random.default_rng(3).normal(size=(3, 2)).tolist()


@pytest.mark.parametrize("make", [lambda: np.random.default_rng(), lambda: random.Random()])
def test_a_fresh_generator_is_not_compiled_in(make):
    result = simulate(ticking(lambda t: make().random() < 1e-6), 2, 1)
    assert "draws random numbers" in result.engine_reason


VOLTS = 0.0


def ways_to_share():
    level, table, vector = 0.0, {"volts": 0.0}, np.zeros(1)

    def set_global(value):
        global VOLTS
        VOLTS = value

    def set_variable(value):
        nonlocal level
        level = value

    class Motor:
        volts = 0.0

        def set(self, value):
            self.volts = value

    motor = Motor()
    return {
        "global": (set_global, lambda: VOLTS),
        "nonlocal": (set_variable, lambda: level),
        "attribute": (motor.set, lambda: motor.volts),
        "dict": (lambda value: table.update(volts=value), lambda: table["volts"]),
        "array": (vector.fill, lambda: vector[0]),
    }


@pytest.mark.parametrize("traceable", [True, False])
@pytest.mark.parametrize("name", ways_to_share())
def test_a_compiled_block_sees_a_brief_pulse_that_a_called_back_one_sets(name, traceable):
    write, read = ways_to_share()[name]

    class Drive(Block):
        period: float = 1.0
        u, y = Input(), Output(())

        def output(self, u):
            write(float(u == 137))
            return u

    Drive.traceable = traceable
    d = Diagram()
    d.series({"t": b.Clock(), "drive": Drive()})
    d.add("motor", b.ODE(lambda x: read(), 0.0))
    d.add("apart", b.ODE(lambda x: 1.0, 0.0))
    with warnings.catch_warnings(action="error"):
        result = simulate(d, 300, 1)
    assert result["motor.y"][-1] == pytest.approx(1)
    assert "which drive may set" in result.engine_reason and "apart" not in result.engine_reason
