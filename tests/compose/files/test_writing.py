import os
import shutil
from typing import Any

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopwright import blocks
from loopwright.blocks import Constant, adp
from loopwright.compose import Block, DataError, Diagram, Output, setting
from loopwright.compose.files import ModelFile, load_model, save_model
from loopwright.systems.traffic import CubicMFD, MFDPlant, TrapezoidalMFD


def chain(*parts):
    d = Diagram()
    for index, block in enumerate(parts):
        d.add(f"b{index}", block)
        if index:
            d.connect(f"b{index - 1}.y", f"b{index}.u")
    return d


def assert_round_trip(diagram, folder):
    model = ModelFile(diagram, 2.0, 0.05, seed=7)
    save_model(model, folder / "first" / "model.toml")
    shutil.move(folder / "first", folder / "moved")
    loaded = load_model(folder / "moved" / "model.toml")
    before, after = model.run(engine="python"), loaded.run(engine="python")
    assert after.types.keys() == before.types.keys()
    for name in before:
        np.testing.assert_array_equal(after[name], before[name])
        assert after.types[name].unit == before.types[name].unit
        assert after.types[name].labels == before.types[name].labels


def test_saving_gives_back_the_same_text(sample, write, tmp_path):
    save_model(load_model(write(sample)), tmp_path / "again.toml")
    assert (tmp_path / "again.toml").read_text(encoding="utf-8") == sample


@pytest.mark.parametrize(
    "block",
    [
        blocks.LTI(control.tf([1, 1 / 3], [2, 3, 1]), x0=[0.1, 0.2]),
        blocks.LTI(control.ss(0.5, 1, 1, 0.1, 0.1, outputs=["speed"])),
        blocks.TransferFunction([1], [1, 0.3]),
        blocks.Gain([1 / 3, 2e-30], unit="m", labels=["a", "b"]),
        blocks.Saturation(-np.inf, 0.1),
        blocks.Delay(0.15, 0.2),
        blocks.PID(2.0, 1.0, 0.1, on_error=True, period=0.1),
        blocks.LowPass(2.0, order=3),
        blocks.MovingAverage(3, 0.1),
        blocks.RateLimit(0.5),
        blocks.Lookup(np.linspace(-3, 3, 2500), np.sin(np.linspace(-3, 3, 2500))),
    ],
    ids=lambda block: type(block).__name__,
)
def test_results_are_identical_after_a_round_trip(block, tmp_path):
    assert_round_trip(chain(blocks.Noise(1.0, 0.1), block), tmp_path)


def test_a_traffic_plant_keeps_its_mfds(tmp_path):
    d = chain(blocks.Constant([0.4, 0.6]))
    d.add("q", blocks.Constant([1.0] * 4))
    d.add("plant", MFDPlant([CubicMFD(scale=0.9), TrapezoidalMFD(5, 900, 8000)], [500] * 4))
    d.connect("b0.y", "plant.u")
    d.connect("q.y", "plant.q")
    assert_round_trip(d, tmp_path)


def test_a_policy_is_stored_beside_the_model(tmp_path):
    t, u = np.arange(400) * 0.02, np.random.default_rng(0).normal(size=(400, 1))
    x = np.ones((400, 1))
    for k in range(399):
        x[k + 1] = u[k] + (x[k] - u[k]) * np.exp(-0.02)
    bases = {"critic": adp.Polynomial(2), "actor": adp.Polynomial(1)}
    policy = adp.learn([(t, x, u)], q=lambda x: (x**2).sum(-1), R=1.0, **bases)
    d = chain(blocks.Sine())
    d.add("actor", adp.Actor(policy))
    d.connect("b0.y", "actor.e")
    assert_round_trip(d, tmp_path)
    assert '"model.data/actor.policy-' in (tmp_path / "moved" / "model.toml").read_text()


def test_a_block_that_cannot_be_saved_is_named_and_nothing_is_written(tmp_path):
    table = blocks.Table(np.arange(2000), np.arange(2000))
    d = Diagram()
    d.add("inner", chain(table, blocks.Function(lambda u: u)))
    with pytest.raises(DataError, match=r"cannot save inner\.b1\.fn: it is a function"):
        save_model(ModelFile(d, 1, 1), tmp_path / "model.toml")
    assert not list(tmp_path.iterdir())


