"""Python's own branches and `math`, however a method reaches them."""

import collections
import contextlib
import dataclasses
import enum
import functools
import itertools
import logging
import math
import math as m
import threading
import types
import warnings
from math import sin

import numpy as np
import pytest
import scipy.interpolate
import scipy.stats

from loopwright.compose.tracing.paths import MAX_PATHS, Untraceable
from loopwright.compose.tracing.traced import trace

POINTS = np.random.default_rng(0).normal(size=(40, 40)) * 2


def agree(function, size=3):
    traced = trace(function, size)
    for x in POINTS[:, :size]:
        with np.errstate(all="ignore"):
            ours = traced.evaluate([x])
        try:
            right = np.ravel(function(x.copy()))
        except (ValueError, IndexError, AssertionError):
            assert not np.isfinite(ours).all()
        else:
            np.testing.assert_allclose(ours, right, rtol=1e-13)
    return traced


def friction(v, level=0.3, wave=math.tanh):
    if abs(v) < 0.5:
        return level * wave(v)
    return math.copysign(level, v)


class Spring:
    stiffness = 2.0

    def __init__(self, gap):
        self.gap = math.fabs(gap)

    @property
    def reach(self):
        return math.sqrt(self.gap)

    @staticmethod
    def soft(x):
        return math.atan(x)

    @classmethod
    def hard(cls, x):
        return cls.stiffness * max(x, 0)

    def __call__(self, x):
        return self.hard(x - self.reach) + Spring.soft(x)


class Stiffer(Spring):
    def __call__(self, x):
        return super().__call__(x) * math.cosh(x)


@dataclasses.dataclass(frozen=True)
class Polar:
    x: float
    y: float

    @functools.cached_property
    def angle(self):
        return math.atan2(self.y, self.x)


def closure(gain):
    def inner(x):
        return gain * math.exp(min(x, 1))

    return inner


def power(x, n):
    return 1.0 if n == 0 else math.cos(x) * power(x, n - 1)


@functools.cache
def cached(x):
    return math.erf(x)


def imports_inside(x):
    import math as local
    from math import cos

    return local.sin(x[0]) + cos(x[1])


def forgiving(x):
    try:
        return math.sqrt(x[0]) + np.array([1.0, 2.0])[int(x[1])]
    except ValueError:
        return -1.0
    except IndexError:
        return -2.0


def checked(x):
    assert x[1] > -3
    if x[0] > 2:
        raise ValueError(f"{x[0]:.2f} is too large")
    return x


def exhaustive(x):
    if x[0] > 0:
        y = 1.0
    elif x[0] <= 0:
        y = x[1]
    return y


def newton(x):
    root = 1.0
    for _ in range(30):
        step = (root * root - abs(x[0])) / (2 * root)
        if abs(step) < 1e-9:
            break
        root -= step
    return root


SPRING, STIFFER, INNER = Spring(0.2), Stiffer(0.4), closure(1.5)
PARTIAL = functools.partial(friction, level=0.7)
LAWS = {"dry": friction, "all": [math.sin, SPRING]}
SPACE = types.SimpleNamespace(law=friction, table=np.arange(9.0))
ELSEWHERE = types.ModuleType("elsewhere")
exec("import math\ndef drag(v): return math.pow(v, 2) if v > 0 else 0.0", vars(ELSEWHERE))
Pair = collections.namedtuple("Pair", "low high")
LIMITS = Pair(-1.0, 1.0)

ROUTES = {
    "alias": lambda x: m.cos(x[0]) + sin(x[1]),
    "helper": lambda x: friction(x[0]),
    "object": lambda x: SPRING(x[0]) + STIFFER(x[1]),
    "made inside": lambda x: Spring(x[1])(x[0]) + Polar(x[0], x[1]).angle,
    "closure": lambda x: INNER(x[0]),
    "partial": lambda x: PARTIAL(x[0]) + functools.partial(max, 0)(x[1]),
    "containers": lambda x: LAWS["dry"](x[0]) + sum(law(x[1]) for law in LAWS["all"]),
    "chosen law": lambda x: LAWS["all"][int(x[0] > 0)](x[1]),
    "namespace": lambda x: SPACE.law(x[0]) + SPACE.table[int(x[1])],
    "module": lambda x: ELSEWHERE.drag(x[0]),
    "recursion": lambda x: power(x[0], 3),
    "cache": lambda x: cached(x[0]) + cached(0.5),
    "map": lambda x: list(map(math.sin, x)),
    "reduce": lambda x: functools.reduce(lambda a, b: a if a > b else b, x),
    "named tuple": lambda x: min(max(x[0], LIMITS.low), LIMITS[1]) + Pair(x[0], x[1]).high,
    "text": lambda x: {"up": 1.0, "down": -1.0}["up" if x[0] > 0 else "down"],
    "method": SPRING.__call__,
} | {f.__name__: f for f in (imports_inside, forgiving, checked, exhaustive, newton)}


