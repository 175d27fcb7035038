"""Each form of each operation against its value. Intervals and C have tests of their own."""

import itertools

import casadi
import numpy as np
import pytest

from loopwright.compose import Block, Diagram, Output, simulate, simulate_batch
from loopwright.compose.tracing.graph.derivatives import differentiate
from loopwright.compose.tracing.graph.nodes import OPERATIONS, Graph
from loopwright.compose.tracing.graph.operations import TABLE, Operation, forms
from loopwright.compose.tracing.numpy.symbols import Symbol

POINTS = np.array([(0.3, 0.7, 2), (1.6, -2, 1), (-2.4, 2.2, 3), (-0.6, 3, -1), (7.7, 0.4, 0.2)])
ENTRIES = np.linspace(-3, 4, 12) + 0.01
OF_ARRAYS = ("gather", "search", "search_below")
ARITIES = {name: next(n for n in (3, 2, 1) if f"{{{n - 1}}}" in op.c) for name, op in TABLE.items()}


def applied(graph, name, operands):
    if name in OF_ARRAYS:
        return graph.apply(name, graph.table(ENTRIES), operands[0])
    return graph.apply(name, *operands[: ARITIES[name]])


def graph_of(name):
    graph = Graph()
    return graph, applied(graph, name, [graph.node("load", slot) for slot in range(3)])


def value(name, point):
    graph, root = graph_of(name)
    with np.errstate(all="ignore"):
        return float(graph.evaluate([root], point, OPERATIONS)[0])


def test_an_operation_cannot_leave_out_a_form():
    with pytest.raises(TypeError, match="interval"):
        Operation(np.sin, None, None, "", None)


@pytest.mark.parametrize("name", TABLE)
def test_derivatives_match_differences(name):
    graph, root = graph_of(name)
    (derivatives,) = differentiate(graph, [root], 3)
    step = 1e-2 if name == "float32" else 1e-6
    for point, axis in itertools.product(POINTS, range(3)):
        ends = [value(name, point + side * step * np.eye(3)[axis]) for side in (-1, 1)]
        if np.isfinite(ends).all():
            with np.errstate(all="ignore"):
                (derivative,) = graph.evaluate([derivatives[axis]], point, OPERATIONS)
            assert derivative == pytest.approx(np.diff(ends)[0] / (2 * step), rel=1e-4, abs=1e-8)


@pytest.mark.parametrize("name", TABLE)
def test_casadi_forms_match(name):
    graph, root = graph_of(name)
    symbols = casadi.SX.sym("x", 3)
    loads = [symbols[i] for i in range(3)]
    function = casadi.Function(
        "f", [symbols], graph.evaluate([root], loads, forms("casadi", casadi))
    )
    for point in POINTS:
        assert float(function(point)) == pytest.approx(value(name, point), nan_ok=True)


class Everything(Block):
    point: np.ndarray
    y = Output(len(TABLE))

    def output(self):
        if not isinstance(self.point[0], Symbol):
            return np.nan_to_num([value(name, self.point) for name in TABLE], nan=-99.0)
        graph, nodes = self.point[0].graph, [item.node for item in self.point]
        results = [Symbol(graph, applied(graph, name, nodes)) for name in TABLE]
        return np.array([np.where(np.isnan(result), -99.0, result) for result in results])


def test_llvm_forms_match_alone_and_in_lanes():
    d = Diagram()
    d.add("all", Everything(POINTS[0]))
    exact = [Everything(point).output() for point in POINTS]
    batch = simulate_batch(d, 0, 1, params={"all.point": POINTS})
    assert batch.engine_reason == "every block was traced"
    np.testing.assert_allclose(batch["all.y"][:, 0], exact, rtol=1e-14)
    alone = [simulate(d, 0, 1, params={"all.point": point})["all.y"][0] for point in POINTS]
    np.testing.assert_allclose(alone, exact, rtol=1e-14)


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_search_that_remembers_gives_numpys_answer(kit, side):
    random = np.random.default_rng(0)
    grid = np.sort(np.round(random.standard_cauchy(500), 1))
    d = kit.series(
        w=kit.Hiss(1.0),
        x=kit.Apply(lambda u: np.round(u**5, 1)),
        i=kit.Apply(lambda u: np.searchsorted(grid, u, side)),
    )
    for result in (simulate(d, 2000, 1), simulate_batch(d, 300, 1, seed=range(5))):
        assert result.engine_reason == "every block was traced"
        np.testing.assert_array_equal(result["i.y"], np.searchsorted(grid, result["x.y"], side))
