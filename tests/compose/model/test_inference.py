import math

import numpy as np
import pytest

from loopwright.compose import Diagram, DiagramError, SimulationError, simulate


def picky(u):
    if u < 5:
        raise ValueError("the tank's size is too small")
    return np.array([u, 2 * u, math.log(u - 4)])


def test_a_blocks_own_error_is_for_the_run_to_report(kit):
    d = kit.series(r=kit.Source(6.0), f=kit.Apply(picky), lag=kit.Lag())
    assert d.signals()["lag.x"].shape == (3,)
    assert simulate(d, 0, 1)["f.y"][0] == pytest.approx([6, 12, math.log(2)])
    with pytest.raises(SimulationError, match="size is too small"):
        simulate(d, 0, 1, params={"r.value": 1})


def test_an_index_that_only_the_trial_values_put_out_of_range_is_no_fault(kit):
    rows = np.arange(6.0).reshape(3, 2)
    d = kit.series(r=kit.Source(2001.0), f=kit.Apply(lambda year: rows[int(year) - 2000]))
    assert simulate(d, 0, 1)["f.y"][0].tolist() == [2, 3]


@pytest.mark.parametrize(
    "fn",
    [lambda u: u[2], lambda u: np.ones((3, 3)) @ u, math.sin, lambda u: 1.0 if u > 0 else 0.0],
)
def test_what_fails_for_every_value_is_refused(kit, fn):
    with pytest.raises(DiagramError, match=r"cannot run on \(u: 2 values\)"):
        kit.series(r=kit.Source([1.0, 2.0]), f=kit.Apply(fn)).validate()


def test_a_shape_passes_down_a_chain_in_any_order_with_few_calls(kit):
    calls = []

    class Counted(kit.Lag):
        def output(self, x):
            calls.append(1)
            return x

    d = Diagram()
    for i in reversed(range(200)):
        d.add(f"b{i}", Counted() if i else kit.Source([1.0, 2.0]))
    for i in range(199):
        d.connect(f"b{i}.y", f"b{i + 1}.u")
    assert d.signals()["b199.y"].shape == (2,)
    assert len(calls) < 1000


@pytest.mark.parametrize(
    ("fn", "solution"),
    [
        (lambda u: np.array([1, u[0]]), [1, 0.5]),
        (lambda u: np.diag([1.0, 0.0, -2.0]) @ u + 1, [2, 1, 0.5]),
    ],
)
def test_a_vector_settles_in_a_loop_that_declares_no_shape(kit, fn, solution):
    d = Diagram(solve_loops=True)
    d.add("f", kit.Apply(fn))
    d.add("half", kit.Apply(lambda u: 0.5 * u))
    d.connect("f.y", "half.u")
    d.connect("half.y", "f.u")
    assert simulate(d, 0, 1)["f.y"][0] == pytest.approx(solution)
