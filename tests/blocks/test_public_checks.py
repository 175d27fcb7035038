"""The checks of fields, as the author of a block uses them."""

from collections.abc import Callable

import numpy as np
import pytest

from loopwright.blocks import checks
from loopwright.compose import Block, DiagramError


class Mine(Block):
    taps: int = 3
    gain: float = 1.0
    mode: str = "fast"
    f: Callable = abs
    K: np.ndarray = (1, 2)
    Q: np.ndarray = (1, 2)
    upper: float | None = None

    lower = 0.0
    period = 0.1

    def __post_init__(self):
        checks.count(self, "taps", least=0)
        checks.positive(self, "taps", "gain")
        checks.choice(self, "mode", ["fast", "slow"])
        checks.functions(self, "f")
        checks.matrix(self, "K", 2, 1)
        checks.semidefinite(self, "Q", 2, definite=True)
        checks.limits(self)
        checks.period(self)


def test_good_fields_pass_and_matrices_get_their_shape():
    assert Mine().K.tolist() == [[1], [2]] and Mine().Q.tolist() == [[1, 0], [0, 2]]


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("taps", 2.5, "taps must be a whole number"),
        ("taps", 0, "taps must be positive"),
        ("gain", np.nan, "gain takes finite numbers"),
        ("mode", "fsat", "Did you mean 'fast'"),
        ("f", 3, "f must be a function"),
        ("K", [1, 2, 3], "K must be 2×1"),
        ("Q", [1, 0], "Q must be symmetric and positive definite"),
        ("upper", -1, "above upper"),
    ],
)
def test_a_refusal_names_the_block_and_the_field(field, value, message):
    with pytest.raises(DiagramError, match=f"Mine: .*{message}"):
        Mine(**{field: value})
