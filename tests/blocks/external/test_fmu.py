import os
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

from loopwright.blocks import FMU, Constant, Gain, Integrator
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


def compiled(name, tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("building the FMU needs a C compiler")
    library = tmp_path_factory.mktemp("library") / f"{name}{fmpy.sharedLibraryExtension}"
    source = Path(__file__).with_name(f"{name}.c")
    # A unit must export the whole interface. The functions that it lacks report an error.
    headers = (Path(fmpy.__file__).parent / "c-code").glob("fmi[23]Functions.h")
    names = [n for h in headers for n in re.findall(r"#define (fmi\d[A-Z]\w+) +fmi", h.read_text())]
    rest = library.with_name("rest.c")
    rest.write_text("".join(f"__attribute__((weak)) int {n}() {{ return 3; }}\n" for n in names))
    subprocess.run(["cc", "-shared", "-fPIC", source, rest, "-lm", "-o", library], check=True)
    return library


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    library = compiled("lag", tmp_path_factory)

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


STORE = {
    2: """<fmiModelDescription fmiVersion="2.0" modelName="store" guid="0">
    <CoSimulation modelIdentifier="store"/><DefaultExperiment tolerance="1e-7"/><ModelVariables>
    <ScalarVariable name="u" valueReference="0" causality="input">
        <Real start="0" unit="m3/s"/></ScalarVariable>
    <ScalarVariable name="x" valueReference="1" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="end" valueReference="2" causality="parameter" variability="fixed">
        <Real start="1e9"/></ScalarVariable>
    <ScalarVariable name="tolerance" valueReference="3"><Real/></ScalarVariable>
    <ScalarVariable name="letters" valueReference="4"><Real/></ScalarVariable>
    <ScalarVariable name="level" valueReference="5" causality="input" variability="discrete">
        <Integer start="0" min="0" max="255"/></ScalarVariable>
    <ScalarVariable name="text" valueReference="7" causality="input" variability="discrete">
        <String start=""/></ScalarVariable>
    </ModelVariables><ModelStructure/></fmiModelDescription>""",
    3: """<fmiModelDescription fmiVersion="3.0" modelName="store" instantiationToken="0">
    <CoSimulation modelIdentifier="store"/><DefaultExperiment tolerance="1e-7"/><ModelVariables>
    <Float64 name="u" valueReference="0" causality="input" start="0 0" unit="m3/s">
        <Dimension valueReference="6"/></Float64>
    <Float64 name="x" valueReference="1" causality="output">
        <Dimension valueReference="6"/></Float64>
    <Float64 name="end" valueReference="2" causality="parameter" variability="fixed" start="1e9"/>
    <Float64 name="tolerance" valueReference="3"/><Float64 name="letters" valueReference="4"/>
    <UInt8 name="level" valueReference="5" causality="input" start="0"/>
    <UInt64 name="n" valueReference="6" causality="structuralParameter" variability="fixed"
        start="2"/>
    <String name="text" valueReference="7" causality="input"><Start value=""/></String>
    </ModelVariables><ModelStructure/></fmiModelDescription>""",
}


@pytest.fixture(scope="module")
def pack_store(tmp_path_factory):
    library = compiled("store", tmp_path_factory)

    def pack(version, loadable=True):
        path = tmp_path_factory.mktemp("unit") / "store.fmu"
        platform = fmpy.platform if version == 2 else fmpy.platform_tuple
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("modelDescription.xml", STORE[version])
            archive.writestr(f"binaries/{platform}/{library.name}", library.read_bytes() * loadable)
        return path

    return pack


@pytest.fixture(params=[2, 3], ids=["FMI 2", "FMI 3"])
def store(pack_store, request):
    """Makes the block, with one element in u and x."""
    path, size = pack_store(request.param), {"n": 1} if request.param == 3 else {}

    def block(parameters=(), inputs=("u",), **options):
        return FMU(path, 0.1, inputs=inputs, parameters=size | dict(parameters), **options)

    return block


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_unit_starts_on_its_wired_input(drive, rig, store):
    result = drive(store(), 0.2, u=Constant(3.0, unit="m^3/s"), traced=False)
    assert_allclose(result["b.y"], [3, 6, 9])
    loop = rig(store())
    loop.add("i", Integrator(5.0))
    loop.connect("b.y", "i.u")
    loop.connect("i.y", "b.u")
    assert simulate(loop, 0.1, 0.1)["b.y"][0] == 5


def test_in_a_direct_loop_the_first_row_is_from_the_start_values(rig, store):
    loop = rig(store({"u": 1.0}))
    loop.add("k", Gain(2.0))
    loop.connect("b.y", "k.u")
    loop.connect("k.y", "b.u")
    with pytest.warns(RuntimeWarning, match="first row is that of the inputs' start values"):
        assert_allclose(simulate(loop, 0.1, 0.1)["b.y"], [1, 2 + 2])


@pytest.mark.parametrize(("given", "passed"), [(None, 1e-7), (1e-3, 1e-3)])
def test_a_unit_gets_its_tolerance_and_its_text(rig, store, given, passed):
    block = store({"text": "weather"}, [], outputs=["tolerance", "letters"], tolerance=given)
    assert_allclose(simulate(rig(block), 0.1, 0.1)["b.y"][0], [passed, 7])


def test_arrays_take_the_size_of_a_structural_parameter(drive, pack_store):
    block = FMU(pack_store(3), 0.1, parameters={"n": 3})
    result = drive(block, 0.1, u=[1, 2, 3, 255], traced=False)
    assert_allclose(result["b.y"][-1], [2, 4, 6])
    assert result.types["b.y"].labels == ("x[1]", "x[2]", "x[3]")
    block = FMU(pack_store(3), 0.1, inputs=[], parameters={"u": [4, 5]})
    assert_allclose(drive(block, 0.1, traced=False)["b.y"][0], [4, 5])


@pytest.mark.parametrize("value", [256, -1, 2**32])
def test_a_whole_number_never_wraps_round(rig, store, value):
    with pytest.raises(SimulationError, match="level takes whole numbers from 0 to 255"):
        simulate(rig(store(inputs=["level"]), u=value), 0.1, 0.1)
    with pytest.raises(DiagramError, match="level takes whole numbers from 0 to 255"):
        store({"level": value})
    with pytest.raises(DiagramError, match="level takes one whole number"):
        store({"level": 2.5})


@pytest.mark.parametrize("t_end", [0.3, 1.0])
def test_a_unit_runs_to_its_own_end(drive, store, t_end):
    result = drive(store({"end": 0.3, "u": 1}, []), t_end, traced=False)
    assert_allclose(result["b.y"], [1, 2, 3, 4])


def test_a_library_that_cannot_load_leaves_the_working_folder(rig, pack_store):
    before = os.getcwd()
    with pytest.raises(SimulationError, match="load shared library"):
        simulate(rig(FMU(pack_store(2, loadable=False), 0.1, inputs=[])), 0.1, 0.1)
    assert os.getcwd() == before
