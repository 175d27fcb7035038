import itertools
from xml.etree import ElementTree

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopwright.blocks import PID, Constant, Delay, Gain, Integrator, Step, Sum, TransferFunction
from loopwright.compose import Diagram, DiagramError
from loopwright.compose.drawing.layout import lay_out
from loopwright.compose.drawing.sketch import sketch


@pytest.fixture
def loop():
    d = Diagram()
    d.add("plant", Integrator(unit="m"))
    d.add("k", Gain(2.0))
    d.add("e", Sum("+-"))
    d.add("r", Step(1.0, unit="m"))
    for wire in [("r.y", "e.u1"), ("plant.y", "e.u2"), ("e.y", "k.u"), ("k.y", "plant.u")]:
        d.connect(*wire)
    return d


def texts(diagram):
    return list(ElementTree.fromstring(diagram._repr_svg_()).iterfind(".//{*}text"))


def test_a_loop_reads_left_to_right_with_ports_and_units(loop):
    x = {text.text: float(text.get("x")) for text in texts(loop)}
    assert x["r"] < x["e"] < x["k"] < x["plant"]
    assert {"+", "−", "m", "2", "1", "s"} <= set(x)
    assert [(w.source.name, w.target.name) for w in sketch(loop)[1] if w.feedback] == [
        ("plant", "e")
    ]


def test_dot_has_every_wire_and_frees_the_feedback(loop):
    edges = [line for line in loop.to_dot().splitlines() if " -> " in line]
    assert len(edges) == 4
    assert ["constraint=false" in edge for edge in edges] == [False, True, False, False]


def test_names_stay_text():
    d = Diagram()
    d.add('<script>"&\x00', Constant(1.0))
    assert texts(d)[0].text == '<script>"& '
    assert "<script>" not in d.to_dot()


def test_empty_and_faulty_diagrams_are_drawn(loop):
    assert texts(Diagram()) == []
    loop.connect("nowhere.y", "k.u")
    loop.connect("k.typo", "e.u1")
    assert "typo" in [text.text for text in texts(loop)]


def test_subsystems_and_exposed_ports_are_boxes(loop):
    loop.expose_output("position", "plant.y")
    outer = Diagram()
    outer.add("servo", loop)
    outer.expose_output("out", "servo.position")
    assert {"servo", "subsystem", "position", "out", "m"} <= {t.text for t in texts(outer)}


def test_blocks_have_their_usual_shapes_and_say_what_they_do(loop):
    loop = loop.replace("plant", TransferFunction([-1, 0.5], [1, 0, -2], period=0.1))
    loop.add("pid", PID(1.5, 0.0, 2.0, upper=3.0))
    groups = ElementTree.fromstring(loop.to_svg()).iterfind(".//{*}g")
    drawn = {group.find("{*}text").text: group for group in groups}
    assert drawn["e"].find("{*}circle") is not None
    assert drawn["k"].find("{*}polygon") is not None
    said = {text.text for text in texts(loop)}
    assert {"−z + 0.5", "z² − 2", "every 0.1 s", "kp 1.5, kd 2", "≤ 3"} <= said


@pytest.mark.parametrize("order", [1, -1])
def test_dead_time_stands_after_its_process(order):
    d = Diagram()
    blocks = {"r": Step(1.0), "pi": PID(1, 1), "g": Integrator(), "dead": Delay(1.0)}
    for name in list(blocks)[::order]:
        d.add(name, blocks[name])
    d.series(*blocks, "pi")
    x = {text.text: float(text.get("x")) for text in texts(d)}
    assert x["r"] < x["pi"] < x["g"] < x["dead"]


def test_an_opened_subsystem_has_its_blocks_inside_an_outline(loop):
    loop.expose_output("position", "plant.y[0]")
    outer = Diagram()
    outer.series({"servo": loop, "after": Gain(1.0)})
    picture = ElementTree.fromstring(outer.to_svg(opened="servo"))
    outline = picture.find(".//{*}rect[@class='outline']")
    left, top, width, height = (float(outline.get(key)) for key in ("x", "y", "width", "height"))
    inside = {
        text.text
        for text in picture.iterfind(".//{*}text")
        if 0 < float(text.get("x")) - left < width and 0 < float(text.get("y")) - top < height
    }
    assert {"r", "e", "k", "plant", "[0]", "position"} <= inside
    assert "after" not in inside
    assert "subgraph cluster" in outer.to_dot(opened=True)
    with pytest.raises(DiagramError, match="Did you mean 'servo'"):
        outer.to_svg(opened=["serve"])


def touches(point, stroke):
    return all(min(a, b) <= p <= max(a, b) for p, a, b in zip(point, *stroke.points, strict=True))


@given(st.lists(st.lists(st.integers(0, 8), min_size=1, max_size=3), min_size=1, max_size=9))
def test_any_wiring_is_joined_and_clear_of_boxes_and_other_wires(sources):
    d = Diagram()
    for index, inputs in enumerate(sources):
        d.add(f"b{index}", Sum("+" * len(inputs)) if len(inputs) > 1 else Sum("++++"))
        for port, source in enumerate(inputs, 1):
            d.connect(f"b{source % len(sources)}.y", f"b{index}.u{port}")
    boxes, wires = sketch(d)
    picture = lay_out(boxes, wires)
    strokes, places = picture.strokes, {item.box: item for item in picture.places}

    joined = nx.Graph()
    for a, b in itertools.permutations(strokes, 2):
        if any(touches(point, b) for point in a.points):
            assert a.net == b.net
            joined.add_edges_from((p, q) for p in a.points for q in b.points)
    for wire in wires:
        source, target = places[wire.source], places[wire.target]
        start = source.x + source.width, source.y + source.offset(wire.output, output=True)
        end = target.x, target.y + target.offset(wire.input, output=False)
        if target.is_entered_from_below(wire.input):
            end = target.x + target.width / 2, end[1]
        assert nx.has_path(joined, start, end)
    for stroke, item in itertools.product(strokes, places.values()):
        xs, ys = zip(*stroke.points, strict=True)
        beside = max(xs) <= item.x or min(xs) >= item.x + item.width
        assert beside or max(ys) < item.y or min(ys) >= item.y + item.height
