"""A newcomer's mistakes: each gets one of the project's errors, with the remedy."""

import dataclasses

import networkx as nx
import numpy as np
import pytest

from loopwright import blocks as b
from loopwright import compose as c
from loopwright.blocks import adp, mpc
from loopwright.compose import files, verify
from loopwright.systems import DCMotor
from loopwright.systems import traffic as t

PLANT = t.MFDPlant([t.CubicMFD()] * 2, [500] * 4)


class Decay(c.Block):
    rate = 2.0
    weights: np.ndarray = np.ones(2)
    y = c.Output()
    x = c.State(1.0)

    def output(self, x):
        return self.weights * x

    def derivative(self, x):
        return -self.rate * x


class ReadsSelf(Decay):
    def derivative(self):
        return -2.0 * self.x


class GuardsWithTruth(Decay):
    def guard(self, x):
        return x < 0.3


def alone(block):
    d = c.Diagram()
    d.add("p", block)
    return d


def lag():
    d = alone(b.Integrator())
    d.expose_input("u", "p.u")
    return d


def run():
    return c.simulate(alone(Decay()), 1, 0.5, engine="python")


def peak(**changes):
    return dataclasses.replace(t.load_scenario("twin-peak"), **changes)


def learn(q):
    episode = np.arange(9.0), np.linspace(0, 1, 18).reshape(9, 2), np.arange(9.0) % 2
    return adp.learn([episode], q=q, R=1, critic=adp.Polynomial(2), actor=adp.Polynomial(1))


MISTAKES = {
    "Take it as an argument": lambda: alone(ReadsSelf()).validate(),
    "Give a number that falls to zero": lambda: alone(GuardsWithTruth()).validate(),
    "annotate it in the class": lambda: c.simulate(alone(Decay()), 1, 1, params={"p.rate": 1}),
    "p: labels are a list of names": lambda: alone(b.Constant(1, labels=3)).validate(),
    "Pass its `diagram`": lambda: c.simulate(files.ModelFile(lag(), 1, 1), 1, 1),
    "params must be a dictionary": lambda: c.simulate_batch(lag(), 1, 1, params=[{"u": 1}]),
    "at must be a dictionary": lambda: c.linearize(lag(), "u", "p.y", at=[0]),
    "inputs must be a dictionary": lambda: c.trim(lag(), inputs=["u"]),
    "limits must be a dictionary": lambda: c.to_gym(
        lag(), 1, 1, observation="p.y", reward="p.y", limits=(-1, 1)
    ),
    "Make a block": lambda: verify.check_block(b.Gain),
    "name each signal on its own": lambda: run()[["p.y"]],
    "End its name with .png": lambda: run().plot(path="figure.docx"),
    "is a file, not a folder": lambda: run().to_csv(f"{__file__}/run.csv"),
    "takes a ModelFile": lambda: files.save_model(lag(), "m.toml"),
    "properties must be a dictionary": lambda: files.ModelFile(lag(), 1, 1, properties=["x"]),
    "dt = 0.25 would work": lambda: files.save_model(files.ModelFile(lag(), 1, 0.3), "m.toml"),
    "no signal 'p.z'": lambda: files.save_model(
        files.ModelFile(lag(), 1, 1, properties={"low": "always(p.z < 1)"}), "m.toml"
    ),
    r"q must map states \(..., n\)": lambda: learn(lambda x: x @ x),
    "Read a file with load_study": lambda: t.load_scenario("study.toml"),
    "such as range": lambda: t.evaluate(peak(), "pi", 3),
    "noise must be a number": lambda: peak(noise="some"),
    "Check that its MFD is in veh/s": lambda: peak(
        plant=t.MFDPlant([t.ParabolicMFD(14400, 8000)] * 2, [0] * 4)
    ),
    "after the run has ended": lambda: peak(demand=b.Table([25200, 27000], np.ones((2, 4)))),
    "an MFD needs a shape": t.MFD,
    "takes a function G": lambda: t.FunctionMFD(3, 100),
    "a must be a number": lambda: t.CubicMFD(a=None),
    "capacity must be one positive number": lambda: t.Network(capacity="x"),
    "given twice": lambda: t.Network(splits=[(1, 2, 2, 0.2), (1, 2, 2, 1.0)]),
    "from region 1 to 2 but not back": lambda: t.Network(nx.DiGraph([(1, 2)])),
    r"limits must be \(low, high\)": lambda: t.equilibrium(PLANT, 2000, 1, limits=(0,)),
    "No set point can hold that demand": lambda: t.equilibrium(PLANT, 3392, 3),
    "a set point and a demand for each": lambda: t.SetPointSchedule(PLANT, [0], None, [1]),
    "must start at 0": lambda: t.SetPointSchedule(PLANT, [], [], []),
    "one for each of 2 regions": lambda: t.PIGating([1, 2, 3]),
    "one for each of 2 gates": lambda: t.FixedGates([1, 1, 1]),
    "Kp must be 2×4": lambda: t.LQIGating(1000, np.eye(2), np.eye(2)),
    "set_point must be one positive": lambda: peak(set_point=[1, 2, 3]).controller("pi"),
    "std must be 0 or more": lambda: t.CapacityNoise(-1),
    "of equal length": lambda: t.TabulatedMFD([], []),
    "anti_windup must be True or False": lambda: b.PID(1, anti_windup="no"),
    "Give substeps=10": lambda: mpc.MPC(DCMotor(), lambda x: x @ x, 5, 1.0),
    "would not load": lambda: files.save_model(files.ModelFile(lag(), 1, 1, seed=2**63), "m.toml"),
    "a signal is named like": lambda: c.simulate(alone(Decay()), 1, 1, record=[3]),
    "theta must be a function": lambda: b.CommandGenerator(3, 0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_explained_and_writes_nothing(message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(c.LoopwrightError, match=message):
        MISTAKES[message]()
    assert not list(tmp_path.iterdir())


def test_an_array_may_be_a_default_and_a_block_cannot_change():
    assert run()["p.y"][0].tolist() == [1, 1]
    with pytest.raises(dataclasses.FrozenInstanceError, match="what changes as a State"):
        Decay().rate = 3.0
