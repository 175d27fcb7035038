from __future__ import annotations

import typing as t
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, NewType

import numpy as np
import pytest
from numpy.typing import ArrayLike, NDArray

from loopwright.compose import Block, DataError, Output
from loopwright.compose.core.parameters import parameters_of
from loopwright.compose.files import load_model

if TYPE_CHECKING:
    from collections import abc
    from collections.abc import Sequence
    from decimal import Decimal

Count = int
Gains = Mapping[str, float]
Place = Path
Tree = t.Union[int, list["Tree"]]  # noqa: UP007
Teeth = NewType("Teeth", int)


def field_of(annotation, value):
    kind = type("Holder", (Block,), {"__annotations__": {"a": annotation}, "__module__": __name__})
    return kind(value)


@pytest.mark.parametrize(
    "annotation",
    [
        int,
        "Count",
        "'Count'",
        "t.Optional[Count]",
        Teeth,
        Literal[2, 3],
        Annotated[int, "a float is no count"],
        "Tree",
        "Decimal | int",
        "int | Sequence[int]",
    ],
    ids=str,
)
def test_an_integer_is_compiled_in_however_it_is_annotated(annotation):
    assert type(field_of(annotation, 3).a) is int


@pytest.mark.parametrize(
    "annotation",
    [
        "int | float",
        np.ndarray[tuple[int, ...], np.dtype[np.float64]],
        ArrayLike,
        Annotated[float, "int"],
        "Decimal",
        "an int, in m/s",
    ],
    ids=range(6),
)
def test_anything_else_holds_a_parameter(annotation):
    assert parameters_of(field_of(annotation, 3)) == {"a": 3.0}


def test_an_array_of_integers_can_index():
    assert np.array([5.0, 6.0])[field_of(NDArray[np.int64], [1, 0]).a].tolist() == [6, 5]


@pytest.mark.parametrize("annotation", ["Gains", Gains | None, "abc.Mapping"], ids=str)
def test_a_mapping_may_have_another_name(annotation):
    assert parameters_of(field_of(annotation, {"k": 2})) == {"a.k": 2.0}


def test_a_class_in_a_function_sees_that_functions_names():
    Count, Steps = float, int  # noqa: F841

    class Local(Block):
        rate: Count
        steps: Steps
        y = Output()

    class Derived(Local):
        pass

    for kind in (Local, Derived):
        assert (type(kind(1, 2).rate), type(kind(1, 2).steps)) == (float, int)


class Logger(Block):
    rows: Count
    source: Place | None = None
    tags: abc.Sequence[Decimal] | Sequence[str] = ()


def test_a_file_is_checked_against_the_type_behind_an_alias(tmp_path):
    path = tmp_path / "m.toml"
    start = 'version = 1\nrun = { t_end = 1, dt = 1 }\n[blocks.a]\ntype = "Logger"\n'
    path.write_text(start + 'rows = 2\nsource = "m.toml"')
    assert load_model(path, imports=[Logger]).diagram.blocks["a"].source == path
    path.write_text(start + "rows = 2.5")
    with pytest.raises(DataError, match="expected a whole number"):
        load_model(path, imports=[Logger])
