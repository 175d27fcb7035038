import copy
import pickle

import numpy as np
import pytest

from loopwright.blocks import PID, Constant, Gain, Integrator, Saturation, StateSpace, Step, Sum
from loopwright.compose import Block, Diagram, DiagramError, Input, Output, simulate
from loopwright.compose.files import ModelFile, load_model, save_model
from loopwright.systems import DCMotor


class Mixer(Block):
    flows = Input(2, unit="kg/s", labels=("hot", "cold"))
    loss = Input(default=0.0)
    both = Output(2)
    difference = Output(())

    def output(self, flows, loss):
        return flows, flows[0] - flows[1] - loss


def last(d, name, **options):
    return simulate(d, 1, 0.5, **options)[name][-1]


@pytest.fixture
def loop():
    d = Diagram()
    d.series({"r": Step(0.0), "e": Sum("+-"), "k": Gain(2.0), "plant": Integrator()}, "e")
    return d


def test_a_series_closes_a_loop(loop):
    assert simulate(loop, 1, 0.01)["plant.y"][-1] == pytest.approx(1 - np.exp(-2))


def test_a_port_in_a_series_says_where_it_enters_or_leaves():
    d = Diagram()
    pid, motor = d.add("pid", PID(1.0)), d.add("motor", DCMotor())
    d.series(pid, motor.speed, {"sensor": Gain(1.0)}, pid.measurement)
    assert d.wires == [
        ("pid.y", "motor.u"),
        ("motor.speed", "sensor.u"),
        ("sensor.y", "pid.measurement"),
    ]


def test_a_refused_series_changes_nothing():
    d = Diagram()
    with pytest.raises(DiagramError, match=r"several outputs.*motor\.speed"):
        d.series({"v": Step(0.0), "motor": DCMotor(), "k": Gain(1.0)})
    assert (dict(d.blocks), d.wires) == ({}, [])


def test_an_output_goes_to_several_inputs_and_no_input_is_guessed():
    d = Diagram()
    c, pid, k = d.add("c", Constant(1.0)), d.add("pid", PID(1.0)), d.add("k", Gain(2.0))
    with pytest.raises(DiagramError, match=r"pid\.reference, pid\.measurement"):
        d.connect(c, k, pid)
    d.connect(c, [k, pid.measurement])
    d.connect(k, pid)
    assert last(d, "pid.y") == 1


def test_a_port_is_still_text():
    handle = Diagram().add("pid", PID(1.0))
    port = pickle.loads(pickle.dumps(handle.y))
    assert {"pid.y": 1}[port] == 1
    assert (f"{port}", port[:3], "".join(reversed(port))) == ("pid.y", "pid", "y.dip")
    assert (port[0], port["a"], port[1, 0]) == ("pid.y[0]", "pid.y[a]", "pid.y[1,0]")
    assert dir(handle) == ["measurement", "reference", "y"]
    assert pickle.loads(pickle.dumps(handle)) == handle
    with pytest.raises(DiagramError, match="cannot be sliced"):
        Diagram().connect(port[0:2], "k.u")


@pytest.mark.parametrize(
    ("source", "element", "right"),
    [
        (Constant([4, 5, 6], labels=["a", "y[1]", "c.d"]), "y[1]", 5),
        (Constant([4, 5, 6], labels=["a", "y[1]", "c.d"]), "c.d", 6),
        (Constant([4, 5, 6]), -1, 6),
        (Constant([4, 5, 6]), np.int64(0), 4),
        (Constant([4, 5], labels=["1", "2"]), "1", 4),
        (Constant([[1, 2], [3, 4]]), (1, 0), 3),
    ],
)
def test_an_element_is_wired_and_saved(source, element, right, tmp_path):
    d = Diagram()
    d.connect(d.add("c", source).y[element], d.add("k", Gain(1.0)))
    save_model(ModelFile(d, 1.0, 0.5), tmp_path / "model.toml")
    assert load_model(tmp_path / "model.toml").run()["k.y"][-1] == right


