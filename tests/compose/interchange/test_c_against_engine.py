"""Random diagrams of every kind of block, as C beside the compiled engine."""

import warnings

import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from loopwright.compose import SimulationError, simulate
from loopwright.compose.interchange.c import export_c

DT, STEPS = 0.05, 24
# Shrinking would take minutes, as each case is a build.
UNSHRUNK = settings(phases=[Phase.generate])


def both(diagram, folder, solver, run_c, precision):
    """The engine's result, and the rows that the C prints under the sanitizers."""
    code = export_c(diagram, folder, dt=DT, solver=solver, precision=precision)
    signals = [f"{name}.y" for name in diagram.blocks]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = simulate(diagram, STEPS * DT, DT, solver=solver, engine="compiled")
        except SimulationError:
            assume(False)
    # A Hiss gives its draws as they are.
    feed = "".join(
        f"{{ static const double w[] = {{{', '.join(map(float.hex, result[name[:-1] + 'y']))}}};"
        f" in.{name} = ({precision}) w[k]; }}"
        for name in code.noise
    )
    elements = [
        f"{signal}[{i}]" if result[signal].ndim > 1 else signal
        for signal in signals
        for i in range(result[signal][0].size)
    ]
    prints = "".join(f'printf("%.17g ", (double) out.{element});' for element in elements)
    call = f"(k < {STEPS} ? model_step : model_output)(&s, &p, &in, &out)"
    body = (
        f'for (int k = 0; k <= {STEPS}; k++) {{ {feed} if ({call}) return 1; {prints} puts(""); }}'
    )
    rows = run_c(code, body, ["-Wdouble-promotion"], sanitize=True)
    return np.column_stack([result[signal] for signal in signals]), rows


def check(data, random_diagrams, folder, run_c, precision="double", tolerance=1e-12):
    diagram = data.draw(random_diagrams(callbacks=False))
    solver = data.draw(st.sampled_from(["rk4", "heun", "euler", "implicit"]))
    engine, code = both(diagram, folder, solver, run_c, precision)
    assert np.max(abs(code - engine) / np.maximum(1, abs(engine))) <= tolerance


@settings(UNSHRUNK, max_examples=3)
@given(data=st.data())
def test_a_few_random_diagrams_agree(data, random_diagrams, tmp_path, run_c):
    check(data, random_diagrams, tmp_path, run_c)


@pytest.mark.slow
@settings(UNSHRUNK, max_examples=40)
@given(data=st.data())
def test_many_random_diagrams_agree(data, random_diagrams, tmp_path, run_c):
    check(data, random_diagrams, tmp_path, run_c)


@pytest.mark.slow
@settings(UNSHRUNK, max_examples=12)
@given(data=st.data())
def test_random_diagrams_are_near_in_float(data, random_diagrams, tmp_path, run_c):
    check(data, random_diagrams, tmp_path, run_c, "float", 1e-4)
