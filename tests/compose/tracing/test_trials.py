"""Pure code compiles however it is written, and a trial of other code leaves no mark."""

import collections
import configparser
import contextlib
import math
import os
import shutil
import threading
import warnings
from pathlib import Path

import control
import numpy as np
import pytest
from scipy import integrate, interpolate, stats

from loopwright import blocks as b
from loopwright.compose import (
    Block,
    Diagram,
    DiagramError,
    Input,
    Output,
    Simulation,
    SimulationError,
    simulate,
    simulate_batch,
    trim,
    tune,
)
from loopwright.compose.tracing.paths import HiddenState, Untraceable
from loopwright.compose.tracing.python import shadows
from loopwright.compose.tracing.traced import trace

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
pd = pytest.importorskip("pandas")
COMPILED = "every block was traced"
TABLE = None


def ticking(function):
    d = Diagram()
    d.series({"t": b.Clock(), "f": b.Function(function, period=1.0)})
    return d


def fed(block):
    d = Diagram()
    d.series({"c": b.Constant(1.0), "p": block})
    return d


@pytest.mark.parametrize("base", [dict, collections.OrderedDict, collections.defaultdict])
def test_a_dictionary_with_attribute_access_compiles_and_gains_no_key(base):
    dotted = type("Dotted", (base,), {"__getattr__": lambda self, name: self[name]})
    p = dotted()
    p.update(k=2.0, inner=dotted())
    p["inner"]["k"] = 3.0

    def function(u):
        try:
            return p.k * p.inner.k * u if 3 < u < 4 else 0.0
        except Exception:
            return -1.0

    assert trace(function, ()).evaluate([3.5]) == [21.0]
    assert list(p) == ["k", "inner"] and list(p["inner"]) == ["k"]


def test_a_dictionary_that_is_its_own_attributes_and_a_thread_local_compile():
    class Bunch(dict):
        def __init__(self, **values):
            super().__init__(values)
            self.__dict__ = self

    p, local = Bunch(k=2.0), threading.local()
    local.k = 3.0
    assert trace(lambda u: p.k * local.k * u if u > 0 else 0.0, ()).evaluate([1.0]) == [6.0]


def test_a_fault_of_the_tracer_does_not_reach_a_handler(monkeypatch):
    p = collections.Counter(k=2)
    monkeypatch.setattr(shadows, "dict_copy", lambda *_: {}["broken"])

    def function(u):
        with contextlib.suppress(KeyError, TypeError):
            return p["k"] * u
        return 0.0

    with pytest.raises(Untraceable, match="cannot follow a Counter"):
        trace(function, ())


def lazy_functions():
    memo, gain, lock = {}, None, threading.Lock()

    class Motor:
        _k = shared = None
        ready = False

        def attribute(self, u):
            if self._k is None:
                self._k = 3.0
            return self._k * u

        def in_a_branch(self, u):
            return self.attribute(u) if u > 1 else 0.0

        def flag(self, u):
            if not self.ready:
                self.gains, self.ready = np.array([1.0, 2.0]), True
            return self.gains.sum() * u if u > 1 else 0.0

        def on_class(self, u):
            if self.shared is None:
                Motor.shared = 3.0
            return self.shared * u

        def spline(self, u):
            if not hasattr(self, "curve"):
                self.curve = interpolate.CubicSpline([0, 1, 2], [0, 3, 6])
            return self.curve(u)

        def many_branches(self, u):
            total = self.attribute(u)
            for limit in range(10, 20):
                if u > limit:
                    total += 1
            return total

    def closure(u):
        nonlocal gain
        with lock:
            gain = gain or math.sqrt(9)
        return gain * u

    def module(u):
        global TABLE
        if TABLE is None:
            TABLE = [3.0]
        return TABLE[0] * u

    methods = ("attribute", "in_a_branch", "flag", "on_class", "spline", "many_branches")
    others = {"closure": closure, "global": module, "memo": lambda u: memo.setdefault("k", 3) * u}
    return {name: getattr(Motor(), name) for name in methods} | others


