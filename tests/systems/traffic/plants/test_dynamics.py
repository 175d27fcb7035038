"""A subclass's own equations are the ones that controllers are designed on."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import gamma

from loopwright.blocks import Constant, Table
from loopwright.compose import Diagram, DiagramError, Input, State
from loopwright.systems.traffic import (
    CubicMFD,
    MFDPlant,
    Network,
    Scenario,
    SetPointSchedule,
    UncertainDays,
    best_plan,
    equilibrium,
)
from loopwright.systems.traffic.plants.dynamics import accumulations_of
from loopwright.systems.traffic.scenarios.example2 import open_gate_reference

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TWO, START, DEMAND = [CubicMFD()] * 2, [2700, 2700, 2000, 2000], np.array([1.2, 1.6, 1.0, 1.4])


class Leaky(MFDPlant):
    """A share of the vehicles passes whatever the gate says."""

    leak: float = 0.3

    def derivative(self, x, waiting, u, q, capacity):
        return super().derivative(x, waiting, self.leak + (1 - self.leak) * u, q, capacity)


class Squared(MFDPlant):
    """Not affine in the gates, built from the parent's terms, and with one more input."""

    def declare(self):
        return super().declare() | {"rain": Input((), default=0.5)}

    def derivative(self, u, rain, x, q):
        return self.drift(x, rain * q) + self.input_matrix(x) @ u**2, 0 * x, 0.0, np.sum(x)


class Undercounted(MFDPlant):
    """Only what it reports is other, though the parent's `drift` is built on that."""

    def output_completion(self, x, capacity):
        return super().output_completion(x, capacity) / 2


class Lagged(MFDPlant):
    def declare(self):
        return super().declare() | {"gates": State(np.ones(2))}

    def derivative(self, x, waiting, u, q, capacity, gates):
        return *super().derivative(x, waiting, gates, q, capacity), (u - gates) / 60


@pytest.mark.parametrize(
    ("kind", "demand", "acting"),
    [(Leaky, DEMAND, lambda u: 0.3 + 0.7 * u), (Squared, DEMAND / 2, np.square)],
)
def test_an_equilibrium_is_the_parents_under_the_gates_that_act(kind, demand, acting):
    found = equilibrium(kind(TWO, START), [3000, 2500], DEMAND)
    known = equilibrium(MFDPlant(TWO, START), [3000, 2500], demand)
    np.testing.assert_allclose(found.n, known.n, rtol=1e-6)
    np.testing.assert_allclose(acting(found.u), known.u, rtol=1e-6)


@pytest.mark.parametrize("capacity", [None, [0.6, *[5] * 7]])
def test_an_equilibrium_of_four_regions_is_at_rest(capacity):
    ring = Network([(1, 2), (2, 3), (3, 4), (1, 4)], capacity=capacity)
    plant, q = Leaky([CubicMFD()] * 4, np.zeros(16), 0.1, network=ring), np.full(16, 0.2)
    point = equilibrium(plant, [1500, 1200, 1000, 1400], q)
    assert point.n.reshape(4, 4).sum(axis=1) == pytest.approx([1500, 1200, 1000, 1400])
    assert abs(plant.derivative(point.n, np.zeros(16), point.u, q, 1.0)[0]).max() < 1e-6


def test_an_output_of_its_own_does_not_change_the_rates():
    n, u = np.array(START, dtype=float), np.array([0.4, 0.6])
    own, known = (
        accumulations_of(kind(TWO, START)).derivative(n, u, DEMAND, 0.0)
        for kind in (Undercounted, MFDPlant)
    )
    np.testing.assert_allclose(own, known)


def test_a_set_point_that_only_the_parent_could_hold_is_refused():
    with pytest.raises(DiagramError, match=r"infeasible.*Leaky's equations"):
        equilibrium(Leaky(TWO, START, 0.8), 3000, DEMAND)


def test_equations_that_need_another_state_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="Lagged's accumulations depend on its gates"):
        assert type(accumulations_of(Lagged(TWO, START))).__name__ == "Accumulations"