@pytest.mark.parametrize("name", ROUTES)
def test_branches_and_math_trace_by_any_route(name):
    agree((lambda x: ROUTES[name](x[0])) if name == "method" else ROUTES[name])
    assert math.sin is sin and type(math) is types.ModuleType


def in_a_loop(x):
    y, count, kept = np.zeros(len(x)), 0, []
    for i, v in enumerate(x):
        if v > 1:
            y[i] = math.log(v - 1)
            count += 1
        elif v < -1 and count > 2:
            scale = 2 * v
            y[i] = scale
        if v < 0:
            kept.append(-v)
        else:
            kept.append(v * v)
    return y * count + kept


def skipping(x, enabled=True):
    y = np.zeros(len(x))
    if enabled:
        for i, v in enumerate(x):
            if v < 0:
                continue
            if v > 3:
                raise ValueError(f"{v} is too large")
            y[i] = float(v > 1 and v < 2) + math.sqrt(v)
    return y


def aliased(x):
    first, second = np.zeros(1), np.zeros(1)
    for v in x[:6]:
        if v > 0:  # noqa: SIM108
            target = first
        else:
            target = second
        target += v
    return first - 2 * second


def test_branches_in_a_row_add_up_and_do_not_multiply():
    for function in (
        in_a_loop,
        lambda x: skipping(x / 2),
        lambda x: [friction(v) for v in x],
        lambda x: sum(v if v > 0 else 0.1 * v for v in x),
        lambda x: [max(min(v, 1), -1) for v in x],
    ):
        assert len(agree(function, 40).graph.nodes) < 2000
    agree(aliased, 6)


def wraps(x):
    angle = x[0]
    while angle > math.pi:
        angle -= 2 * math.pi
    return angle


@pytest.mark.parametrize("function", [wraps, lambda x: sum(range(int(x[0])))])
def test_an_unbounded_loop_is_refused_with_the_limit(function):
    with pytest.raises(Untraceable, match=f"more than {MAX_PATHS} paths"):
        trace(function, 1)


def test_too_many_paths_are_found_in_a_few_runs():
    rounds = itertools.count()

    class Tally(float):
        """A number is its own shadow, so its methods may count."""

        def tick(self):
            next(rounds)

    tally = Tally()

    def converges(x):
        for k in range(1000):
            tally.tick()
            if x[0] < k:
                break
        return k

    with pytest.raises(Untraceable, match=f"more than {MAX_PATHS} paths"):
        trace(converges, 1)
    # Following every path up to the limit would take 256² / 2 rounds.
    assert MAX_PATHS < next(rounds) < 10 * MAX_PATHS


def test_a_long_search_within_the_limit_still_traces():
    table = list(np.arange(100.0) ** 2)
    agree(lambda x: next((k for k in range(200) if 30 * x[0] < k), -1))
    agree(lambda x: [*table][int(20 * x[0])])


def named_handler(call, x):
    try:
        return call(x)
    except Exception:
        return 0.0


def bare_handler(call, x):
    try:
        return call(x)
    except:  # noqa: E722
        return 0.0


def suppressing(call, x):
    with contextlib.suppress(TypeError, ValueError, AttributeError):
        return call(x)
    return 0.0


NORMAL = scipy.stats.norm()
NEEDING_NUMBERS = [
    scipy.interpolate.interp1d(range(4), [1.0, 4, 2, 5], "cubic"),
    lambda x: NORMAL.cdf(x),
    lambda x: np.linalg.eigvalsh([[x, 1], [1, 2]])[0],
    lambda x: len(x.hex()),
]


@pytest.mark.parametrize("handler", [named_handler, bare_handler, suppressing])
@pytest.mark.parametrize("call", NEEDING_NUMBERS)
def test_a_handler_does_not_stand_in_for_what_fails_on_symbols(handler, call):
    with pytest.raises(Untraceable):
        trace(lambda x: handler(call, x), ())