@pytest.mark.parametrize("name", lazy_functions())
def test_lazy_initialisation_compiles(name):
    d = ticking(lazy_functions()[name])
    for _ in range(2):
        result = simulate(d, 3, 1)
        assert result.engine_reason == COMPILED
        assert result["f.y"][2:] == pytest.approx([6, 9])


class Latches:
    _held = tripped = None

    def first_value(self, u):
        if self._held is None:
            self._held = [u]
        return u - self._held[0]

    def first_call(self, u):
        if self._held is None:
            self._held = 1.0
            return 0.0
        return u

    def latch(self, u):
        if u > 5 and self._held is None:
            self._held = 1.0
        return self._held or 0.0

    def alarm(self, u):
        if u > 5 and self.tripped is None:
            self.tripped = True
        return u

    def log(self, u):
        if self._held is None:
            self._held = []
        self._held.append(1.0)
        return u

    def inner_counter(self, u):
        if self._held is None:
            self._held = Latches()
            self._held.calls = 0
        self._held.calls += 1
        return u


@pytest.mark.parametrize("name", [name for name in vars(Latches) if name[0] not in "_t"])
def test_what_only_looks_lazy_is_hidden_state(name):
    latches = Latches()
    with pytest.raises(HiddenState):
        trace(getattr(latches, name), ())
    assert not vars(latches)


ACTS = {
    "to_csv": lambda path: pd.DataFrame({"a": [1]}).to_csv(path),
    "tofile": lambda path: np.ma.array([1.0]).data.tofile(path),
    "copy": lambda path: shutil.copy(__file__, path),
    "remove": lambda path: os.remove(path),
    "unlink": lambda path: Path(path).unlink(),
}


@pytest.mark.parametrize("acts", [lambda t: t > 900, lambda t: 0.01 < t < 0.99])
@pytest.mark.parametrize("name", ACTS)
def test_a_branch_that_is_not_taken_leaves_a_file_alone(name, acts, tmp_path):
    (path := tmp_path / "results").write_text("kept")
    act, text = ACTS[name], str(path)
    result = simulate(ticking(lambda t: (acts(t) and act(text)) or t), 2, 1, engine="python")
    assert result["f.y"].tolist() == [0, 1, 2] and path.read_text() == "kept"


def first_draw(_):
    return np.random.get_state()[1][0]


