import pytest

from loopwright.blocks import Clock, Constant, Function
from loopwright.compose import Block, Diagram, simulate
from loopwright.compose.errors import Kind, Message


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


def assert_traced(result):
    assert Message.of(result.engine_reason).kind is not Kind.CALLED_BACK, result.engine_reason


@pytest.fixture
def drive(rig, engine):
    """Run such a diagram, and check that no block had to be called back unless `traced` is off."""

    def run(block, t_end=1.0, dt=0.1, *, params=None, traced=True, **inputs):
        result = simulate(rig(block, **inputs), t_end, dt, engine=engine, params=params)
        if traced:
            assert_traced(result)
        return result

    return run


@pytest.fixture
def drive_all(rig, engine):
    """The output `y` of each of some (block, inputs). They run side by side, to compile once."""

    def run(cases, t_end=1.0, dt=0.1, port="y"):
        diagram = Diagram()
        for number, (block, inputs) in enumerate(cases):
            diagram.add(f"case{number}", rig(block, **inputs))
        names = [f"{name}.b.{port}" for name in diagram.blocks]
        result = simulate(diagram, t_end, dt, engine=engine, record=names)
        assert_traced(result)
        return [result[name] for name in names]

    return run