def test_a_field_named_type_is_refused_and_not_lost(tmp_path):
    class Valve(blocks.Constant):
        type: str = "ball"

    with pytest.raises(DataError, match="cannot save b0: `type` names the class"):
        save_model(ModelFile(chain(Valve(1.0)), 1, 1), tmp_path / "model.toml", imports=[Valve])


# The default characters, without the seconds that hypothesis takes to list them by their codec.
CHARACTERS = st.characters(exclude_categories=["Cs"])


@given(
    name=st.text(CHARACTERS, min_size=1).filter(lambda name: "." not in name)
    | st.sampled_from(["blocks", "type", "wires", "a->b", " a"]),
    value=st.floats(allow_nan=False, allow_infinity=False),
)
def test_any_name_and_number_survive(tmp_path, name, value):
    d = Diagram()
    d.add(name, blocks.Constant(value))
    d.add("the reader", blocks.Gain(1.0))
    d.connect(f"{name}.y", "the reader.u")
    save_model(ModelFile(d, 1, 1), tmp_path / "model.toml")
    loaded = load_model(tmp_path / "model.toml").diagram
    assert (loaded.wires, loaded.blocks[name].value) == (d.wires, value)


def test_saving_again_leaves_a_copy_of_the_old_model_whole(tmp_path):
    def save(level):
        d = Diagram()
        d.add("c", Constant(np.full(1500, level)))
        save_model(ModelFile(d, 0, 1), tmp_path / "a.toml")

    save(1.0)
    (tmp_path / "backup.toml").write_bytes((tmp_path / "a.toml").read_bytes())
    save(2.0)
    runs = [load_model(tmp_path / name).run() for name in ("backup.toml", "a.toml")]
    assert [run["c.y"].mean() for run in runs] == [1, 2]


class Holder(Block):
    """Keeps what it is given."""

    held: Any = setting()
    y = Output()

    def output(self):
        return 1.0


def saved_and_loaded(held, path):
    save_model(ModelFile(chain(Holder(held)), 1.0, 0.5), path, imports=[Holder])
    return load_model(path, imports=[Holder]).diagram.blocks["b0"].held


@pytest.mark.parametrize(
    "mapping",
    [{}, {"mass": 1.0, "a.b": {"c": (1.0, 2.0)}}, {"type": "x", "file": None}, {1: "a", (2, 3): 4}],
)
def test_a_mapping(mapping, tmp_path):
    assert saved_and_loaded(mapping, tmp_path / "m.toml") == mapping


def test_a_diagram_in_a_field(tmp_path):
    inner = Diagram(solve_loops=True)
    inner.expose_output("y", inner.add("c", Constant(3.0)).y)
    loaded = saved_and_loaded(inner, tmp_path / "m.toml")
    assert (loaded.solve_loops, loaded.parameters()) == (True, {"c.value": 3.0})
    assert "[blocks.b0.held.blocks.c]" in (tmp_path / "m.toml").read_text()


def test_rtol_and_solve_loops(tmp_path):
    d = Diagram(solve_loops=True)
    d.add("c", Constant(1.0))
    save_model(ModelFile(d, 1.0, 0.5, rtol=1e-7), tmp_path / "m.toml")
    loaded = load_model(tmp_path / "m.toml")
    assert (loaded.settings["rtol"], loaded.diagram.solve_loops) == (1e-7, True)
    assert "rtol" not in ModelFile(d, 1.0, 0.5).settings


def test_a_path_on_another_drive_is_saved_whole(tmp_path, monkeypatch):
    def across_drives(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    monkeypatch.setattr(os.path, "relpath", across_drives)
    assert (
        saved_and_loaded(tmp_path / "a.fmu", tmp_path / "m.toml") == (tmp_path / "a.fmu").as_posix()
    )


@pytest.mark.skipif(os.name == "nt", reason="needs links")
def test_saving_through_links(tmp_path):
    (tmp_path / "deep" / "real").mkdir(parents=True)
    (tmp_path / "folder").symlink_to(tmp_path / "deep" / "real")
    assert saved_and_loaded(tmp_path / "a.fmu", tmp_path / "folder" / "m.toml") == "../../a.fmu"
    (tmp_path / "link.toml").symlink_to(tmp_path / "deep" / "model.toml")
    assert len(saved_and_loaded(np.arange(2000.0), tmp_path / "link.toml")) == 2000
    assert (tmp_path / "link.toml").is_symlink()
    load_model(tmp_path / "deep" / "model.toml", imports=[Holder])
