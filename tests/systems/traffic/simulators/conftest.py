import pytest

from loopwright.blocks import Constant
from loopwright.compose import Diagram


@pytest.fixture
def held():
    """A plant whose gates, and demand if there is any, stay as they are."""

    def build(plant, u, q=None):
        d = Diagram()
        d.add("plant", plant)
        for port, value in {"u": u, "q": q}.items():
            if value is not None:
                d.add(port, Constant(value))
                d.connect(f"{port}.y", f"plant.{port}")
        return d

    return build
