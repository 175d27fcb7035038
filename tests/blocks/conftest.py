import pytest

from loopwright.blocks import Clock, Constant, Function
from loopwright.compose import Block, Diagram, simulate


@pytest.fixture
def rig():
    """A diagram with a block `b`, whose inputs come from blocks, functions of time or values."""

    def build(block, **inputs):
        diagram = Diagram()
        diagram.add("b", block)
        for port, source in inputs.items():
            if not isinstance(source, Block):
                source = Function(source) if callable(source) else Constant(source)
            diagram.add(port, source)
            diagram.connect(f"{port}.y", f"b.{port}")
            if isinstance(source, Function):
                diagram.add(f"{port}_clock", Clock())
                diagram.connect(f"{port}_clock.y", f"{port}.u")
        return diagram

    return build


@pytest.fixture
def drive(rig, engine):
    """Run such a diagram, and check that no block had to be called back unless `traced` is off."""

    def run(block, t_end=1.0, dt=0.1, *, params=None, traced=True, **inputs):
        result = simulate(rig(block, **inputs), t_end, dt, engine=engine, params=params)
        assert not traced or "back" not in (result.engine_reason or ""), result.engine_reason
        return result

    return run
