import pytest

from loopwright.compose.simulation.accuracy import REMEDIES


@pytest.fixture
def no_remedies():
    """A warning then offers no dt, which takes many runs to find."""
    token = REMEDIES.set(False)
    yield
    REMEDIES.reset(token)
