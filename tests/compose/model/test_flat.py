from loopwright import blocks as b
from loopwright.compose import Diagram
from loopwright.compose.diagram import model_of


def fork():
    d = Diagram(solve_loops=True)
    d.add("left", b.Gain([1.0, 2.0]))
    d.add("right", b.Gain(3.0))
    d.expose_input("u", "left", "right")
    d.expose_output("y", "left")
    return d


def test_wires_pass_through_exposed_ports_and_elements_get_blocks():
    d = Diagram()
    d.series({"one": b.Constant(1.0), "s": fork()})
    d.connect("s.y[1]", d.add("after", b.Gain(1.0)))
    flat = d.flattened()
    assert list(flat.blocks) == ["one", "s.left", "s.right", "after", "s.left.y[1]"]
    assert set(flat.wires) == {
        ("one.y", "s.left.u"),
        ("one.y", "s.right.u"),
        ("s.left.y", "s.left.y[1].u"),
        ("s.left.y[1].y", "after.u"),
    }
    assert flat.solve_loops and flat.flattened().wires == flat.wires
    model = model_of(d)
    assert model.outputs() == ["one.y", "s.left.y", "s.right.y", "after.y"]
    assert (model.source("s.y"), model.source("s.right.u")) == ("s.left.y", "one.y")


def test_an_enable_gates_its_neighbours_and_holds_the_outputs():
    d = b.enabled(b.Integrator(2.0))
    flat = d.flattened()
    assert set(flat.wires) == {
        ("enable.y", "block.enabled"),
        ("enable.y", "enable[y].gate"),
        ("block.y", "enable[y].u"),
    }
    assert flat.outputs == {"y": "enable[y].y"}
    assert model_of(d).outputs() == ["block.y", "enable.y"]
    assert d.parameters() == {"block.x0": 2.0, "enable.threshold": 0.0}
