"""Each planted fault is caught on each of ten seeds, and its correct twin raises no alarm."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from loopwright.blocks import Constant, Function, Gain, Integrator, RateLimit, Saturation, Sum
from loopwright.compose import Block, Diagram, Input, Output, State, verify
from loopwright.compose.verify.proof.prove import Attempt
from loopwright.systems.traffic import CubicMFD, MFDPlant, load_scenario
from loopwright.systems.traffic.studies.properties import loop_properties, search_options

SEEDS = range(10)
RUN = {"t_end": 30.0, "dt": 0.1}


class Leaking(MFDPlant):
    def derivative(self, x, waiting, u, q, capacity):
        change, *rest = super().derivative(x, waiting, u, q, capacity)
        return change - 1e-9 * x, *rest


class CountingTwice(MFDPlant):
    def _cross(self, change, outflow, u, admitted):
        super()._cross(change, outflow, u, admitted)
        change[3] += u[0] * admitted[1] * outflow[1]


class DividingByZero(MFDPlant):
    def _rates(self, totals, capacity):
        return np.array([np.divide(mfd(x), x) for mfd, x in zip(self.mfds, totals, strict=True)])


class IgnoringJam(MFDPlant):
    def _cross(self, change, outflow, u, admitted):
        super()._cross(change, outflow, u, np.ones(2))


class LeakingWhenLopsided(MFDPlant):
    """Only a start with most of a jam bound for one region shows it."""

    def derivative(self, x, waiting, u, q, capacity, t):
        change, *rest = super().derivative(x, waiting, u, q, capacity)
        return change - np.where((x > 8000) & (t < 30), 1.0, 0.0), *rest


def city(broken, title):
    def case(faulty):
        plant = (broken if faulty else MFDPlant)([CubicMFD()] * 2, [2000] * 4)
        scenario = replace(load_scenario("twin-peak"), plant=plant)
        d = scenario.diagram("open")
        return d, loop_properties(scenario, d.signals())[title], search_options(scenario, title)

    return case


def series(**blocks):
    d = Diagram()
    handles = [d.add(name, block) for name, block in blocks.items()]
    for source, target in itertools.pairwise(handles):
        d.connect(source.y, target.u)
    return d


def feedback(controller, signs="+-"):
    """An integrator under feedback, with V = e²."""
    d = series(e=Sum(signs), controller=controller, plant=Integrator())
    d.connect(d.add("r", Constant(1.0)).y, "e.u1")
    d.connect("plant.y", "e.u2")
    d.connect("e.y", d.add("value", Function(np.square)).u)
    return d


def missing_limit(faulty):
    d = series(total=Sum("++"), u=Gain(1.0) if faulty else Saturation(0.0, 1.0))
    d.connect(d.add("u_s", Constant(0.5)).y, "total.u1")
    d.connect(d.add("mu", Constant(0.0)).y, "total.u2")
    ranges = {"params": {"u_s.value": (0.3, 0.75)}, "inputs": {"mu": (-0.3, 0.3)}}
    return d, verify.within_bounds("u.y", 0, 1), ranges | RUN


class PI(Block):
    unwinding: float
    u = Input()
    y = Output()
    total = State(0.0)

    def output(self, u, total):
        return np.clip(4 * u + total, -1, 1)

    def derivative(self, u, total):
        return u + self.unwinding * (self.output(u, total) - 4 * u - total)


def windup(faulty):
    spec = "always(plant.y < r.y + 0.5)"
    return feedback(PI(0.0 if faulty else 1.0)), spec, {"params": {"r.value": (0, 10)}} | RUN


def wrong_sign(faulty):
    d = feedback(Gain(-0.01 if faulty else 0.01))
    return d, verify.does_not_increase("value.y"), {"params": {"plant.x0": (-3, 3)}} | RUN


def dead_zone(faulty):
    d = feedback(Function(lambda u: u * (abs(u) > (0.1 if faulty else 0.0))))
    spec = verify.settles("plant.y", "r.y", band=0.01, by=20)
    return d, spec, {"params": {"r.value": (-2, 2)}} | RUN


def narrow_window(faulty):
    """Nothing in the margin hints at the 2% of the range that fails."""
    d = series(k=Constant(0.0), f=Function(lambda u: np.where(abs(u - 63.7) < 1, 1.0 * faulty, 0)))
    return d, "always(f.y < 0.5)", {"params": {"k.value": (0, 100)}} | RUN


def fast_fall(faulty):
    limiter = RateLimit(1.0, 2.0) if faulty else RateLimit(1.0)
    spec = verify.rate_limited("limit.y", 1.0 + 1e-9)
    return series(r=Constant(0.0), limit=limiter), spec, {"inputs": {"r": (0, 5)}} | RUN


def draining_below_empty(faulty):
    d = series(flow=Constant(0.0), level=Integrator(1.0, None if faulty else 0.0))
    return d, verify.non_negative("level.y"), {"inputs": {"flow": (-0.05, 1)}} | RUN


def unequal_swap(faulty):
    d = series(r=Constant(0.0), limit=Saturation(-1.0, 1.0))
    swapped = d.replace("limit", Function(lambda u: np.clip(u, -1.1 if faulty else -1, 1)))
    return d, verify.agree(swapped, "limit.y"), {"inputs": {"r": (-2, 2)}} | RUN


LOOPS = {
    "leak": city(Leaking, "vehicles conserved"),
    "transfer counted twice": city(CountingTwice, "vehicles conserved"),
    "NaN when empty": city(DividingByZero, "no negative accumulation"),
    "entry at jam": city(IgnoringJam, "below jam"),
    "lopsided start": city(LeakingWhenLopsided, "vehicles conserved"),
} | {
    case.__name__: case
    for case in (
        *(missing_limit, windup, wrong_sign, dead_zone, narrow_window),
        *(fast_fall, draining_below_empty, unequal_swap),
    )
}


# Without their faults, these are the same loop and the same property as "leak".
SAME_TWIN_AS_LEAK = {"transfer counted twice", "lopsided start"}


def slow_for(names):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in names)) for name in LOOPS]


@pytest.mark.parametrize("name", slow_for(["lopsided start"]))
def test_a_fault_in_a_loop(name):
    d, spec, options = LOOPS[name](faulty=True)
    for seed in SEEDS:
        assert verify.falsify(d, spec, seed=seed, **options).robustness < 0
    if name not in SAME_TWIN_AS_LEAK:
        d, spec, options = LOOPS[name](faulty=False)
        verify.assert_holds(d, spec, **options)


PROVABLE = {*list(LOOPS)[:4], "missing_limit", "draining_below_empty", "narrow_window"}


@pytest.mark.parametrize("name", slow_for(list(LOOPS)[:5]))
def test_no_fault_is_proved(name):
    for faulty in [True, *[False] * (name in PROVABLE)]:
        d, spec, options = LOOPS[name](faulty)
        proof = Attempt(d, spec, options.get("params"), options.get("inputs")).prove(30)
        assert proof.status == ("unknown" if faulty else "proved"), proof.reason


@pytest.mark.slow
@pytest.mark.parametrize("name", LOOPS)
def test_a_correct_loop_raises_no_alarm_on_any_seed(name):
    d, spec, options = LOOPS[name](faulty=False)
    for seed in SEEDS:
        verify.assert_holds(d, spec, seed=seed, **options)


class Gate(Block):
    law: object
    u = Input(2)
    y = Output(2, bounds=(-1, 1))

    def output(self, u):
        return self.law(u)


def untraced(u):
    """Tell the engines apart, as no honest block does."""
    return u[0].__class__.__module__ == "numpy"


CALLS = itertools.count()
LAWS = {
    "differs between two equal runs": lambda u: np.tanh(u + 1e-3 * next(CALLS)),
    "changes its argument u": lambda u: np.tanh(u, out=u),
    "leaves its declared bounds": lambda u: 1.01 * np.tanh(u),
    "NaN": lambda u: u / abs(u),
    "which is 2 values": lambda u: np.tanh(u[u > -5]),
    "compiled engine": lambda u: np.tanh(u) * (untraced(u) | (u > -3)),
}


@pytest.mark.parametrize("text", LAWS)
def test_a_fault_in_a_block(text):
    for seed in SEEDS:
        with pytest.raises(AssertionError, match=text):
            verify.check_block(Gate(LAWS[text]), seed=seed)


def test_a_correct_block_raises_no_alarm():
    for seed in SEEDS:
        verify.check_block(Gate(np.tanh), seed=seed)
