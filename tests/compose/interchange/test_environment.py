import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose

from loopwright.blocks import Function, Integrator, Noise, Sum
from loopwright.compose import Diagram, DiagramError, SimulationError, to_gym
from loopwright.systems.traffic import CubicMFD, MFDPlant

# The checker also gives advice, such as to scale actions to [-1, 1].
pytestmark = pytest.mark.filterwarnings("ignore:.*WARN")


def walker(std=0.0, **options):
    d = Diagram()
    d.add("wind", Noise(std, 0.1))
    d.add("speed", Sum("+++"))
    d.add("x", Integrator(1))
    d.add("far", Function(lambda x: x - 3))
    for wire in [("wind.y", "speed.u1"), ("speed.y", "x.u"), ("x.y", "far.u")]:
        d.connect(*wire)
    d.expose_input("left", "speed.u2")
    d.expose_input("right", "speed.u3")
    defaults = {"observation": ["x.y", "far.y"], "reward": "x.y", "period": 0.5}
    return to_gym(d, 1.5, 0.1, **defaults | options)


def test_gymnasiums_checker_accepts_a_noisy_diagram(engine):
    check_env(walker(1.0, ranges={"x.x0": (0, 1)}, engine=engine))


def test_the_perimeter_plant_takes_its_limits_from_its_port():
    d = Diagram()
    d.add("plant", MFDPlant([CubicMFD()] * 2, [900] * 4))
    d.expose_input("gates", "plant.u")
    d.expose_input("demand", "plant.q")
    options = {"observation": "plant.n", "score": "plant.completed", "params": {"demand": 1.0}}
    env = to_gym(d, 600, 10, period=60, **options)
    check_env(env)
    assert (env.action_space.low.tolist(), env.action_space.high.tolist()) == ([0, 0], [1, 1])


def test_actions_are_clipped_and_held_until_the_episode_is_cut(engine):
    env = walker(limits={"left": (-1, 1)}, record=["x.y"], engine=engine)
    assert env.reset()[0].tolist() == [1, -2]
    steps = [env.step(action) for action in ([9, 1], [0, -4], [0.5, 0.5])]
    assert_allclose([step[0][0] for step in steps], [2, 0, 0.5], atol=1e-12)
    assert_allclose([step[1] for step in steps], [2, 0, 0.5], atol=1e-12)
    assert [step[2:4] for step in steps] == [(False, False), (False, False), (False, True)]
    assert_allclose(env.result()["x.y"][::5], [1, 2, 0, 0.5], atol=1e-12)
    with pytest.raises(SimulationError, match="Call reset"):
        env.step([0, 0])


def test_a_score_pays_its_rise_and_a_signal_ends_the_episode():
    env = walker(reward=None, score="x.y", terminated="far.y")
    env.reset(options={"params": {"x.x0": 1.5}})
    assert env.step([1, 1])[1:3] == (pytest.approx(1), False)
    assert env.step([1, 3])[1:3] == (pytest.approx(2), True)


def test_episodes_differ_unless_the_seed_is_repeated():
    env = walker(1.0, ranges={"x.x0": (4, 5)})
    runs = np.array([(env.reset(seed=s)[0][0], env.step([0, 0])[1]) for s in (1, None, 1)])
    assert runs[0].tolist() == runs[2].tolist()
    assert 4 <= runs[1, 0] <= 5
    assert runs[0, 0] != runs[1, 0]
    assert np.diff(runs[0]) != pytest.approx(np.diff(runs[1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observation": "x.z"}, "no signal 'x.z'"),
        ({"score": "x.y"}, "name one signal"),
        ({"period": 0.4}, "whole number of periods"),
        ({"period": 0.25}, "not a multiple of dt"),
        ({"limits": {"lift": (0, 1)}}, "Did you mean 'left'"),
        ({"limits": {"left": (1, 0)}}, "low is above high"),
        ({"params": {"left": 0, "right": 0}}, "no open input"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(DiagramError, match=message):
        walker(**options)


@pytest.mark.parametrize("action", [[1], [np.nan, 0]])
def test_a_bad_action_is_refused(action):
    env = walker()
    env.reset()
    with pytest.raises(DiagramError, match="2 finite numbers"):
        env.step(action)


def test_a_subclass_runs_its_own_equations():
    class Leaky(Integrator):
        def derivative(self, x, u):
            return u - x

    d = Diagram()
    d.expose_input("push", d.add("x", Leaky()).u)
    env = to_gym(d, 1.0, 0.01, observation="x.y", reward="x.y", period=1.0)
    env.reset()
    assert env.step([1.0])[1] == pytest.approx(1 - np.exp(-1))
