import pytest

from loopwright.blocks import Step, Sum
from loopwright.compose import Diagram


@pytest.fixture
def loop():
    """Unity negative feedback round the given blocks in series, named as given."""

    def build(**blocks):
        d = Diagram()
        d.add("r", Step(time=0.0))
        d.add("e", Sum("+-"))
        d.connect("r.y", "e.u1")
        previous = "e.y"
        for name, block in blocks.items():
            d.add(name, block)
            d.connect(previous, f"{name}.u")
            previous = f"{name}.y"
        d.connect(previous, "e.u2")
        return d

    return build


@pytest.fixture
def driven():
    """A block named plant, with its ports exposed as u and y."""

    def build(block):
        d = Diagram()
        d.add("plant", block)
        d.expose_input("u", "plant.u")
        d.expose_output("y", "plant.y")
        return d

    return build