# How to make each, how to change it, and how to see that.
OBJECTS = {
    "event": (threading.Event, lambda o: o.set(), lambda o: o.is_set()),
    "lock": (threading.Lock, lambda o: o.acquire(False), lambda o: o.locked()),
    "masked": (lambda: np.ma.ones(2), lambda o: o.__setitem__(0, np.ma.masked), np.ma.count),
    "parser": (configparser.ConfigParser, lambda o: o.add_section("a"), len),
    "seed": (lambda: np.random.seed(0), lambda _: np.random.seed(5), first_draw),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_a_library_object_changes_only_when_the_branch_is_taken(name):
    make, change, see = OBJECTS[name]
    before = see(thing := make())

    def function(t):
        if t == 3:
            change(thing)
        return t

    d = ticking(function)
    assert "hidden state" in simulate(d, 2, 1).engine_reason and see(thing) == before
    simulate(d, 3, 1)
    assert see(thing) != before


def stateful_scipy():
    normal, points = stats.norm(), stats.qmc.Halton(1, seed=1)
    normal.random_state = np.random.default_rng(2)
    solver = integrate.ode(lambda t, y: -y).set_integrator("dopri5").set_initial_value([1.0])
    return [
        lambda t: normal.rvs(),
        lambda t: points.random(1)[0, 0],
        lambda t: solver.integrate(solver.t + 0.1)[0],
    ]


def test_stateful_objects_of_scipy_get_no_trial_call_and_pure_ones_compile():
    for function, twin in zip(stateful_scipy(), stateful_scipy(), strict=True):
        assert simulate(ticking(function), 2, 1)["f.y"].tolist() == [twin(t) for t in range(3)]
    normal = stats.norm()
    assert trace(lambda u: normal.cdf(0.0) * u if u > 0 else 0.0, ()).evaluate([4.0]) == [2.0]


def indirect_sharing():
    whole, series, holder = np.zeros(4), pd.Series({"k": 0.0}), Latches()
    part, holder.k = whole[2:], 0.0
    return {
        "view": (part.fill, lambda: whole[2]),
        "pandas": (lambda value: series.update({"k": value}), lambda: series["k"]),
        "vars": (lambda value: holder.__dict__.update(k=value), lambda: holder.k),
    }


@pytest.mark.parametrize("name", indirect_sharing())
def test_a_brief_change_by_a_call_back_is_seen(name):
    write, read = indirect_sharing()[name]
    d = ticking(lambda t: write(float(t == 137)) or t)
    d.add("reader", b.ODE(lambda x: read(), 0.0))
    result = simulate(d, 200, 1)
    assert result["reader.y"][-1] == pytest.approx(1) and "f may set" in result.engine_reason


@pytest.mark.parametrize("name", ["loadtxt", "read_text", "poly1d", "globals"])
def test_a_change_between_runs_reaches_a_rare_branch(name, tmp_path, monkeypatch):
    path, polynomial = str(tmp_path / "gain"), np.poly1d([1.0, 1.0])
    read = {
        "loadtxt": lambda: float(np.loadtxt(path)),
        "read_text": lambda: float(Path(path).read_text()),
        "poly1d": lambda: polynomial(0.0),
        "globals": lambda: globals().get("KICK", 0.0),
    }[name]
    d = ticking(lambda t: read() if t == 321 else 0.0)
    for gain in (1.0, 2.0):
        Path(path).write_text(str(gain))
        polynomial[0] = gain
        monkeypatch.setitem(globals(), "KICK", gain)
        result = simulate(d, 1000, 1)
        assert (result["f.y"].max(), result.engine_reason) == (gain, COMPILED)


def test_short_advances_seldom_compare_large_data_and_say_if_that_was_late():
    table = np.ones(1_000_000)
    with Simulation(ticking(lambda t: table[5] if t == 150 else 0.0), 200, 1) as run:
        run.advance(1)
        table[5] = 2.0
        with warnings.catch_warnings(action="error"):
            for _ in range(100):
                run.advance(1)
        table[5] = 3.0
        with pytest.warns(RuntimeWarning, match="Earlier rows may be off"):
            run.advance()
    assert run.result()["f.y"].max() == 3


def test_tune_and_trim_name_a_block_that_keeps_state():
    seen = []
    d = fed(b.Function(lambda u: seen.append(u) or u, period=1.0))
    with pytest.warns(RuntimeWarning, match="p keeps state of its own, and tuning"):
        tune(d, "abs(p.y - 0.5)", {"c.value": (0, 1)}, t_end=1, dt=1, steps=1)
    with pytest.warns(RuntimeWarning, match="p keeps state of its own, and an analysis"):
        trim(d)


class Mean(Block):
    A: np.ndarray
    u, y = Input(), Output()

    def __post_init__(self):
        assert self.A.sum() != 5
        1 / int(self.A.sum())

    def output(self, u):
        return self.A.mean() * u


def test_an_array_does_not_lose_its_meaning_in_silence():
    with pytest.raises(DiagramError, match=r"Mean\.A would lose the mask"):
        Mean(np.ma.array([1.0, 99.0], mask=[0, 1]))
    with pytest.warns(UserWarning, match=r"Mean\.A holds its np\.matrix as a plain array"):
        Mean(np.ones((2, 2)).view(np.matrix))


def test_a_system_may_not_count_in_its_params():
    def update(t, x, u, params):
        params["n"] += 1
        return [params["n"]]

    system = control.nlsys(update, None, inputs=1, outputs=1, states=1, params={"n": 0.0}, dt=1)
    with pytest.raises((DiagramError, SimulationError), match=r"changes params\['n'\]"):
        simulate(fed(b.NonlinearSystem(system)), 3, 1)


def test_any_error_of_a_constructor_fails_only_its_member():
    values = [[1.0], [5.0], [0.5], [2.0]]
    batch = simulate_batch(fed(Mean([1.0])), 1, 1, params={"p.A": values})
    assert batch["p.y"][[0, 3], -1].tolist() == [1, 2] and sorted(batch.failures) == [1, 2]
    assert "member 2" in str(batch.failures[2]) and "ZeroDivision" in str(batch.failures[2])
