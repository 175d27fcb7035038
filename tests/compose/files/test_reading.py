import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loopwright.compose import LoopwrightError
from loopwright.compose.files import load_model
from loopwright.compose.files.registry import known_types
from loopwright.compose.files.values import init_fields


def test_version_1_gives_the_closed_form(sample, write, engine):
    model = load_model(write(sample))
    result = model.run(engine=engine)
    assert (len(result.t), result.seed, result.names) == (21, 3, ["lag.out"])
    np.testing.assert_allclose(result["lag.out"], 1 - np.exp(-2.5 * result.t), atol=1e-8)
    assert model.ranges == {"k.gain": (1.0, 3.0)}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_as_editors_save_them(sample, write, encoding, newline):
    model = load_model(write(sample.replace("\n", newline).encode(encoding)))
    assert list(model.properties) == ["café"]


def test_a_code_page_is_not_guessed(sample, write):
    with pytest.raises(LoopwrightError, match=r"line 46: this is not UTF-8"):
        load_model(write(sample.encode("cp1252")))


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ('"Gain"', '"Gian"', 26, "Did you mean 'Gain'?"),
        ('"Gain"', '"os.system"', 26, "there is no type 'os.system'"),
        ("gain = 2.5", "gian = 2.5", 27, "Did you mean 'gain'?"),
        ("gain = 2.5", "", 25, "'gain' is missing"),
        ("gain = 2.5", "gain = 2,5", 27, "decimal point"),
        ("gain = 2.5", 'gain = "2.5"', 27, "expected a number"),
        ("gain = 2.5", "gain = true", 27, "expected a number"),
        ("gain = 2.5", "gain = 2024-01-01", 27, "expected a number"),
        ("gain = 2.5", 'gain = { file = "k.npy" }', 27, "there is no file"),
        ("gain = 2.5", "wires = []", 27, "Move it above"),
        ('"+-"', '"+x"', 21, "signs takes"),
        ('"+-"', "“+-”", 23, "straight quotes"),
        ("e.y -> k.u", "e.y -> k.uu", 5, "Did you mean 'u'?"),
        ("e.y -> k.u", "e.y, k.u", 5, "a wire is written like"),
        ("limit.y -> x.u", "limit.yy -> x.u", 32, "Did you mean 'y'?"),
        ('"e.y -> k.u",', "", 25, "k.u is not connected"),
        ("t_end", "tend", 10, "Did you mean 't_end'?"),
        ("dt = 0.01", "dt = 0.3", 9, "multiple"),
        ('"rk4"', '"rk5"', 9, "Did you mean 'rk4'?"),
        ('["lag.out"]', '["lag.ouy"]', 14, "Did you mean 'lag.out'?"),
        ("[1.0, 3.0]", "[3.0, 1.0]", 49, "[low, high]"),
        ('"k.gain"', "k.gain", 49, "in quotes"),
        ("version = 1", "version = 2", 1, "reads version 1"),
    ],
)
def test_a_fault_gives_its_file_line_and_remedy(sample, write, old, new, line, message):
    with pytest.raises(LoopwrightError) as caught:
        load_model(write(sample.replace(old, new)))
    assert f"model.toml, line {line}," in str(caught.value)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * (2**21 + 1), "over 2 MiB"),
        ("a = " + "[" * 40 + "]" * 40, "32 levels"),
        ("a = " + "[" * 10**5, "32 levels"),
        ("a." * 10**5 + "a = 1", "32 levels"),
        ("a = " + "9" * 400, "64 bits"),
        ("version = 1\n" + "".join(f"blocks.b{i} = {{}}\n" for i in range(10_001)), "10000 blocks"),
        ("", "version = 1"),
    ],
    ids=lambda value: value[:12],
)
def test_limits(write, text, message):
    with pytest.raises(LoopwrightError, match=message):
        load_model(write(text))


def test_an_array_file_cannot_hold_a_pickle(sample, write, tmp_path):
    np.save(tmp_path / "k.npy", np.array([print], dtype=object))
    with pytest.raises(LoopwrightError, match=r"line 27.*objects"):
        load_model(write(sample.replace("2.5", '{ file = "k.npy" }')))


def test_columns_of_a_table_are_found_beside_the_model(write):
    write("Time;Speed\n0;1,5\n1;2,5\n", "profile.csv")
    text = """version = 1
        run = { t_end = 1, dt = 0.5 }
        [blocks.v]
        type = "Table"
        times = { file = "profile.csv", column = "Time" }
        values = { file = "profile.csv", column = "Speed" }"""
    assert load_model(write(text)).run()["v.y"].tolist() == [1.5, 1.5, 2.5]


ATOMS = ["0", "-1", "2", "0.5", "1e308", "nan", "inf", "true", '""', '"k.u"', '"m"', "07:00:00"]
VALUES = st.recursive(
    st.sampled_from([*ATOMS, '{ type = "None" }', '{ type = "Gain", gain = 1 }', "{}"]),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.builds("{{ {} = {} }}".format, st.sampled_from(["type", "file", "a"]), inner)
    ),
    max_leaves=4,
)


@settings(max_examples=200)
@given(data=st.data())
def test_a_damaged_file_gives_only_our_errors(sample, write, data):
    if data.draw(st.booleans()):
        spans = [match.span(1) for match in re.finditer(r"^\S+ = (.*[^[\n])$", sample, re.M)]
        (start, end), new = data.draw(st.sampled_from(spans)), data.draw(VALUES).encode()
    else:
        start = data.draw(st.integers(0, len(sample)))
        end, new = start + data.draw(st.integers(0, 30)), data.draw(st.binary(max_size=4))
    with contextlib.suppress(LoopwrightError):
        model = load_model(write(sample[:start].encode() + new + sample[end:].encode()))
        model.diagram.validate()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=200)
@given(data=st.data())
def test_any_value_in_any_field_gives_only_our_errors(write, data):
    name, kind = data.draw(st.sampled_from(list(known_types().items())))
    fields = data.draw(st.fixed_dictionaries({}, optional=dict.fromkeys(init_fields(kind), VALUES)))
    lines = ["version = 1", "run = { t_end = 1, dt = 1 }", "[blocks.b]", f'type = "{name}"']
    with contextlib.suppress(LoopwrightError):
        model = load_model(write("\n".join(lines + [f"{k} = {v}" for k, v in fields.items()])))
        assert type(model.diagram.blocks["b"]) is kind


def test_a_code_page_is_harmless_only_in_a_comment(sample, write):
    assert load_model(write("# für Zürich\n".encode("cp1252") + sample.encode())).t_end > 0
    with pytest.raises(LoopwrightError, match="line 2: this is not UTF-8"):
        load_model(write('version = 1\nblocks."Süd".type = "Step"'.encode("cp1252")))


def test_a_file_of_another_kind_is_named(write):
    with pytest.raises(LoopwrightError, match=r"MATLAB \.mat file, not a model"):
        load_model(write(b"MATLAB 5.0 MAT-file", "plant.mat"))
