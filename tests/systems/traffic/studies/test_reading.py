import contextlib
import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loopwright.blocks import Constant
from loopwright.cli import main
from loopwright.compose import LoopwrightError
from loopwright.compose.files import ModelFile, load_model, save_model
from loopwright.systems.traffic import CubicMFD, MFDPlant, ParabolicMFD, Scenario, load_study

# Version 1 of the formats, which every release must read.
FIXTURES = Path(__file__).parent / "fixtures"
STUDY = (FIXTURES / "study-1.toml").read_text()


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "study.toml").write_text(text)
        return load_study(tmp_path / "study.toml")

    return load


def test_a_study_runs_like_the_same_scenario_in_python(load):
    plant = MFDPlant([CubicMFD(), ParabolicMFD(6.3, 8000)], [450, 1050, 1750, 750])
    demand = Constant([1.5, 1.6, 1.7, 1.4])
    expected = Scenario("same", plant, demand, 600, period=30, limits=(0.1, 0.8)).run(
        "open", engine="python"
    )
    study = load(STUDY)
    assert study.defaults == ("open", "mine")
    # Fully open only within the study's limits, which the file's controller inherits.
    np.testing.assert_array_equal(
        study.run("mine", engine="python")["plant.n"], expected["plant.n"]
    )


def test_each_set_point_is_an_equilibrium_of_its_own_demand(load, tmp_path):
    table = "t (s);q11 (veh/h);q12 (veh/h);q21 (veh/h);q22 (veh/h)\n0;5400;5400;5400;5400\n"
    (tmp_path / "demand.csv").write_text(table + "300;3600;3600;3600;3600\n600;0;0;0;0\n")
    study = load(STUDY.replace("values = [1.5, 1.6, 1.7, 1.4]", 'file = "demand.csv"'))
    plant, schedule = study.plant, study.reference
    assert schedule.states.reshape(2, 2, 2).sum(axis=2) == pytest.approx(
        np.array([[3000, 3000], [2500, 2800]])
    )
    for n, u, q in zip(schedule.states, schedule.gates, [1.5, 1.0], strict=True):
        rates = plant.drift(n, np.full(4, q)) + plant.input_matrix(n) @ u
        np.testing.assert_allclose(rates, 0, atol=1e-8)


def test_three_regions_in_a_row(load):
    region = '[[regions]]\nmfd = { type = "CubicMFD" }\n'
    study = load(
        f"version = 1\nstudy.t_end = 120\nnetwork.borders = [[1, 2], [2, 3]]\n{region * 3}"
        f"[demand]\ntimes = [0, 60]\nvalues = [{[0.1] * 9}, {[0.2] * 9}]"
    )
    result = study.run("open", engine="python")
    assert result["controller.u"].shape == (3, 4)
    entered = result["plant.n"][-1].sum() + result["plant.completed"][-1]
    assert entered == pytest.approx(9 * 60 * (0.1 + 0.2))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"mine"]', '"greedi"]', r"line 6.*Did you mean 'greedy'"),
        ("period = 30", "period = 25", r"line 2.*multiple of dt"),
        ("[1750, 750]", "[1750]", r"line 12, regions\[1\].x0: give 2 numbers"),
        ("peak =", "peek =", r"line 11.*Did you mean 'peak'"),
        ('"CubicMFD"', '"Clock"', r"line 8.*not an MFD"),
        ("1.7, 1.4]", "-1.7, 1.4]", r"line 14.*q11, q12, q21, q22"),
        ("time = 300", "time = 0", r"line 15.*rise"),
        ("[2500, 2800]", "[50, 50]", r"line 15.*from t = 300 s"),
        ('"FixedGates"\nopening = 1.0', '"Clock"', r"line 21.*no output 'u'"),
    ],
)
def test_a_fault_gives_its_line_and_remedy(load, old, new, message):
    with pytest.raises(LoopwrightError, match=message):
        load(STUDY.replace(old, new))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=100)
@given(
    st.sampled_from([match.span(1) for match in re.finditer(r"= (.*)", STUDY)]),
    st.sampled_from(["0", "-1", "nan", "inf", "1e300", '""', "true", "[]", "[0, 0]", "[[]]", "{}"]),
)
def test_a_wrong_value_gives_only_our_errors(load, span, value):
    with contextlib.suppress(LoopwrightError):
        assert isinstance(load(STUDY[: span[0]] + value + STUDY[span[1] :]), Scenario)


