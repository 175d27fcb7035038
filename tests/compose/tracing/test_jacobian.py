"""The public `jacobian`, against closed forms."""

import math

import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from loopwright.blocks import Function, Ramp
from loopwright.compose import Diagram, jacobian, simulate


def test_it_is_by_the_first_argument_alone():
    found = jacobian(lambda x, k: (k * x[0] * x[1], math.exp(x[1]), 1), [2, 3], 5)
    assert_allclose(found, [[15, 10], [0, math.exp(3)], [0, 0]], rtol=1e-15)


def test_code_that_cannot_be_traced_is_differenced():
    assert_allclose(jacobian(special.j0, [0.5, 2.0]), np.diag(-special.j1([0.5, 2.0])), atol=1e-9)


def test_it_works_inside_a_block(engine):
    d = Diagram()
    slope = Function(lambda u: jacobian(lambda x: math.pow(x, 3) if x > 1 else -x, u)[0, 0])
    d.series({"ramp": Ramp(1.0), "slope": slope})
    result = simulate(d, 3.0, 0.75, engine=engine)
    assert_allclose(result["slope.y"], np.where(result.t > 1, 3 * result.t**2, -1))
    assert engine == "python" or result.engine_reason == "every block was traced"


def test_differences_inside_a_block_are_compiled_with_it():
    def cube(x, zero):
        # SciPy takes no symbol, so this cannot be traced. In the block `zero` is a plain number.
        return x**3 * special.j0(zero)

    d = Diagram()
    d.series({"ramp": Ramp(1.0), "derivative": Function(lambda u: jacobian(cube, u, 0)[0, 0])})
    result = simulate(d, 3.0, 0.75)
    assert_allclose(result["derivative.y"], 3 * result.t**2, atol=1e-8)
    assert result.engine_reason == "every block was traced"
