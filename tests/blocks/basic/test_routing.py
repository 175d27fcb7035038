import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import Constant, Demux, Integrator, Mux, Select, Step, Switch
from loopwright.compose import Diagram, DiagramError, simulate

ABC = Constant([1, 2, 3], unit="m", labels=["a", "b", "c"])


def test_mux_joins_values_labels_and_a_shared_unit(drive):
    result = drive(Mux(), u1=ABC, u2=Constant(4, unit="m", labels=["d"]))
    assert result["b.y"][0].tolist() == [1, 2, 3, 4]
    assert (result.types["b.y"].unit, result.types["b.y"].labels) == ("m", tuple("abcd"))


def test_mux_claims_no_unit_for_mixed_inputs(rig):
    assert rig(Mux(), u1=ABC, u2=Constant(4, unit="s")).signals()["b.y"].unit is None


def test_demux_splits_values_and_labels(drive):
    result = drive(Demux([1, 2]), u=ABC)
    assert (result["b.y1"][0].tolist(), result["b.y2"][0].tolist()) == (1, [2, 3])
    assert (result.types["b.y2"].unit, result.types["b.y2"].labels) == ("m", ("b", "c"))


def test_select_by_label_or_index(drive_all):
    found = drive_all([(Select(elements), {"u": ABC}) for elements in ("b", -1, ["c", 0], ["a"])])
    assert [y[0].tolist() for y in found] == [2, 3, [3, 1], [1]]


@pytest.mark.parametrize(
    ("block", "source", "message"),
    [
        (Select("bb"), ABC, "Did you mean 'b'"),
        (Select(3), ABC, "no element 3"),
        (Select("a"), [1, 2], "no labels"),
        (Demux(2), ABC, "splits 2 values, but u is 3 values"),
    ],
)
def test_elements_that_the_wire_lacks_are_refused(rig, block, source, message):
    with pytest.raises(DiagramError, match=message):
        rig(block, u=source).validate()


def test_switch_follows_its_condition(drive):
    y = drive(Switch(), 0.2, u1=[1, 2], u2=0, condition=Step(0.2))["b.y"]
    assert y.tolist() == [[0, 0], [0, 0], [1, 2]]


def test_routing_finds_its_shapes_inside_a_loop(engine):
    d = Diagram()
    join, split, x = d.add("join", Mux()), d.add("split", Demux()), d.add("x", Integrator([1, 0]))
    for wire in [(x.y, split.u), (split.y1, join.u2), (split.y2, join.u1), (join.y, x.u)]:
        d.connect(*wire)
    assert_allclose(simulate(d, 1, 0.02, engine=engine)["x.y"][-1], [np.cosh(1), np.sinh(1)])