def is_high(x):
    return float(x) > 1


def matching(x):
    match bool(x[0] > 1):
        case True:
            return 1.0
    return 0.0


def test_truth_values_are_pythons_own():
    agree(matching)
    agree(lambda x: [is_high(v) is True for v in x], 6)
    agree(lambda x: [bool(x[0] > 0) is bool(x[1] > 0), (x[0] > 0) is True])


def test_a_branch_that_is_not_taken_leaks_nothing_into_the_derivative():
    traced = trace(lambda x: math.sqrt(x) + math.log(x) if x > 0 else 3 * x, ())
    assert [traced.jacobian(x).item() for x in (-1.0, 0.0, 4.0)] == [3, 3, 0.5]


def test_math_costs_no_more_nodes_than_numpy():
    plain = trace(lambda x: math.sin(x[0]) * math.sqrt(x[1]) - max(x[0], 0.5), 2)
    twin = trace(lambda x: np.sin(x[0]) * np.sqrt(x[1]) - np.where(x[0] < 0.5, 0.5, x[0]), 2)
    assert len(plain.graph.needed(plain.roots)) == len(twin.graph.needed(twin.roots))


COUNT = 0


def test_what_only_a_rare_branch_does_is_seen_and_not_done():
    log, queue, holder, last = [], collections.deque(), Spring(1.0), 0.0
    generator, buffer = np.random.default_rng(0), np.zeros(1)

    def count(x):
        global COUNT
        COUNT += 1

    def remember(x):
        nonlocal last
        last = x

    for effect in (
        count,
        remember,
        log.append,
        lambda x: queue.append(x),
        lambda x: setattr(holder, "gap", x),
        lambda x: generator.normal(),
        lambda x: np.random.rand(),
        lambda x: buffer.fill(1.0),
        lambda x: print("high"),
        lambda x: warnings.warn("high", stacklevel=1),
        lambda x: logging.warning("high"),
    ):
        with pytest.raises(Untraceable):
            trace(lambda x, effect=effect: (effect(x), x)[1] if x > 100 else x, ())
    assert (COUNT, last, log, len(queue), holder.gap, buffer[0]) == (0, 0, [], 0, 1, 0)


def test_a_branch_that_fails_only_on_symbols_is_refused():
    with pytest.raises(Untraceable):
        trace(lambda x: np.linalg.eigvalsh(np.diag(x))[0] if x[0] > 100 else 0.0, 2)


def test_a_trace_inside_a_trace_uses_the_outer_signals():
    def slope(x):
        return trace(lambda v: x[1] * math.sin(v) if x[2] > v else v * v, ()).jacobian(x[0])

    traced = trace(slope, 3)
    for a, b, c in POINTS[:, :3]:
        assert traced.evaluate([a, b, c]) == pytest.approx([b * math.cos(a) if c > a else 2 * a])


def test_threads_trace_at_once():
    together, found = threading.Barrier(2), {}

    class Meeting(enum.Enum):
        """Its methods run with no shadows, so the two traces really meet."""

        POINT = 1

        def wait(self):
            together.wait(5)

    def work(gain):
        def function(x):
            Meeting.POINT.wait()
            return gain * math.sin(x) if x > gain else 0.0

        found[gain] = trace(function, ()).evaluate([1.5])

    threads = [threading.Thread(target=work, args=(gain,)) for gain in (1.0, 2.0)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == {1.0: [math.sin(1.5)], 2.0: [0.0]}


def test_a_controller_that_predicts_with_a_diagram_follows_its_branches():
    pytest.importorskip("casadi")
    from loopwright.blocks import ODE, Constant
    from loopwright.blocks.mpc import MPC
    from loopwright.compose import Diagram, simulate

    def first_move(rate):
        d = Diagram()
        d.add("x", Constant(1.0))
        d.add("mpc", MPC(ODE(rate, 1.0), lambda x, u: x * x + u * u, horizon=4, period=0.2))
        d.connect("x.y", "mpc.x")
        return simulate(d, 0, 0.2)["mpc.u"][0]

    plain = first_move(lambda x, u: u + (math.sin(x) if x > 0 else x))
    assert plain == pytest.approx(first_move(lambda x, u: u + np.where(x > 0, np.sin(x), x)))
    assert plain < -0.1
