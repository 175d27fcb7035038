import pytest

from loopwright.blocks import PID, Constant, Sum
from loopwright.compose import Block, Diagram, Input, Output, State


class Spring(Block):
    mass: float = 1.0
    damping: float = 0.6
    stiffness: float = 1.0
    x0: float = 0.0

    u = Input()
    y = Output()
    x = State("x0")
    v = State(0.0)

    def output(self, x):
        return x

    def derivative(self, x, v, u):
        return v, (u - self.damping * v - self.stiffness * x) / self.mass


@pytest.fixture(scope="session")
def make_spring(kit):
    return lambda: kit.series(force=Constant(1.0), plant=Spring())


@pytest.fixture
def spring(make_spring):
    return make_spring()


@pytest.fixture
def pid_loop():
    d = Diagram()
    d.add("r", Constant(1.0))
    d.add("e", Sum("+-"))
    d.add("pid", PID(1.0, 0.2, 0.0, tf=0.1, on_error=True))
    d.add("plant", Spring())
    for source, target in [
        ("r.y", "e.u1"),
        ("plant.y", "e.u2"),
        ("e.y", "pid.u"),
        ("pid.y", "plant.u"),
    ]:
        d.connect(source, target)
    return d