@pytest.mark.slow
def test_a_study_states_properties_of_its_own(tmp_path, capsys):
    path = tmp_path / "study.toml"
    stated = STUDY + '[properties]\nlight = "always(plant.total < 3500)"\n'
    verify = ["verify", str(path), "--controller", "open", "--cases", "20", "--json"]
    path.write_text(stated)
    assert main(verify) == 0
    capsys.readouterr()
    path.write_text(stated + '[ranges]\n"plant.mfds.1.scale" = [0.2, 1]\n')
    assert main(verify) == 1
    rows = json.loads(capsys.readouterr().out)
    assert [name for name, row in rows.items() if not row["holds"]] == ["open: light"]
    assert main(["run", str(path), "--set", "properties.light='always(plant.total < 9)'"]) == 0
    assert "open: light" in capsys.readouterr().err


def test_a_standard_property_cannot_be_replaced(load):
    with pytest.raises(LoopwrightError, match="is a standard property"):
        load(STUDY + '[properties]\n"gate limits" = "always(t >= 0)"\n')


def test_set_is_the_same_as_editing_the_file(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(Scenario.run.__kwdefaults__, "engine", "python")

    def run(text, *changes):
        (tmp_path / "s.toml").write_text(text)
        options = ["--json", "--set", "controllers=['feedforward', 'mine']", *changes]
        assert main(["run", str(tmp_path / "s.toml"), *options]) == 0
        return json.loads(capsys.readouterr().out)

    edited = run(STUDY.replace("[1.5,", "[1.1,").replace("opening = 1.0", "opening = 0.4"))
    changes = ["--set", "demand.values.0=1.1", "--set", "controllers.mine.opening=0.4"]
    assert run(STUDY, *changes) == edited != run(STUDY)


def test_controllers_take_the_studys_network_period_and_limits(load):
    regions = '[[regions]]\nmfd = { type = "CubicMFD" }\nx0 = [900, 900, 900]\n' * 3
    pi = '{ type = "PIGating", set_point = [1000, 2000, 3000] }'
    study = load(
        f"""version = 1
        study = {{ t_end = 600, period = 120, limits = [0.2, 0.7] }}
        demand.values = {[0.5] * 9}
        network = {{ borders = [[1, 2], [2, 3]], capacity = 2 }}
        controllers.alone = {pi}
        {regions}
        [controllers.inside]
        type = "Diagram"
        inputs.n = ["pi.n"]
        outputs.u = "pi.u"
        blocks.pi = {pi}"""
    )
    alone, inside = (study.run(name, engine="python")["plant.u"] for name in ("alone", "inside"))
    np.testing.assert_array_equal(alone, inside)
    assert (alone.shape, alone.min(), alone.max()) == ((6, 4), 0.2, 0.7)


def test_a_disturbance_takes_the_number_of_regions(load):
    regions = '[[regions]]\nmfd = { type = "CubicMFD" }\n' * 3
    rest = f'[demand]\nvalues = {[0.1] * 9}\n[disturbance]\ntype = "Hysteresis"\n'
    study = load(f"version = 1\n[study]\nt_end = 60\n{regions}{rest}")
    assert study.run("open", engine="python")["disturbance.y"].shape == (2, 3)


def test_a_controller_cannot_be_named_like_a_path(load):
    with pytest.raises(LoopwrightError, match="also names its CSV file"):
        load(STUDY.replace("controllers.mine", 'controllers."../mine"'))


def test_a_noisy_loop_saves_as_a_model_file_with_the_same_results(load, tmp_path):
    study = dataclasses.replace(load(STUDY), noise=0.2)
    save_model(ModelFile(study.diagram("pi"), 600, 10, seed=4, every=3), tmp_path / "loop.toml")
    again = load_model(tmp_path / "loop.toml").run(engine="python")
    np.testing.assert_array_equal(
        again["plant.n"], study.run("pi", seed=4, engine="python")["plant.n"]
    )


def test_a_fitted_mfd_of_version_1_loads(load):
    named = f'{{ file = "{(FIXTURES / "mfd-1.toml").as_posix()}" }}'
    mfd = load(STUDY.replace('{ type = "CubicMFD" }', named)).plant.mfds[0]
    assert (mfd.critical, mfd.capacity) == pytest.approx((3392, 6.3), rel=0.01)