@pytest.mark.parametrize(
    ("element", "message"),
    [(2, "no element 2"), ("sped", "Did you mean 'speed'"), (1, "a label or a position")],
)
def test_a_wrong_element_is_named(element, message):
    d = Diagram()
    c = d.add("c", Constant([1, 2], labels=["1", "speed"]))
    d.connect(c.y[element], d.add("k", Gain(1.0)))
    with pytest.raises(DiagramError, match=message):
        d.validate()


def test_the_elements_of_an_input_have_wires_of_their_own(engine):
    d = Diagram()
    mixer = d.add("mixer", Mixer())
    d.connect(d.add("a", Constant(1.0)), mixer.flows["cold"])
    with pytest.raises(DiagramError, match=r"mixer\.flows\[hot\] is not connected"):
        d.validate()
    d.connect(d.add("b", Constant(5.0)), mixer.flows[0])
    assert last(d, "mixer.difference", engine=engine) == 4
    with pytest.raises(DiagramError, match="units differ"):
        d.replace("a", Constant(1.0, unit="m"))
    d.disconnect(mixer.flows)
    assert d.wires == []


def test_elements_pass_through_subsystems_and_loops(engine):
    inner = Diagram()
    plant = inner.add("plant", StateSpace([[0, 1], [0, 0]], np.eye(2), x0=[1, 0]))
    inner.expose_input("u", plant)
    inner.expose_output("y", plant)
    inner.expose_output("position", plant.y[0])
    d = Diagram()
    sub = d.add("sub", inner)
    d.connect(d.add("none", Constant(0.0)), sub.u[0])
    d.series(sub.y[0], {"spring": Gain(-1.0)}, sub.u[1])
    result = simulate(d, 2, 0.01, engine=engine)
    np.testing.assert_allclose(result["sub.position"], np.cos(result.t), atol=1e-8)


def test_an_element_keeps_its_unit():
    d = Diagram()
    _, limit = d.series({"c": Constant([1, 2], unit="m"), "limit": Saturation(0, [3, 4])})
    d.expose_output("second", limit.y[1])
    assert d.signals()["second"].unit == "m"


def test_replace_finds_the_only_valid_way():
    d = Diagram()
    d.series({"c": Constant([5, 3]), "middle": Gain([[1, 1]]), "out": StateSpace(-1, 1)})
    assert d.replace("middle", Mixer()).wires == [
        ("c.y", "middle.flows"),
        ("middle.difference", "out.u"),
    ]


def test_replace_asks_when_there_are_several_ways_or_none():
    d = Diagram()
    d.series({"c": Constant([5, 3]), "middle": Gain(1.0), "out": Gain(1.0)})
    with pytest.raises(DiagramError, match=r"more than one way.*ports=\{"):
        d.replace("middle", Mixer())
    assert last(d.replace("middle", Mixer(), {"y": "both[1]"}), "out.y") == 3
    with pytest.raises(DiagramError, match="no port 'u', and there is no way"):
        d.replace("middle", Constant(7.0))
    assert last(d.replace("middle", Constant(7.0), {"u": None}), "out.y") == 7
    with pytest.raises(DiagramError, match="Did you mean 'both'"):
        d.replace("middle", Mixer(), {"y": "bot"})


def test_replace_can_swap_two_ports(loop):
    swapped = loop.replace("e", Sum("-+"), {"u1": "u2", "u2": "u1"})
    assert last(swapped, "plant.y") == last(loop, "plant.y")


def test_remove_takes_the_wires_along_at_any_depth(loop):
    loop.expose_output("effort", "k")
    outer = Diagram()
    outer.add("sub", loop)
    outer.validate()
    outer.remove("sub.k")
    assert outer.blocks["sub"].wires == [("r.y", "e.u1"), ("plant.y", "e.u2")]
    assert not outer.blocks["sub"].outputs
    with pytest.raises(DiagramError, match=r"sub\.plant\.u is not connected"):
        outer.validate()
    assert "k" in loop.blocks


def test_a_shallow_copy_shares_nothing_that_changes(loop):
    copy.copy(loop).remove("k")
    assert (len(loop.blocks), len(loop.wires)) == (4, 4)
