"""Events and resting contact against closed forms, on both engines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import ODE, Clock, Constant, Function, Relay, Step
from loopwright.compose import (
    AccuracyWarning,
    Block,
    Diagram,
    DiagramError,
    Input,
    Output,
    SampledState,
    Simulation,
    SimulationError,
    State,
    simulate,
    simulate_batch,
)

pytestmark = pytest.mark.filterwarnings("error")
G = 9.81


class Balls(Block):
    """They roll sideways at 1 m/s, and `u` pushes them up."""

    height0: np.ndarray = np.ones(1)
    bounce: float = 0.5
    floor: float = 0.0
    u = Input(default=0.0)
    y = Output()
    rolled = State(0.0)
    height = State("height0")
    speed = State(0.0, like="height")

    def output(self, height):
        return height - self.floor

    def derivative(self, speed, u):
        return 1.0, speed, u - G + 0 * speed

    def guard(self, height):
        return height - self.floor

    def reset(self, rolled, height, speed, fired):
        return rolled, height, np.where(fired > 0, -self.bounce * speed, speed)


@pytest.mark.parametrize("solver", ["rk4", "heun", "implicit"])
@pytest.mark.parametrize(("bounce", "floor"), [(0.5, 0.0), (0.0, 0.0), (0.6, 1000.0), (0.0, -77.7)])
def test_a_ball_at_rest_rolls_on_while_another_falls(kit, engine, solver, bounce, floor):
    d = kit.series(b=Balls(floor + np.array([0.1, 50.0]), bounce, floor))
    result = simulate(
        d, 0.8, 0.01, solver=solver, engine=engine, record=["b.y", "b.rolled", "b.speed"]
    )
    assert_allclose(result["b.rolled"], result.t, atol=1e-9)
    assert_allclose(result["b.y"][:, 1], 50 - G / 2 * result.t**2, atol=1e-8)
    assert result["b.y"].min() > -1e-9
    assert_allclose([result["b.y"][-1, 0], result["b.speed"][-1, 0]], 0, atol=1e-8)
    assert result.events[-1][0] < np.sqrt(0.2 / G) * (1 + bounce) / (1 - bounce) + 1e-6


def test_a_ball_that_starts_on_the_floor_stays_until_it_is_lifted(kit, engine):
    d = kit.series(push=Step(1.0, after=G + 2), b=Balls([0.0]))
    result = simulate(d, 2, 0.01, engine=engine)
    assert_allclose(result["b.y"][:, 0], np.maximum(result.t - 1, 0) ** 2, atol=1e-10)
    assert not result.events


class Pair(Block):
    """A mass of 1 pushed by a force of 3 against a free mass of 2."""

    y = Output()
    x = State([0.0, 0.2])
    v = State([0.0, 0.0])

    def output(self, x, v):
        return np.concatenate([x, v])

    def derivative(self, v):
        return v, np.array([3.0, 0.0])

    def guard(self, x):
        return x[1] - x[0]

    def reset(self, x, v):
        impulse = 1.3 * (v[0] - v[1]) * 2 / 3
        return x, v + impulse * np.array([-1.0, 0.5])


def test_bodies_in_contact_move_on_together(kit, engine):
    x1, x2, v1, v2 = simulate(kit.series(p=Pair()), 3, 0.01, engine=engine)["p.y"][-1]
    assert_allclose([x1, x2, v1, v2], [4.5 + 0.4 / 3] * 2 + [3, 3], atol=1e-8)


class Tank(Block):
    u = Input()
    y = Output()
    level = State(0.255)

    def output(self, level):
        return level

    def derivative(self, u):
        return u

    def guard(self, level):
        return level

    def reset(self):
        return 0.0


def test_a_floor_of_first_order_holds_and_lets_go(kit, engine):
    result = simulate(kit.series(q=Step(1.0, before=-1.0), tank=Tank()), 2, 0.01, engine=engine)
    exact = np.maximum(0.255 - result.t, 0) + np.maximum(result.t - 1, 0)
    assert_allclose(result["tank.y"], exact, atol=1e-10)


class Diver(Balls):
    def reset(self, rolled, speed):
        return rolled, np.zeros(1), 0.25 * speed


def test_a_reset_that_only_slows_the_fall_lets_it_through(kit, engine):
    result = simulate(kit.series(b=Diver()), 1, 0.01, engine=engine)
    entry = np.sqrt(2 / G)
    under = 1 - entry
    assert result["b.y"][-1, 0] == pytest.approx(-0.25 * G * entry * under - G / 2 * under**2)
    assert len(result.events) == 1


def detector(**attributes):
    class Detector(Block):
        u = Input()
        y = Output()
        count = SampledState(0.0)

        def output(self, count):
            return count

        def guard(self, u):
            return u

        def reset(self, count, fired):
            return count + np.sum(fired)

    return type("Detector", (Detector,), attributes)()


@pytest.mark.parametrize(
    ("direction", "turns"), [(-1, [0.5, 2.5]), (1, [1.5]), (0, [0.5, 1.5, 2.5])]
)
def test_a_guard_has_a_direction(kit, engine, direction, turns):
    d = kit.series(t=Clock(), f=Function(np.cos), d=detector(guard_direction=direction))
    result = simulate(d, 9, 0.1, engine=engine)
    assert_allclose([time for time, _ in result.events], np.pi * np.array(turns), atol=1e-11)
    assert result["d.y"][-1] == len(turns)


def test_labels_priorities_and_the_start(kit, engine):
    block = detector(fires_at_start=True, exclusive_events=True, event_labels=["a", None, "c"])
    result = simulate(kit.series(u=Constant([-1.0] * 3), d=block), 1, 0.5, engine=engine)
    assert [label for _, label in result.events] == ["d: a", "d: c"]
    assert result["d.y"].tolist() == [0, 3, 3]


def test_a_bad_direction_is_named(kit):
    with pytest.raises(DiagramError, match="d: guard_direction is -1"):
        simulate(kit.series(u=Constant(1.0), d=detector(guard_direction="up")), 1, 1)


def relay_loop(relay):
    d = Diagram()
    d.add("relay", relay), d.add("plant", ODE(lambda u: u + 0.5, 0.003))
    d.connect("relay.y", "plant.u"), d.connect("plant.y", "relay.u")
    return d


def test_a_narrow_relay_switches_at_every_edge(engine):
    result = simulate(relay_loop(Relay(-1e-4, 1e-4, off=1.0, on=-1.0)), 0.05, 0.01, engine=engine)
    assert_allclose(
        np.diff([time for time, _ in result.events[1:]])[:4], [4e-4, 2e-4 / 1.5] * 2, rtol=1e-6
    )
    assert abs(result["plant.y"][1:]).max() <= 1.0001e-4


def test_too_many_events_and_chatter_are_told():
    with pytest.raises(SimulationError, match=r"relay .* events in one step"):
        simulate(relay_loop(Relay(-1e-7, 1e-7, off=1.0, on=-1.0)), 0.05, 0.01)
    with pytest.warns(AccuracyWarning, match="relay switches back at once"):
        result = simulate(relay_loop(Relay(-1e-15, 1e-15, off=1.0, on=-1.0)), 1, 0.01)
    assert abs(result["plant.y"]).max() < 0.02


def test_each_lane_has_its_own_events(kit):
    heights = np.linspace(0.1, 2, 20)
    batch = simulate_batch(kit.series(b=Balls()), 3, 0.01, params={"b.height0": heights[:, None]})
    assert batch.engine_reason == "every block was traced"
    for member, height in enumerate(heights):
        impacts = np.sqrt(2 * height / G) * np.array([1, 2, 2.5])
        assert_allclose([time for time, _ in batch.member(member).events[:3]], impacts, atol=1e-9)
    assert_allclose(batch["b.y"][:, -1], 0, atol=1e-9)


class Until(Block):
    ends_run = True
    u = Input()

    def require(self, u):
        return u < 0.65


def test_a_block_may_end_the_run(kit, engine):
    result = simulate(kit.series(t=Clock(), end=Until()), 2, 0.1, every=3, engine=engine)
    assert (result.stopped, result.t.tolist()) == ("end", [0, 0.3, 0.6, 0.7])
    assert_allclose(result["t.y"], result.t)


class Stack(Block):
    """Three balls, one above the other."""

    y = Output()
    height = State([0.1, 0.3, 0.6])
    speed = State([0.0, 0.0, 0.0])

    def output(self, height):
        return np.diff(height, prepend=0.0)

    def derivative(self, speed):
        return speed, -G + 0 * speed

    def guard(self, height):
        return self.output(height)

    def reset(self, height, speed, fired):
        speed[0] *= np.where(fired[0] > 0, -0.3, 1.0)
        for upper in (1, 2):
            impulse = np.where(fired[upper] > 0, 0.65 * (speed[upper - 1] - speed[upper]), 0.0)
            speed[upper - 1 : upper + 1] += impulse * np.array([-1.0, 1.0])
        return height, speed


def test_contacts_that_lean_on_each_other_hold(kit, engine):
    gaps = simulate(kit.series(s=Stack()), 0.9, 0.01, engine=engine)["s.y"]
    assert gaps.min() > -1e-3 and abs(gaps[-1]).max() < 1e-3


class OnALift(Block):
    """Its reset knows where the floor is, but not how fast that moves."""

    bounce: float
    u = Input()
    y = Output()
    height = State(0.1)
    speed = State(0.0)

    def output(self, height, u):
        return height - u

    def derivative(self, speed):
        return speed, -G

    def guard(self, height, u):
        return height - u

    def reset(self, speed, u):
        return u, -self.bounce * speed


class EitherWay(OnALift):
    guard_direction = 0


@pytest.mark.parametrize(
    ("ball", "rise"), [(OnALift(0.5), 1e-3), (OnALift(0.0), 0.2), (EitherWay(0.5), 0.0)]
)
def test_a_floor_holds_while_it_rises_and_under_a_guard_of_both_directions(kit, engine, ball, rise):
    result = simulate(kit.series(floor=ODE(lambda: rise, 0.0), b=ball), 0.8, 0.01, engine=engine)
    assert result["b.y"].min() > -1e-9 and result["b.y"][-1] < 1e-9


@pytest.mark.parametrize("height", [0.0, -3e-17])
def test_a_ball_on_the_floor_bounces_when_it_is_struck(kit, engine, height):
    d = kit.series(b=Balls([height]))
    with Simulation(d, 1.3, 0.01, engine=engine) as run:
        run.advance(100)
        run.set({"b.speed": -5.0})
        run.advance()
        struck = run.result()["b.y"][-1, 0]
    thrown = simulate(d, 0.3, 0.01, engine=engine, params={"b.speed": -5.0})["b.y"][-1, 0]
    assert_allclose([struck, thrown], 2.5 * 0.3 - G / 2 * 0.3**2, atol=1e-9)


class AgainstAWall(Pair):
    """The first mass leans on a wall, and the second runs into it. No energy is lost."""

    x = State([0.0, 1.005])
    v = State([0.0, -1.0])

    def derivative(self, v):
        return v, np.array([-1e-3, 0.0])

    def guard(self, x):
        return np.diff(x, prepend=0.0)

    def reset(self, x, v, fired):
        v = np.where(fired[1], v[::-1], v)
        return x, v * np.where(fired[0], [-1, 1], [1, 1])


def test_an_impact_passes_through_a_body_at_rest(kit, engine):
    speeds = simulate(kit.series(p=AgainstAWall()), 2, 0.01, engine=engine)["p.y"][-1, 2:]
    assert_allclose(speeds, [0, 1], atol=1e-4)
