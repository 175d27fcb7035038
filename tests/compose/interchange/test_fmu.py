import subprocess
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright import blocks
from loopwright.compose import Diagram, simulate
from loopwright.compose.interchange.fmu import export_fmu
from loopwright.compose.interchange.toolchain import compiler

fmpy = pytest.importorskip("fmpy")
from fmpy.fmi1 import FMICallException  # noqa: E402
from fmpy.validation import validate_fmu  # noqa: E402

pytestmark = pytest.mark.usefixtures("run_c")
DT = 0.05


def servo():
    d = Diagram()
    d.add("pid", blocks.PID(3.0, 2.0, 0.3, upper=2.5, period=0.1, unit="V"))
    d.add("late", blocks.Delay(0.123))
    d.add("plant", blocks.StateSpace([[0, 1], [-1, -2]], [0, 1], [1, 0]))
    d.add("both", blocks.Gain([[1.0], [-2.0]]))
    d.add("filter", blocks.LowPass(1.0))
    d.series("pid", "late", "plant", "filter")
    d.connect("plant.y", "pid.measurement")
    d.connect("plant.y", "both.u")
    d.expose_input("r", "pid.reference")
    for name, source in (("y", "filter.y"), ("time", "pid.y"), ('<a & "b">', "both.y")):
        d.expose_output(name, source)
    return d


@pytest.fixture(scope="module")
def unit(tmp_path_factory, run_c):
    return str(export_fmu(servo(), tmp_path_factory.mktemp("fmu") / "my servo.fmu", dt=DT))


@contextmanager
def running(path, folder):
    description = fmpy.read_model_description(path)
    instance = fmpy.instantiate_fmu(fmpy.extract(path, folder), description)
    instance.enterInitializationMode()
    instance.exitInitializationMode()
    yield instance, {v.name: [v.valueReference] for v in description.modelVariables}
    instance.freeInstance()


def test_fmpy_validates_it_and_finds_every_port_and_parameter(unit):
    assert validate_fmu(unit) == []
    variables = {v.name: v for v in fmpy.read_model_description(unit).modelVariables}
    assert {*servo().parameters(), "r", "y", '<a & "b">'} <= variables.keys()
    assert (variables["time"].causality, variables["time"].unit) == ("output", "V")
    assert variables["filter.cutoff"].variability == "constant"


@pytest.mark.parametrize("interval", [1, 4])
def test_fmpy_simulates_it_as_we_do(unit, interval):
    params = {"r": 1.0, "pid.kp": 4.0, "plant.x0": [0.2, -0.1]}
    rows = fmpy.simulate_fmu(
        unit,
        stop_time=4,
        output_interval=interval * DT,
        start_values=params,
        output=["y", '<a & "b">'],
    )
    ours = simulate(servo(), 4, DT, params=params, every=interval, engine="python")
    for name in ("y", '<a & "b">'):
        assert_allclose(rows[name], ours[name], atol=1e-12)


def test_a_changing_input_is_held_over_each_step(unit):
    d = Diagram()
    d.series({"r": blocks.Sine(frequency=0.4), "hold": blocks.ZeroOrderHold(DT), "s": servo()})
    ours = simulate(d, 4, DT, engine="python")
    table = np.array([*zip(ours.t, ours["r.y"], strict=True)], [("time", float), ("r", float)])
    rows = fmpy.simulate_fmu(unit, stop_time=4, output_interval=DT, input=table, output=["y"])
    assert_allclose(rows["y"], ours["s.y"], atol=1e-12)


def test_outputs_follow_inputs_at_once_and_a_state_can_be_put_back(unit, tmp_path):
    with running(unit, tmp_path) as (instance, at):
        kept = instance.getFMUState()
        for r in (0.5, 0.25):
            instance.setFMUState(kept)
            instance.setFloat64(at["r"], [r])
            assert instance.getFloat64(at["time"]) == [3 * r]
            instance.doStep(0.0, 1.0)
        instance.freeFMUState(kept)
        for wrong in (
            lambda: instance.doStep(0.0, 1.0),
            lambda: instance.setFloat64(at["y"], [1.0]),
            lambda: instance.setFloat64(at["pid.integral0"], [1.0]),
            lambda: instance.getFloat64([9999]),
        ):
            with pytest.raises(FMICallException):
                wrong()


def test_between_instants_the_outputs_are_held_and_it_says_so(unit, tmp_path, capsys):
    with running(unit, tmp_path) as (instance, at):
        instance.setFloat64(at["r"], [0.5])
        instance.doStep(0.0, DT / 2)
        instance.setFloat64(at["r"], [0.1])
        assert instance.getFloat64(at["time"]) == [1.5]
        instance.doStep(DT / 2, DT / 2)
        assert instance.getFloat64(at["time"]) == [1.5]
    assert capsys.readouterr().out.count("between the model's instants") == 1


def test_it_comes_back_as_a_block(unit):
    d = Diagram()
    d.series({"r": blocks.Constant(1.0), "unit": blocks.FMU(unit, DT, outputs=["y"])})
    ours = simulate(servo(), 2, DT, params={"r": 1.0}, engine="python")
    assert_allclose(simulate(d, 2, DT, engine="python")["unit.y"], ours["y"], atol=1e-12)


def test_with_no_compiler_it_says_so_and_its_sources_build_cleanly(tmp_path, monkeypatch):
    command = compiler()
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="sources but no binary"):
        path = export_fmu(servo(), tmp_path / "servo.fmu", dt=DT)
    assert validate_fmu(str(path)) == []
    assert fmpy.supported_platforms(path) == ["c-code"]
    zipfile.ZipFile(path).extractall(tmp_path)
    (configuration,) = fmpy.read_model_description(path).buildConfigurations
    flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-fsyntax-only"]
    headers = Path(fmpy.__path__[0], "c-code")
    files = configuration.sourceFileSets[0].sourceFiles
    subprocess.run([*command, *flags, f"-I{headers}", *files], cwd=tmp_path / "sources", check=True)


def test_noise_is_an_input_and_a_stop_ends_the_run(tmp_path):
    d = Diagram()
    d.series({"n": blocks.Noise(2.0, 0.5), "x": blocks.Integrator(), "end": blocks.Stop("u > 2.2")})
    with pytest.warns(UserWarning, match=r"Feed them to its inputs n\.w"):
        path = export_fmu(d, tmp_path / "noisy.fmu", dt=0.5)
    rows = fmpy.simulate_fmu(path, stop_time=9, output_interval=0.5, start_values={"n.w": 1.0})
    assert_allclose(rows["x.y"][:4], [0, 1, 2, 3])
    assert rows["time"][-1] <= 2


def test_a_subclass_is_exported_with_its_own_equations(tmp_path):
    class Leaky(blocks.Integrator):
        def derivative(self, x, u):
            return u - x

    leaky = export_fmu(Leaky(), tmp_path / "leaky.fmu", dt=0.01)
    rows = fmpy.simulate_fmu(leaky, stop_time=1, start_values={"u": 1})
    assert rows["y"][-1] == pytest.approx(1 - np.exp(-1))
