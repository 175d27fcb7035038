import pytest

from loopwright.systems.traffic import Scenario


@pytest.fixture
def interpreted(monkeypatch):
    """Run scenarios on the Python engine, which ends a short run before a compilation would."""
    monkeypatch.setitem(Scenario.run.__kwdefaults__, "engine", "python")
