import itertools
from xml.etree import ElementTree

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopwright.blocks import Constant, Gain, Integrator, Step, Sum
from loopwright.compose import Diagram
from loopwright.compose.drawing.placement import place
from loopwright.compose.drawing.routing import route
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
    assert {"+ u1", "− u2", "m", "Integrator"} <= set(x)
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


def touches(point, stroke):
    return all(min(a, b) <= p <= max(a, b) for p, a, b in zip(point, *stroke.points, strict=True))


@given(st.lists(st.lists(st.integers(0, 8), min_size=1, max_size=3), min_size=1, max_size=9))
def test_any_wiring_is_joined_and_clear_of_boxes_and_other_wires(sources):
    d = Diagram()
    for index, inputs in enumerate(sources):
        d.add(f"b{index}", Sum("+++"))
        for port, source in enumerate(inputs, 1):
            d.connect(f"b{source % len(sources)}.y", f"b{index}.u{port}")
    boxes, wires = sketch(d)
    columns = place(boxes, wires)
    strokes, _ = route(columns, wires)
    places = {item.box: item for column in columns for item in column if item.box}

    joined = nx.Graph()
    for a, b in itertools.permutations(strokes, 2):
        if any(touches(point, b) for point in a.points):
            assert a.net == b.net
            joined.add_edges_from((p, q) for p in a.points for q in b.points)
    for wire in wires:
        source, target = places[wire.source], places[wire.target]
        start = source.x + source.width, source.y + source.offset(wire.output, output=True)
        end = target.x, target.y + target.offset(wire.input, output=False)
        assert nx.has_path(joined, start, end)
    for stroke, item in itertools.product(strokes, places.values()):
        xs, ys = zip(*stroke.points, strict=True)
        beside = max(xs) <= item.x or min(xs) >= item.x + item.width
        assert beside or max(ys) < item.y or min(ys) > item.y + item.height
