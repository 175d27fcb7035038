import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import control
import fmpy
import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import FMU, Constant, Gain
from loopwright.compose import DataError, DiagramError, SimulationError, simulate, simulate_batch
from loopwright.compose.files import ModelFile, load_model, save_model
from loopwright.compose.verify import check_block

# In the order of the value references in lag.c: name, type, role, and the type's attributes.
VARIABLES = [
    ("u", "Real", 'causality="input"', 'start="0" unit="V"'),
    ("x", "Real", 'causality="output" initial="exact"', 'start="0" unit="m"'),
    ("tau", "Real", 'causality="parameter" variability="fixed"', 'start="1"'),
    ("gain", "Integer", 'causality="parameter" variability="fixed"', 'start="1"'),
    ("steps", "Integer", 'variability="discrete"', ""),
    ("positive", "Boolean", 'variability="discrete"', ""),
]
FMI3_TYPES = {"Real": "Float64", "Integer": "Int32", "Boolean": "Boolean"}


def description(version, interface):
    variables = ""
    for index, (name, kind, role, own) in enumerate(VARIABLES):
        common = f'name="{name}" valueReference="{index}" {role}'
        if version == 2:
            variables += f"<ScalarVariable {common}><{kind} {own}/></ScalarVariable>"
        else:
            variables += f"<{FMI3_TYPES[kind]} {common} {own}/>"
    token, outputs = {
        2: ("guid", '<Outputs><Unknown index="2"/></Outputs>'),
        3: ("instantiationToken", '<Output valueReference="1"/>'),
    }[version]
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="lag" {token}="lag">
        <{interface} modelIdentifier="lag"/>
        <UnitDefinitions><Unit name="V"/><Unit name="m"/></UnitDefinitions>
        <ModelVariables>{variables}</ModelVariables>
        <ModelStructure>{outputs}</ModelStructure>
    </fmiModelDescription>"""


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("building the FMU needs a C compiler")
    library = tmp_path_factory.mktemp("library") / f"lag{fmpy.sharedLibraryExtension}"
    source = Path(__file__).with_name("lag.c")
    # A unit must export the whole interface. The functions that lag.c lacks report an error.
    headers = (Path(fmpy.__file__).parent / "c-code").glob("fmi[23]Functions.h")
    names = [n for h in headers for n in re.findall(r"#define (fmi\d[A-Z]\w+) +fmi", h.read_text())]
    rest = library.with_name("rest.c")
    rest.write_text("".join(f"__attribute__((weak)) int {n}() {{ return 3; }}\n" for n in names))
    subprocess.run(["cc", "-shared", "-fPIC", source, rest, "-lm", "-o", library], check=True)

    def pack(version=2, interface="CoSimulation", platform=None):
        path = tmp_path_factory.mktemp("unit") / "lag.fmu"
        platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("modelDescription.xml", description(version, interface))
            archive.write(library, f"binaries/{platform}/{library.name}")
        return path

    return pack


@pytest.fixture(params=[2, 3], ids=["FMI 2", "FMI 3"])
def lag(build, request):
    return build(request.param)


def test_a_unit_follows_its_closed_form_with_each_kind_of_variable(drive, lag):
    starts = {"tau": 0.5, "gain": 3, "x": -1}
    block = FMU(lag, 0.1, outputs=["x", "steps", "positive"], parameters=starts)
    result = drive(block, u=2, traced=False)
    exact = 6 - 7 * np.exp(-result.t / 0.5)
    assert_allclose(result["b.y"], np.c_[exact, np.arange(11), exact > 0])
    assert result.types["b.y"].labels == ("x", "steps", "positive")


def test_a_loop_round_a_unit_matches_the_sampled_system(rig, lag, engine):
    diagram = rig(FMU(lag, 0.2, parameters={"x": 1}))
    diagram.add("k", Gain(-2))
    diagram.connect("b.y", "k.u")
    diagram.connect("k.y", "b.u")
    pole = control.feedback(control.tf(2, [1, 1]).sample(0.2)).poles().real
    assert_allclose(simulate(diagram, 2, 0.1, engine=engine)["b.y"][::2], pole ** np.arange(11))


def test_members_of_a_batch_have_their_own_instances(rig, lag):
    batch = simulate_batch(rig(FMU(lag, 0.1), u=1), 1, 0.1, params={"u.value": [1, 2, 3]})
    assert_allclose(batch["b.y"][:, -1], np.array([1, 2, 3]) * (1 - np.exp(-1)))


def test_a_unit_can_run_with_no_input(drive, lag):
    result = drive(FMU(lag, 0.1, inputs=[], parameters={"u": 1}), traced=False)
    assert_allclose(result["b.y"], 1 - np.exp(-result.t))


def test_a_unit_keeps_the_block_contract(lag):
    check_block(FMU(lag, 0.1), cases=2)


def test_a_failed_step_names_the_block_and_the_time(drive, lag):
    with pytest.raises(SimulationError, match=r"b stopped the run at t = 0\.1.*DoStep"):
        drive(FMU(lag, 0.1), u=1e7)


def test_units_are_checked(rig, lag):
    with pytest.raises(DiagramError, match=r'Convert\("mV", "V"\)'):
        rig(FMU(lag, 0.1), u=Constant(1, unit="mV")).validate()


def test_a_model_file_runs_a_unit_only_when_told_to(rig, lag):
    path = lag.with_name("model.toml")
    save_model(
        ModelFile(rig(FMU(lag, 0.1, parameters={"gain": 2}), u=1), 1, 0.1), path, imports=[FMU]
    )
    with pytest.raises(DataError, match="FMU"):
        load_model(path)
    result = load_model(path, imports=["loopwright.blocks"]).run()
    assert result["b.y"][-1] == pytest.approx(2 - 2 * np.exp(-1))


@pytest.mark.parametrize(
    ("packing", "options", "message"),
    [
        ({"interface": "ModelExchange"}, {}, "as FMI 2 or 3 co-simulation"),
        ({"platform": "win32"}, {}, "has no binary for"),
        ({}, {"parameters": {"tao": 1}}, "no parameter 'tao'. Did you mean 'tau'"),
        ({}, {"parameters": {"tau": "slow"}}, "takes one number"),
        ({}, {"inputs": ["x"]}, "no input 'x'"),
    ],
)
def test_what_cannot_run_is_refused(build, packing, options, message):
    with pytest.raises(DiagramError, match=message):
        FMU(build(**packing), 0.1, **options)


@pytest.mark.parametrize("path", [__file__, "absent.fmu"])
def test_another_kind_of_file_is_refused(path):
    with pytest.raises(DiagramError, match="as an FMU"):
        FMU(path, 0.1)