def test_mpc_says_when_it_cannot_trace_a_subclass():
    class Opaque(MFDPlant):
        def derivative(self, x, waiting, u, q, capacity):
            return super().derivative(x, waiting, u, q, capacity * gamma(1 + 0 * x[0]))

    scenario = Scenario("opaque", Opaque(TWO, START), Constant([1.5] * 4), 60.0)
    with pytest.warns(UserWarning, match="Opaque's derivative cannot be traced.*MFDPlant's"):
        scenario.controller("mpc")


@pytest.mark.parametrize("acting", [lambda u: np.round(u, 1), lambda u: np.maximum(u - 0.55, 0)])
def test_gates_with_no_gradient_are_not_designed_on_in_silence(acting):
    class Coarse(MFDPlant):
        def derivative(self, x, waiting, u, q, capacity):
            return super().derivative(x, waiting, acting(u), q, capacity)

    with pytest.warns(UserWarning, match="Coarse's gates have no gradient"):
        found = equilibrium(Coarse(TWO, START), 3000, DEMAND)
    np.testing.assert_allclose(found.u, equilibrium(MFDPlant(TWO, START), 3000, DEMAND).u)


def test_a_drift_that_no_run_uses_is_warned_of():
    class Drifting(MFDPlant):
        def drift(self, n, q):
            return super().drift(n, q) - 1e-4 * n

    scenario = Scenario("drifting", Drifting(TWO, START), Constant([1.5] * 4), 60.0)
    with pytest.warns(UserWarning, match="its own `drift` has no effect on a run"):
        scenario.diagram("open").validate()


def test_references_follow_the_subclass():
    plant = Leaky(TWO, START)
    schedule = SetPointSchedule(plant, [0], [3000], [DEMAND])
    np.testing.assert_allclose(schedule.output(0.0)[1], equilibrium(plant, 3000, DEMAND).u)
    assert schedule.caption() == ["SetPointSchedule", "command generator", "and feedforward"]
    assert open_gate_reference(plant).blocks["model"].leak == 0.3


def test_lqi_linearises_the_subclass(monkeypatch):
    import control

    systems, sample = [], control.sample_system
    monkeypatch.setattr(control, "sample_system", lambda s, dt: systems.append(s) or sample(s, dt))
    for kind in (MFDPlant, Leaky):
        Scenario("town", kind(TWO, START), Constant(DEMAND), 60.0, set_point=3000).controller("lqi")
    np.testing.assert_allclose(systems[1].A, systems[0].A, atol=1e-9)
    np.testing.assert_allclose(systems[1].B, 0.7 * systems[0].B, atol=1e-6)


def test_the_subclass_follows_its_plan():
    scenario = Scenario("town", Leaky(TWO, START), Constant(2 * DEMAND), 300.0, limits=(0.1, 0.5))
    plan = best_plan(scenario)
    replay = Diagram()
    replay.expose_output("u", replay.add("plan", Table(plan.t[:-1], plan.u)).y)
    n = scenario.run(replay, engine="python")["plant.n"]
    np.testing.assert_allclose(n, plan.x, rtol=1e-4)


@dataclass(frozen=True, eq=False)
class Halved(CubicMFD):
    def __call__(self, n):
        return super().__call__(n) / 2


def test_a_plant_flows_by_an_mfds_own_call(engine):
    own, known = (
        Scenario("town", MFDPlant([mfd] * 2, START), Constant(DEMAND), 60.0).run(
            "open", engine=engine
        )
        for mfd in (Halved(), CubicMFD(scale=0.5))
    )
    np.testing.assert_allclose(own["plant.n"], known["plant.n"])


def test_a_days_timing_shifts_the_demand_that_runs():
    class Ramp(Table):
        def output_y(self, t):
            return np.full(4, t / 1000)

    days = UncertainDays(demand=0, capacity=0, start=0)
    scenario = Scenario("town", MFDPlant(TWO, START), Ramp([0], [DEMAND]), 360.0, days=days)
    run = scenario.run("open", engine="python")
    assert run["plant.q"][-1] == pytest.approx((360 - run["day.shift"][0]) / 1000)
