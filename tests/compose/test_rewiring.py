"""The copies of a diagram that verification and tuning make."""

import numpy as np
import pytest

from loopwright import blocks as b
from loopwright.compose import Diagram, DiagramError, simulate, simulate_batch
from loopwright.compose.diagram import model_of, model_with, with_source, with_tap

ONE = b.Constant([1.0, 1.0])


@pytest.fixture
def chain():
    d = Diagram()
    d.series({"t": b.Clock(), "pair": b.Gain([1.0, 2.0]), "k": b.Gain(3.0)})
    d.connect("pair.y[1]", d.add("add", b.Sum()).u1)
    d.expose_input("bias", "add.u2")
    d.expose_output("both", "pair")
    return d


def test_a_source_takes_a_blocks_place_and_its_wires_out(chain):
    driven, path = with_source(chain, "pair", ONE)
    assert (path, driven.blocks["pair"], driven.outputs) == ("pair", ONE, {"both": "pair.y"})
    assert driven.wires == [("pair.y", "k.u"), ("pair.y[1]", "add.u1")]
    assert len(chain.wires) == 3


def test_a_source_drives_an_exposed_input_or_a_port(chain):
    driven, path = with_source(chain, "bias", ONE, called="k")
    assert (path, dict(driven.inputs), driven.wires[-1]) == ("k_", {}, ("k_.y", "add.u2"))
    for port in ("k.u", "add.u2"):
        driven = with_source(chain, port, b.Constant(1.0))[0]
        assert [start for start, end in driven.wires if end == port] == ["source.y"]
        driven.validate()


def test_a_block_with_two_wired_outputs_cannot_be_replaced_by_one_source():
    d = Diagram()
    d.series({"one": ONE, "split": b.Demux()})
    d.connect("split.y2", d.add("add", b.Sum()).u1)
    assert ("split.y", "add.u1") in with_source(d, "split", ONE)[0].wires
    d.connect("split.y1", "add.u2")
    with pytest.raises(DiagramError, match=r"split gives split\.y1 and split\.y2"):
        with_source(d, "split", ONE)


def test_a_tap_reads_what_a_run_records(chain, engine):
    chain.series("k", {"area": b.Integrator()}, {"late": b.UnitDelay(0.2)})
    signals = ["area.x", "late.x", "k.u", "add.u2", "both"]
    taps = {f"u{number}": name for number, name in enumerate(signals, 1)}
    tapped, path = with_tap(chain, "k", b.Mux(len(signals)), taps)
    run = {"t_end": 1, "dt": 0.1, "engine": engine}
    right = simulate(chain, **run, params={"bias": 5}, record=signals)
    found = simulate_batch(tapped, **run, params={"bias": [4, 5]})
    assert path == "k_" and not any("k_[" in name for name in found)
    np.testing.assert_allclose(found["k_.y"][1], np.column_stack([right[n] for n in signals]))


def test_only_a_tap_reads_a_state_and_none_reads_an_input_with_no_wire():
    d = Diagram()
    d.series({"t": b.Clock(), "area": b.ResetIntegrator()})
    d.connect("t", "area.trigger")
    with pytest.raises(DiagramError, match=r"area\.value has no wire"):
        with_tap(d, "k", b.Gain(1.0), {"u": "area.value"})
    d.connect("area.x", d.add("k", b.Gain(1.0)))
    with pytest.raises(DiagramError, match="area has no output 'x'"):
        d.validate()


def test_a_model_with_other_blocks_keeps_the_names_of_its_signals(chain):
    d = Diagram()
    d.series({"one": b.Constant(1.0), "s": chain})
    model = model_with(model_of(d), {"s.pair": b.Gain([1.0, 2.0, 3.0])})
    assert model.types[model.source("s.both")].shape == (3,)
    assert model.source("s.bias") == "one.y"
    assert d.signals()["s.both"].shape == (2,)


def test_a_subsystems_input_is_a_signal_that_is_recorded_on_request(chain):
    d = Diagram()
    d.series({"one": b.Constant(4.0, unit="m"), "s": chain})
    assert d.signals()["s.bias"].unit == "m"
    assert simulate(d, 0, 1, engine="python", record="s.bias")["s.bias"] == [4]
    assert "s.bias" not in simulate(d, 0, 1, engine="python")
