import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.blocks import Constant, Convert, Function, Gain, Max, Min, Product, Sum
from loopwright.compose import DiagramError

KNOWN = [
    (Sum("-+-"), {"u1": 1, "u2": [5, 7], "u3": 2}, [2, 4]),
    (Sum("-"), {"u": 3}, -3),
    (Gain(2), {"u": [1, 2]}, [2, 4]),
    (Gain([2, 3]), {"u": [1, 2]}, [2, 6]),
    (Gain([[1, 2], [3, 4], [5, 6]]), {"u": [1, -1]}, [-1, -1, -1]),
    (Gain([[1], [2]]), {"u": 3}, [3, 6]),
    (Product("/**"), {"u1": 4, "u2": [2, 6], "u3": 3}, [1.5, 4.5]),
    (Min(), {"u1": [1, 5], "u2": 3}, [1, 3]),
    (Max(3), {"u1": [1, 5], "u2": 3, "u3": 0}, [3, 5]),
    (Min(1), {"u": [4, 2, 9]}, 2),
    (Max(1), {"u": [4, 9, 2]}, 9),
    (Function(np.hypot), {"u1": 3, "u2": 4}, 5),
    (Function(np.sum), {"u": [3, 4]}, 7),
    (Function(lambda a, b, scale=2: scale * (a - b)), {"u1": 3, "u2": 4}, -2),
    (Function(lambda *u: sum(u), inputs=2), {"u1": 3, "u2": 4}, 7),
    (Convert("km/h", "m/s"), {"u": 72}, 20),
    (Convert("veh/h", "veh/s"), {"u": [3600, 1800]}, [1, 0.5]),
    (Convert("degC", "degF"), {"u": [100, -40]}, [212, -40]),
    (Convert("Hz", "rad/s"), {"u": 1}, 2 * np.pi),
    (Convert("rpm", "kHz"), {"u": 6000}, 0.1),
    (Convert("Hz", "1/min"), {"u": 1}, 60),
    (Convert("m³ s⁻¹", "L/s"), {"u": 1}, 1000),
]


def test_known_values(drive_all):
    found = drive_all([case[:2] for case in KNOWN], 0.1)
    for y, (block, _, expected) in zip(found, KNOWN, strict=True):
        assert_allclose(y[-1], np.array(expected, float), strict=True, err_msg=repr(block))


def test_a_function_that_cannot_be_traced_still_runs(drive):
    result = drive(Function(math.erf), u=lambda t: t, traced=False)
    assert result["b.y"][-1] == pytest.approx(0.8427007929)


@pytest.mark.parametrize(("gain", "labels"), [(2, ("a", "b")), (np.ones((2, 2)), None)])
def test_only_a_gain_on_each_element_keeps_the_labels(rig, gain, labels):
    kind = rig(Gain(gain), u=Constant([1, 2], unit="m", labels=["a", "b"])).signals()["b.y"]
    assert (kind.unit, kind.labels) == (None, labels)


def test_a_sum_takes_the_type_of_the_input_that_states_one(rig):
    kind = rig(Sum("+-"), u1=1, u2=Constant([1, 2], unit="m", labels=["a", "b"])).signals()["b.y"]
    assert (kind.unit, kind.labels) == ("m", ("a", "b"))


@pytest.mark.parametrize("first", [Constant(1), Constant(1, unit="m")])
def test_a_sum_refuses_mixed_units(rig, first):
    diagram = rig(Sum("+++"), u1=first, u2=Constant(1, unit="m"), u3=Constant(1, unit="km"))
    with pytest.raises(DiagramError, match=r'Convert\("km", "m"\)'):
        diagram.validate()


def test_convert_checks_its_input_and_keeps_the_labels(rig):
    convert = Convert("km", "m")
    kind = rig(convert, u=Constant([1, 2], unit="km", labels=["a", "b"])).signals()["b.y"]
    assert (kind.unit, kind.labels) == ("m", ("a", "b"))
    with pytest.raises(DiagramError, match="units differ"):
        rig(convert, u=Constant(1, unit="m")).validate()


@pytest.mark.parametrize(
    ("first", "second"), [("Hz", "rad/s"), ("m**9**9**9", "m"), ("h⁹⁹⁹⁹⁹⁹⁹⁹⁹⁹", "s⁹⁹⁹⁹⁹⁹⁹⁹⁹⁹")]
)
def test_units_that_only_look_alike_or_cannot_be_worked_out_are_refused(rig, first, second):
    diagram = rig(Sum("++"), u1=Constant(1, unit=first), u2=Constant(1, unit=second))
    with pytest.raises(DiagramError, match="units differ"):
        diagram.validate()
