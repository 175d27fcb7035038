"""What holds in the closed tracking loop for any demand, start, weights and step."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from loopwright.blocks import Constant, LimitedSum, adp
from loopwright.blocks.adp.bases import Features
from loopwright.compose import simulate
from loopwright.systems.traffic import (
    CubicMFD,
    MFDPlant,
    Scenario,
    load_scenario,
    tracking_controller,
)

BOUND, LIMITS, JAM, T_END = 0.3, (0.25, 0.7), 10000.0, 3600.0
SHARES = st.sampled_from([0.0, 1.0]) | st.floats(0, 1)
CASES = st.fixed_dictionaries(
    {
        "demand": arrays(float, 4, elements=st.floats(0, 8)),
        "fill": arrays(float, 2, elements=SHARES),
        "split": arrays(float, 2, elements=SHARES),
        "weights": arrays(float, (4, 2), elements=st.floats(-0.1, 0.1)),
        "dt": st.sampled_from([1.0, 5.0, 10.0, 30.0]),
    }
)
SEARCH = settings(max_examples=25, deadline=None, derandomize=True, phases=[Phase.generate])
REFERENCE = load_scenario("example1").reference


def closed_loop(case, plant=MFDPlant, actor=adp.Actor, limits=LimitedSum):
    features = Features(adp.Polynomial(2), adp.Polynomial(1))
    policy = adp.Policy(features, 4, np.zeros(10), case["weights"], bound=BOUND)
    start = JAM * case["fill"][:, None] * np.c_[case["split"], 1 - case["split"]]
    scenario = Scenario("any", plant([CubicMFD()] * 2, start), Constant(case["demand"]), T_END)
    loop = scenario.diagram(tracking_controller(REFERENCE, policy))
    loop = loop.replace("controller.actor", actor(policy, period=60.0))
    loop = loop.replace("controller.limits", limits(*LIMITS, period=60.0))
    return simulate(loop, T_END, case["dt"])


def feedback_is_bounded(result):
    assert np.abs(result["controller.mu"]).max() <= BOUND


def gates_are_within_limits(result):
    assert LIMITS[0] <= result["controller.u"].min() <= result["controller.u"].max() <= LIMITS[1]


def vehicles_are_conserved(result):
    entered = result["plant.n"][0].sum() + result["demand.y"][0].sum() * result.t
    found = (result["plant.n"] + result["plant.queue"]).sum(axis=1) + result["plant.completed"]
    assert np.all(np.abs(found - entered) <= 1e-9 * np.maximum(entered, 1))


def regions_stay_between_empty_and_jam(result):
    assert result["plant.n"].min() >= -1e-9 and result["plant.total"].max() <= JAM * (1 + 1e-9)


class UnboundedActor(adp.Actor):
    def output(self, e):
        return e @ self.policy.actor_weights


class NoLimits(LimitedSum):
    def output(self, feedforward, feedback):
        return feedforward + feedback, feedback, 0 * feedback


class LeakingPlant(MFDPlant):
    def derivative(self, x, waiting, u, q, capacity):
        change, *others = super().derivative(x, waiting, u, q, capacity)
        return change - 1e-9 * x, *others


class UnthrottledPlant(MFDPlant):
    def derivative(self, x, waiting, u, q, capacity):
        change, refused, *others = super().derivative(x, waiting, u, q, capacity)
        return change + refused, 0 * refused, *others


BREAKAGES = {
    feedback_is_bounded: {"actor": UnboundedActor},
    gates_are_within_limits: {"limits": NoLimits},
    vehicles_are_conserved: {"plant": LeakingPlant},
    regions_stay_between_empty_and_jam: {"plant": UnthrottledPlant},
}


@settings(SEARCH, max_examples=60)
@given(CASES)
def test_every_property_holds(case):
    result = closed_loop(case)
    for holds in BREAKAGES:
        holds(result)


@pytest.mark.parametrize("holds", BREAKAGES)
def test_each_property_fails_on_a_broken_block(holds):
    @SEARCH
    @given(CASES)
    def search(case):
        holds(closed_loop(case, **BREAKAGES[holds]))

    with pytest.raises(AssertionError):
        search()
