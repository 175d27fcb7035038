"""What holds in the closed tracking loop for any demand, start, weights and step."""

import functools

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
from loopwright.systems.traffic.scenario import simulate_options
from loopwright.systems.traffic.studies.properties import property_margins

LIMITS, JAM = (0.25, 0.7), 10000.0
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


@functools.cache
def closed_loop(dt, plant, actor, limits):
    """A scenario and its diagram. Cases differ only in parameters, so each is compiled once."""
    features = Features(adp.Polynomial(2), adp.Polynomial(1))
    policy = adp.Policy(features, 4, np.zeros(10), np.zeros((4, 2)), bound=0.3)
    city = plant([CubicMFD()] * 2, np.zeros(4))
    scenario = Scenario("any", city, Constant(np.zeros(4)), 3600.0, dt=dt, limits=LIMITS)
    controller = tracking_controller(REFERENCE, policy)
    controller = controller.replace("actor", actor(policy, period=60.0))
    controller = controller.replace("limits", limits(*LIMITS, period=60.0))
    return scenario, scenario.diagram(controller)


def broken_properties(case, plant=MFDPlant, actor=adp.Actor, limits=LimitedSum):
    scenario, loop = closed_loop(case["dt"], plant, actor, limits)
    start = JAM * case["fill"][:, None] * np.c_[case["split"], 1 - case["split"]]
    params = {
        "plant.x0": start.ravel(),
        "demand.value": case["demand"],
        "controller.actor.policy.actor_weights": case["weights"],
    }
    result = simulate(loop, params=params, **simulate_options(scenario, loop) | {"every": 1})
    margins = property_margins(scenario, result)
    return {name for name, (_, margin) in margins.items() if not margin >= 0}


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


class OverdrawnPlant(MFDPlant):
    def derivative(self, x, waiting, u, q, capacity):
        change, *others = super().derivative(x, waiting, u, q, capacity)
        return change + np.array([0.1, -0.1, 0, 0]), *others


BREAKAGES = {
    "bounded feedback": {"actor": UnboundedActor},
    "gate limits": {"limits": NoLimits},
    "vehicles conserved": {"plant": LeakingPlant},
    "below jam": {"plant": UnthrottledPlant},
    "no negative accumulation": {"plant": OverdrawnPlant},
}


@settings(SEARCH, max_examples=60)
@given(CASES)
def test_every_property_holds(case):
    assert not broken_properties(case)


@pytest.mark.parametrize("name", BREAKAGES)
def test_each_property_fails_on_a_broken_block(name):
    @SEARCH
    @given(CASES)
    def search(case):
        assert name not in broken_properties(case, **BREAKAGES[name])

    with pytest.raises(AssertionError):
        search()
