import math

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import NonlinearSystem
from loopwright.compose import Diagram, DiagramError, simulate, simulate_batch


def pendulum(sin=np.sin, output=lambda t, x, u, p: x[0], **options):
    def update(t, x, u, params):
        return np.array([x[1], u[0] - params["k"] * sin(x[0])])

    names = {"states": ["angle", "rate"], "inputs": ["torque"], "outputs": ["seen"]}
    return control.nlsys(update, output, params={"k": 1}, **names, **options)


@pytest.mark.parametrize(
    ("system", "traced"),
    [
        (pendulum(), True),
        (pendulum(dt=0.02), True),
        (pendulum(output=lambda t, x, u, p: x[0] * u[0] + t), True),
        (pendulum(sin=math.sin), True),
        (pendulum(sin=lambda x: math.gamma(2 + x)), False),
        (control.feedback(pendulum(), control.ss(-1, 1, 1, 0)), True),
        (control.feedback(pendulum(sin=lambda x: math.gamma(2 + x)), 2.0) * 3 - pendulum(), False),
    ],
    ids=[
        "continuous",
        "discrete",
        "feedthrough",
        "math",
        "untraceable",
        "interconnected",
        "nested",
    ],
)
def test_it_matches_python_control(drive, system, traced):
    x0 = np.linspace(1, 0, system.nstates)
    block = NonlinearSystem(system, x0, params={"k": 0.5})
    result = drive(block, 0.5, 0.02, u=lambda t: t, traced=traced)
    options = {} if system.dt else {"solve_ivp_kwargs": {"rtol": 1e-10, "atol": 1e-12}}
    expected = control.input_output_response(
        system, result.t, result.t, x0, params={"k": 0.5}, **options
    )
    assert_allclose(result["b.y"], expected.outputs, atol=1e-8)


def test_a_system_with_no_state_or_no_input_runs(drive):
    static = control.nlsys(None, lambda t, x, u, p: u**2, inputs=2, outputs=2)
    assert drive(NonlinearSystem(static), u=[2, 3])["b.y"][0].tolist() == [4, 9]
    free = control.nlsys(lambda t, x, u, p: -x, None, inputs=0, states=1)
    assert drive(NonlinearSystem(free, 1))["b.y"][-1] == pytest.approx(np.exp(-1), abs=1e-6)


def test_only_real_feedthrough_makes_a_loop():
    d = Diagram()
    d.add("b", NonlinearSystem(pendulum()))
    d.connect("b.y", "b.u")
    assert d.signals()["b.y"].labels == ("seen",)
    opaque = pendulum(output=lambda t, x, u, p: math.gamma(x[0] + 1))
    d.replace("b", NonlinearSystem(opaque, feedthrough=False))
    for system in (opaque, pendulum(output=lambda t, x, u, p: np.where(x[0] > 9, u[0], 0))):
        with pytest.raises(DiagramError, match="algebraic loop"):
            d.replace("b", NonlinearSystem(system))


def car(t, x, u, params):
    throttle, gear, slope = np.clip(u[0], 0, 1), u[1], u[2]
    ratio = params.get("ratios", [40, 25, 16])[int(gear) - 1]
    torque = max(190 * (1 - 0.4 * (ratio * x[0] / 420 - 1) ** 2), 0)
    rolling = params.get("rolling", 0.01) * math.copysign(1, x[0])
    return ratio * torque * throttle / params["mass"] - 9.8 * (math.sin(slope) + rolling)


def cruise():
    vehicle = control.nlsys(
        car, None, name="car", inputs=["u", "gear", "slope"], outputs="v", states=1,
        params={"mass": 1600, "ratios": [40, 25, 16, 12]},
    )  # fmt: skip

    def command(t, x, u, params):
        return params["kp"] * (u[1] - u[0]) + 0.1 * x[0]

    def integrate(t, x, u, params):
        wanted = command(t, x, u, params)
        return u[1] - u[0] + (20 * (min(wanted, 1) - wanted) if params["kp"] != 0 else 0)

    pi = control.nlsys(
        integrate, command, name="pi", inputs=["v", "r"], outputs="u", states=1, params={"kp": 0.5}
    )
    return control.interconnect([pi, vehicle], inputs=["r", "gear", "slope"], outputs=["v"])


def test_an_interconnections_parameters_are_set_by_name(drive):
    system, u = cruise(), [21.0, 4.0, 0.02]
    block = NonlinearSystem(system, [2.0, 20.0])
    result = drive(block, 5, 0.01, u=u, params={"b.mass": 2000.5, "b.params.kp": 0.3})
    expected = control.input_output_response(
        system, result.t, np.outer(u, np.ones(501)), [2.0, 20.0],
        params={"mass": 2000.5, "kp": 0.3}, solve_ivp_kwargs={"rtol": 1e-10, "atol": 1e-10},
    )  # fmt: skip
    assert_allclose(result["b.y"], expected.outputs[0], atol=1e-7)
    assert not block.reads_input


def test_a_sweep_of_parameters_is_one_model(rig):
    system = control.nlsys(lambda t, x, u, p: -p["k"] * x, inputs=0, states=1, params={"k": 1})
    d = rig(NonlinearSystem(system, 1.0))
    assert d.parameters()["b.params.k"] == 1
    batch = simulate_batch(d, 1, 0.01, params={"b.k": [0.5, 2.0]})
    assert_allclose(batch["b.y"][:, -1], np.exp([-0.5, -2]), atol=1e-8)
    with pytest.raises(DiagramError, match="no parameter"):
        simulate(d, 1, 0.01, params={"b.params.kk": 1})
    system.params["k"] = 3
    assert simulate(d, 1, 0.01)["b.y"][-1] == pytest.approx(np.exp(-3))
    assert simulate(d, 1, 0.01, params={"b.k": 2})["b.y"][-1] == pytest.approx(np.exp(-2))


def test_feedthrough_follows_the_wires_inside_an_interconnection(drive):
    def static(function, **options):
        return control.nlsys(None, function, inputs=1, outputs=1, **options)

    log = static(lambda t, x, u, p: math.log(u[0]))
    hidden = static(lambda t, x, u, p: p["d"] * u if p["d"] else 1.0, params={"d": 0})
    lag = control.ss(-1, 1, 1, 0)
    assert NonlinearSystem(control.series(log, hidden)).reads_input
    assert NonlinearSystem(control.parallel(log, lag)).reads_input
    block = NonlinearSystem(control.series(log, lag))
    assert not block.reads_input
    assert drive(block, u=math.e)["b.y"][-1] == pytest.approx(1 - 1 / math.e, abs=1e-6)


def test_subsystems_keep_their_own_values_of_a_shared_name(drive):
    first, second = (
        control.nlsys(None, lambda t, x, u, p: p["k"] * u, inputs=1, outputs=1, params={"k": k})
        for k in (2.0, 5.0)
    )
    for params in (None, {"other": 1.0}):
        system = control.InterconnectedSystem(
            [first, second], [[(1, 0), (0, 0)]], inplist=[(0, 0)], outlist=[(1, 0)], params=params
        )
        assert drive(NonlinearSystem(system), u=1.0)["b.y"][0] == system.output(0, [], [1.0])
