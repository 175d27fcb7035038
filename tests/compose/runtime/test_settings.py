import numpy as np
import pytest

from loopwright.compose import DiagramError, simulate
from loopwright.compose.runtime.settings import RunSettings


@pytest.mark.parametrize("every", [1, 3, 5, 10, np.int32(11)])
def test_settings_know_the_rows_of_their_run(kit, every):
    settings = RunSettings(1.0, 0.1, engine="python", every=every, substeps=2)
    for each in (settings, settings.ends_only()):
        assert len(simulate(kit.series(r=kit.Source()), **each.arguments()).t) == each.rows
    assert settings.ends_only().rows == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"solver": "rk5"}, "no solver 'rk5'. Did you mean 'rk4'"),
        ({"engine": ["auto"]}, "no engine"),
        ({"every": 0}, "every must be a whole number, 1 or more, not 0"),
        ({"substeps": 2.0}, "substeps must be a whole number"),
        ({"t_end": -1}, "t_end must be a positive"),
        ({"dt": "0.1"}, "dt must be a positive"),
        ({"t_end": 1e300, "dt": 1e-300}, "Use a larger dt"),
    ],
)
def test_a_faulty_setting_is_named(options, words):
    with pytest.raises(DiagramError, match=words):
        RunSettings(**{"t_end": 1.0, "dt": 0.1} | options)
