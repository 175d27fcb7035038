import pytest

from loopwright.compose import DataError
from loopwright.compose.files import load_model, registry, save_model

MODULE = """
from typing import ClassVar
from loopwright.compose import Block, Output

class Level(Block):
    height: float = 1.0
    y = Output()
    def output(self):
        return self.height

class Gain(Level):
    pass

class Program(Level):
    runs_code: ClassVar[bool] = True
"""
MODEL = 'version = 1\nrun = { t_end = 1, dt = 1 }\nblocks.a = { type = "Level", height = 4 }'


def test_a_users_module_loads_only_when_asked_for(write, tmp_path):
    module, path = write(MODULE, "blocks.py"), write(MODEL)
    model = load_model(path, imports=[module])
    assert model.run()["a.y"][0] == 4
    with pytest.raises(DataError, match="--import"):
        load_model(path)
    with pytest.raises(DataError, match="cannot save a: Level is not a known type"):
        save_model(model, tmp_path / "again.toml")
    save_model(model, tmp_path / "again.toml", imports=[module])
    assert load_model(tmp_path / "again.toml", imports=[module]).run()["a.y"][0] == 4


def test_a_module_that_fails_is_named(write):
    with pytest.raises(DataError, match=r"cannot import .*bad\.py: ZeroDivisionError"):
        load_model(write(MODEL), imports=[write("1 / 0", "bad.py")])


def test_an_installed_package_adds_types_through_its_entry_point(write, tmp_path, monkeypatch):
    write(MODULE, "acme_blocks.py")
    (tmp_path / "acme-1.dist-info").mkdir()
    write("Name: acme\nVersion: 1\n", "acme-1.dist-info/METADATA")
    entries = "[loopwright.blocks]\nacme = acme_blocks\nbroken = acme_missing\n"
    write(entries, "acme-1.dist-info/entry_points.txt")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(registry, "_installed", registry._installed.__wrapped__)
    with pytest.warns(UserWarning, match="acme_missing"):
        types = registry.known_types()
        assert load_model(write(MODEL)).run()["a.y"][0] == 4
        assert "Program" in registry.known_types(["acme_blocks"])
    assert types["Gain"].__module__.startswith("loopwright.")
    assert types["acme.Gain"].__module__ == "acme_blocks"
    assert "Program" not in types
