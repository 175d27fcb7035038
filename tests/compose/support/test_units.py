import math
import re

import pytest

from loopwright.blocks import Constant, Convert, HighPass, LowPass, Sum, UnitDelay
from loopwright.compose import Block, Diagram, DiagramError, Input, Output, simulate
from loopwright.compose.support.units import conversion, unit_mismatch

TAU = math.tau


@pytest.mark.parametrize(
    ("source", "target", "scale"),
    [
        ("Hz/V", "rad/s/V", TAU),
        ("kHz/s", "rad/s^2", 1000 * TAU),
        ("V/Hz", "V*s/rad", 1 / TAU),
        ("Hz^2", "(rad/s)^2", TAU**2),
        ("rpm/s", "Hz/s", 1 / 60),
        ("rad*Hz", "rad/s", 1),
        ("deg/s/Hz^0.5", "deg/h^0.5", 60),
        ("rpm", "1/min", 1),
        ("1/s", "rpm", 60),
        ("rev/min", "rad/s", TAU / 60),
        ("rpm/V", "1/min/V", 1),
        ("rad/s", "1/s", 1),
        ("N*m*rpm", "W", TAU / 60),
        ("V/rpm", "V*s/rad", 60 / TAU),
        ("mm/rev", "m/rad", 1e-3 / TAU),
        ("m3/s", "L/s", 1000),
        ("m.s-2", "m/s^2", 1),
        ("kg.m2", "g*cm^2", 1e7),
        ("W/(m2.K4)", "W/m^2/K^4", 1),
        ("J/(kg.K)", "kJ/kg/degC", 1e-3),
        ("N.m.s/rad", "Nm*s/rad", 1),
        ("kg.m2.s-3.A-1", "V", 1),
        ("s-1", "1/min", 60),
        ("1", "%", 100),
        ("kOhm", "V/A", 1000),
        ("m^0.5/s", "m^0.5/min", 60),
        ("CO2/h", "CO2/min", 1 / 60),
        ("cmH2O", "Pa", 98.0665),
        ("veh.h-1", "veh/s", 1 / 3600),
        ("delta_degF", "K", 5 / 9),
        ("delta_degC", "degF", 1.8),
        ("degC/min", "K/s", 1 / 60),
    ],
)
def test_known_factors(source, target, scale):
    assert conversion(source, target) == (pytest.approx(scale), 0)


def test_a_logarithmic_unit_is_not_sent_to_convert():
    assert "Convert" not in unit_mismatch("dBm", "W")


class Port(Block):
    unit: str

    def declare(self):
        return {"u": Input(unit=self.unit), "y": Output(like="u")}

    def output(self, u):
        return u


def summed(signs, units, *after):
    """25 ± 20, and then some blocks."""
    d = Diagram()
    d.add("b0", Sum(signs))
    for i, (value, unit) in enumerate(zip((25.0, 20.0), units, strict=True), 1):
        d.add(f"c{i}", Constant(value, unit=unit))
        d.connect(f"c{i}.y", f"b0.u{i}")
    for i, block in enumerate(after, 1):
        d.add(f"b{i}", block)
        d.connect(f"b{i - 1}.y", f"b{i}.u")
    return simulate(d, 1.0, 1.0, engine="python")[f"b{len(after)}.y"][-1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("signs", "units", "after", "value"),
    [
        ("+-", ("degC", "degC"), [Convert("delta_degC", "K")], 5),
        ("+-", ("degC", "degC"), [Port("K")], 5),
        ("+-", ("degC", "degC"), [Port("degC")], 5),
        ("+-", ("K", "K"), [Convert("K", "delta_degF")], 9),
        ("+-", ("degC", "delta_degC"), [Convert("degC", "K")], 278.15),
        ("++", ("delta_degC", "degC"), [Convert("degC", "K")], 318.15),
        ("++", ("degC", None), [Convert("degC", "K")], 318.15),
    ],
)
def test_temperatures_and_differences(signs, units, after, value):
    assert summed(signs, units, *after) == pytest.approx(value)


@pytest.mark.parametrize(
    ("units", "after", "value"),
    [
        (("degC", "degC"), [Convert("degC", "K")], 5),
        (("°C", "degC"), [UnitDelay(1.0), Convert("degC", "degF")], 9),
        ((None, "degC"), [Convert("degC", "K"), Convert("K", "degF")], 9),
        (("K", "K"), [Convert("K", "degC")], -268.15),
        (("degC", None), [Convert("degC", "K")], 278.15),
    ],
)
def test_a_conversion_after_a_subtraction_says_how_it_reads_it(units, after, value):
    with pytest.warns(UserWarning, match="difference"):
        assert summed("+-", units, *after) == pytest.approx(value)


@pytest.mark.parametrize(("unit", "port", "value"), [("degC", "degF", 9), ("degF", "K", 25 / 9)])
def test_the_advised_conversion_of_a_difference_is_right(unit, port, value):
    with pytest.raises(DiagramError) as refusal:
        summed("+-", (unit, unit), Port(port))
    (advice,) = re.findall(r'Convert\("(.*?)", "(.*?)"\)', str(refusal.value))
    assert summed("+-", (unit, unit), Convert(*advice), Port(port)) == pytest.approx(value)


def test_a_temperature_is_no_difference():
    with pytest.raises(DiagramError, match="first is a temperature"):
        summed("++", ("degC", None), Port("delta_degC"))


@pytest.mark.parametrize("signs", ["+-", "-+", "--"])
@pytest.mark.parametrize("lag", [LowPass(0.1), HighPass(0.1)])
def test_units_settle_in_a_loop(signs, lag):
    d = Diagram()
    for name, block in {"r": Constant(1, unit="degC"), "e": Sum(signs), "lag": lag}.items():
        d.add(name, block)
    d.add("z", UnitDelay(1.0))
    for wire in ("r.y e.u1", "e.y lag.u", "lag.y z.u", "z.y e.u2"):
        d.connect(*wire.split())
    assert d.signals()["e.y"].unit.endswith("degC")


def test_hertz_wired_to_radians_in_a_compound_unit_warns():
    with pytest.warns(UserWarning, match=r'2π.*Convert\("Hz/V", "rad/s/V"\)'):
        summed("++", ("Hz/V", "Hz/V"), Port("rad/s/V"))
