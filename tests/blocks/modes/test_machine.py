import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import ODE, Constant, StateMachine, Step
from loopwright.compose import Diagram, DiagramError, SimulationError, simulate, simulate_batch
from loopwright.compose.files import ModelFile, load_model, save_model


@pytest.fixture
def heated():
    machine = StateMachine(
        ["off", "on"],
        [("off", "on", "x <= low and elapsed >= rest"), ("on", "off", "x >= 2")],
        {"heat": {"on": 4}},
        constants={"low": 1, "rest": 0},
    )
    d = Diagram()
    m = d.add("m", machine)
    d.series(m.heat, {"room": ODE(lambda x, u: u - x, 1.5)}, m)
    return d


def times(result):
    return [time for time, _ in result.events]


def test_it_switches_at_the_exact_crossings(heated, engine):
    result = simulate(heated, 2, 0.02, engine=engine)
    assert_allclose(times(result), np.cumsum(np.log([1.5, 1.5, 2, 1.5])), atol=1e-7)
    assert [text for _, text in result.events[:2]] == ["m: off -> on", "m: on -> off"]
    assert "back" not in result.engine_reason


def test_constants_and_outputs_are_parameters(heated, engine):
    params = {"m.constants.rest": [0, 1.03], "m.outputs.heat": [[0, 4], [0, 6]]}
    assert set(params) < set(heated.parameters())
    batch = simulate_batch(heated, 1.6, 0.02, engine=engine, params=params)
    cold = 1.5 * np.exp(-1.03)
    assert_allclose(times(batch.member(1)), [1.03, 1.03 + np.log((6 - cold) / 4)], atol=1e-7)


def test_it_is_saved_and_pickled(heated, tmp_path):
    d = Diagram()
    d.series({"x": Step(0.55, 3, 0), "m": heated.blocks["m"]})
    save_model(ModelFile(d, 1.0, 0.1), tmp_path / "m.toml")
    for twin in (load_model(tmp_path / "m.toml").diagram, pickle.loads(pickle.dumps(d))):
        assert simulate(twin, 1, 0.1).events == [(pytest.approx(0.55), "m: off -> on")]


def test_true_conditions_cascade_from_the_start_and_the_first_wins(drive):
    changes = [("a", "b", "u"), ("a", "d", "u"), ("b", "c", "0 < u < 2"), ("*", "d", "t > 0.25")]
    result = drive(StateMachine(list("abcd"), changes), u=1)
    assert [text for _, text in result.events] == ["b: a -> b", "b: b -> c", "b: c -> d"]
    assert_allclose(times(result), [0, 0, 0.25], atol=1e-6)


def test_the_earlier_of_two_crossings_in_a_step_wins(drive):
    changes = [("a", "b", "t > 0.18"), ("a", "c", "t > 0.12")]
    assert drive(StateMachine(list("abc"), changes)).events == [(pytest.approx(0.12), "b: a -> c")]


def test_a_transition_to_the_same_state_restarts_the_timer(drive):
    result = drive(StateMachine(["a"], [("a", "a", "elapsed >= 0.03")]), 0.2)
    assert_allclose(times(result), 0.03 * np.arange(1, 7))


def test_a_strict_comparison_waits_on_its_edge(drive_all):
    right = {"u > 0": 0, "u >= 0": 1, "not u": 1, "u == 0": 1, "u != 0": 0}
    cases = [(StateMachine(["a", "b"], [("a", "b", text)]), {"u": 0}) for text in right]
    assert [state[-1] for state in drive_all(cases, port="state")] == list(right.values())


@pytest.mark.parametrize("engine", ["compiled", pytest.param("python", marks=pytest.mark.slow)])
def test_an_endless_cascade_is_an_error(drive):
    with pytest.raises(SimulationError, match="events"):
        drive(StateMachine(["a", "b"], [("a", "b", "u"), ("b", "a", "u")]), u=Constant(1.0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": "ab"}, "list of different names"),
        ({"states": ["off", "off"]}, "list of different names"),
        ({"transitions": [("off", "onn", "u")]}, "Did you mean 'on'"),
        ({"transitions": [("off", "on")]}, "a transition is like"),
        ({"transitions": [("off", "on", lambda: 1)]}, "a transition is like"),
        ({"transitions": [("off", "on", "room.y > 1")]}, "plain name"),
        ({"outputs": {"u": [0, 1]}}, "'u' is taken"),
        ({"outputs": {"heat": [1]}}, "a finite value for each state"),
        ({"constants": {"low": "cold"}}, "one number"),
        ({"initial": "idle"}, "no state 'idle'"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(DiagramError, match=message):
        StateMachine(**{"states": ["off", "on"], "transitions": [("off", "on", "u")]} | change)
