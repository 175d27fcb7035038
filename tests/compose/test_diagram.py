import dataclasses

import numpy as np
import pytest

from loopwright.compose import Block, Diagram, DiagramError, Input, Output, State, simulate


class Region(Block):
    u = Input(2, unit="veh/s")
    y = Output(unit="veh", labels=("inner", "outer"))
    x = State([0.0, 0.0])

    def output(self, x):
        return x

    def derivative(self, u):
        return u


def test_all_faults_are_reported_together(kit):
    d = kit.series(three=kit.Source([1, 2, 3], "veh/h"), region=Region())
    for name in ("lonely", "twice"):
        d.add(name, kit.Lag())
    d.connect("three.y", "twice.u")
    d.connect("region.y", "twice.u")
    d.add("mix", kit.Blend())
    d.add("back", kit.Apply(np.tanh))
    d.connect("mix.y", "back.u")
    d.connect("back.y", "mix.a")
    d.connect("regoin.y", "mix.b")
    with pytest.raises(DiagramError) as caught:
        d.validate()
    assert len(caught.value.problems) == 6
    for text in (
        "lonely.u is not connected",
        "twice.u is driven by both three.y and region.y",
        "(3 values, veh/h) to region.u (2 values, veh/s): the shapes differ",
        'Convert("veh/h", "veh/s")',
        "Did you mean 'region.y'?",
        "mix.y -> back.u -> back.y -> mix.a",
    ):
        assert text in str(caught.value)


def test_units_are_judged_by_meaning_and_flow_through_generic_blocks(kit):
    def loop(unit):
        return kit.series(q=kit.Source([1, 2], unit), lag=kit.Lag(), region=Region())

    assert loop("veh / second").signals()["lag.y"].unit == "veh / second"
    for unit in ("veh/min", "m", "1/s", "%% nonsense (("):
        with pytest.raises(DiagramError, match="units differ"):
            loop(unit).validate()


def test_shapes_settle_round_a_loop_of_generic_blocks(kit):
    d = kit.series(mix=kit.Blend(-1.0), lag=kit.Lag())
    d.add("r", kit.Source([1, 2, 3]))
    d.connect("r.y", "mix.a")
    d.connect("lag.y", "mix.b")
    np.testing.assert_allclose(simulate(d, 20, 0.1)["lag.y"][-1], [0.5, 1, 1.5])


def test_replace_leaves_the_original_and_validates_again(kit):
    d = kit.series(q=kit.Source([1, 2]), region=Region())
    assert simulate(d.replace("q", kit.Source([3, 4])), 1, 1)["region.y", "outer"][
        -1
    ] == pytest.approx(4)
    assert simulate(d, 1, 1)["region.y", "outer"][-1] == pytest.approx(2)
    with pytest.raises(DiagramError, match="shapes differ"):
        d.replace("q", kit.Source(1.0))
    with pytest.raises(DiagramError, match="Did you mean 'region'"):
        d.replace("regio", Region())


def wrapped(inner, name):
    outer = Diagram()
    outer.add(name, inner)
    outer.expose_input("u", f"{name}.u")
    outer.expose_output("y", f"{name}.y")
    return outer


def test_subsystems_nest_with_dotted_paths(kit, engine):
    d = kit.series(r=kit.Source(), a=wrapped(wrapped(kit.Lag(), "lag"), "b"))
    result = simulate(d, 1, 0.01, engine=engine, params={"a.b.lag.rate": 2})
    assert result["a.y"][-1] == result["a.b.lag.y"][-1] == pytest.approx(1 - np.exp(-2))
    faster = simulate(d.replace("a.b.lag", kit.Lag(2.0)), 1, 0.01, engine=engine)
    np.testing.assert_array_equal(faster["a.y"], result["a.y"])
    assert d.with_params({"a.b.lag.rate": 3}).parameters()["a.b.lag.rate"] == 3


def test_an_exposed_input_needs_a_value(kit):
    d = wrapped(kit.Lag(), "lag")
    with pytest.raises(DiagramError, match="exposed input u"):
        simulate(d, 1, 0.1)
    assert simulate(d, 30, 0.1, params={"u": 2})["y"][-1] == pytest.approx(2)


def test_a_block_is_immutable(kit):
    block = kit.Source([1, 2])
    with pytest.raises(dataclasses.FrozenInstanceError):
        block.value = 3
    with pytest.raises(ValueError, match="read-only"):
        block.value[0] = 3


def test_a_misspelt_argument_and_a_missing_method_are_named():
    class Sloppy(Block):
        level = Output()
        height = State(0.0)

        def output(self, hieght):
            return hieght

    d = Diagram()
    d.add("tank", Sloppy())
    with pytest.raises(DiagramError, match=r"(?s)Did you mean 'height'.*needs a method `deriv"):
        d.validate()
