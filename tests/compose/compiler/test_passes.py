"""Each pass changes the form of a module, and none of the values that it computes."""

import ctypes

import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.compose.compiler import ir
from loopwright.compose.compiler.builder import IRBuilder
from loopwright.compose.compiler.llvm import renderer
from loopwright.compose.compiler.llvm.machine import machine_code
from loopwright.compose.compiler.passes import rolling
from loopwright.compose.compiler.passes.fission import split_at_slow_functions
from loopwright.compose.compiler.passes.hoisting import Steadiness, hoist
from loopwright.compose.tracing.graph.nodes import Graph
from loopwright.compose.tracing.graph.terms import Term

TURNS = 3


class Recurrence:
    """A module that repeats `x = law(f, x, p)`, where `f` is NumPy or the IR's operations."""

    def __init__(self, law, size, lanes=1):
        self.law, self.size = law, size
        self.module = ir.Module(Graph(), lanes, 2 * size)
        b = IRBuilder(self.module)
        x, p = b.slots(slice(0, size)), b.slots(slice(size, 2 * size))

        def run():
            b.add(ir.CallFunction("prepare"))
            with b.each(0, TURNS):
                b.call(b.define("turn", lambda: b.set((x, law(b.f, x, p)))))

        b.define("prepare", lambda: None)
        self.module.entries.append(b.define("run", run))

    def statements(self, *names):
        functions = self.module.reachable([*names])
        return [s for name in functions for s in ir.walk(self.module.functions[name])]

    def operations(self, name):
        graph = self.module.graph
        stores = (s.stores for s in self.statements(name) if isinstance(s, ir.Assign))
        values = [value for pairs in stores for _, value in pairs]
        return {graph.nodes[index][0] for index in graph.needed(values)}

    def assert_agrees_with_numpy(self):
        code = machine_code(renderer.LLVMRenderer(self.module).text, ("run",))
        memory = np.random.default_rng(0).uniform(0.1, 1, (self.module.size, self.module.lanes))
        x, p = memory[: 2 * self.size].reshape(2, self.size, -1).copy()
        for _ in range(TURNS):
            x = np.array(self.law(np, [*x], [*p]))
        assert code.entries["run"](memory.ctypes.data, (ctypes.c_int64 * 1)()) == 0
        assert_allclose(memory[: self.size], x, rtol=1e-12)


def item(f, items, index):
    if f is np:
        return items[index]
    # The index is opaque, so that the array stays an array.
    position = f.maximum(f.minimum(items[0], index), index)
    return f.gather(Term(f.graph, f.graph.array([term.node for term in items])), position)


def test_hoisting_moves_what_depends_only_on_parameters():
    def law(f, x, p):
        gains = [f.sqrt(value) for value in p]
        return [f.exp(p[0]) * x[1], f.sin(x[0]) + item(f, gains, 1), f.cos(p[2])]

    case = Recurrence(law, 3)
    hoist(case.module, Steadiness(case.module), "prepare")
    assert {"exp", "sqrt", "cos"} <= case.operations("prepare") - case.operations("turn")
    case.assert_agrees_with_numpy()


def test_hoisting_leaves_a_look_up_in_an_array_that_the_loop_writes():
    def law(f, x, p):
        if f is np:
            return [x[1] + 1, x[1] * 0.5]
        return [f.gather(Term(f.graph, f.graph.array([y.node for y in x])), p[0] + 1) + 1, x[1] / 2]

    case = Recurrence(law, 2)
    hoist(case.module, Steadiness(case.module), "prepare")
    assert "gather" in case.operations("turn")
    case.assert_agrees_with_numpy()


def dot(f, a, b):
    if f is np:
        return sum(map(np.multiply, a, b))
    factors = (term.node for pair in zip(a, b, strict=True) for term in pair)
    return Term(f.graph, f.graph.node("dot", *factors))


SHUFFLE = np.random.default_rng(1).permutation(64).tolist()
LAWS = {
    "elementwise": lambda f, x, p: [f.sqrt(y) * k for y, k in zip(x, p, strict=True)],
    "shift": lambda f, x, p: [x[-1], *x[:-1]],
    "stencil": lambda f, x, p: [x[i - 1] + p[i] * x[(i + 1) % 64] for i in range(64)],
    "grid": lambda f, x, p: [x[i] * p[i % 8] + p[i // 8] for i in range(64)],
    "shuffle": lambda f, x, p: [x[j] * (2 + i) + x[i] for i, j in enumerate(SHUFFLE)],
    "matrix": lambda f, x, p: [dot(f, p[i:] + p[:i], x) for i in range(64)],
    "array": lambda f, x, p: [y + item(f, [f.sqrt(z) for z in x], 5) for y in x],
}


@pytest.mark.parametrize(("name", "lanes"), [*((name, 1) for name in LAWS), ("stencil", 16)])
def test_rolling_makes_loops_with_the_same_values(name, lanes, monkeypatch):
    monkeypatch.setattr(rolling, "MAX_UNROLLED", 0)
    case = Recurrence(LAWS[name], 64, lanes)
    rolling.roll(case.module)
    assert any(isinstance(statement, ir.For) for statement in case.statements("turn"))
    case.assert_agrees_with_numpy()


def test_fission_gives_each_layer_of_slow_functions_its_own_statement():
    def law(f, x, p):
        # `shared` is needed both before the slow functions and after them.
        shared = [x[i - 1] * p[i] + x[i] for i in range(4)]
        return [f.tanh(f.sin(y * 0.5) + z) + y for y, z in zip(shared, x, strict=True)]

    case = Recurrence(law, 4, lanes=16)
    split_at_slow_functions(case.module)
    nodes = case.module.graph.nodes
    results = [{nodes[value][0] for _, value in s.stores} for s in case.statements("turn")]
    assert results.index({"sin"}) < results.index({"tanh"}) < len(results) - 1
    case.assert_agrees_with_numpy()
