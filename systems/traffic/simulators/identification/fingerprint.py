"""A digest of all that decides a run, so that a stored run is reused only for the same one."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from loopwright.compose import Diagram
from loopwright.systems.traffic.simulators.plants import SimulatorPlant, SumoPlant
from loopwright.systems.traffic.simulators.sumo.files import INPUTS, input_files

MAX_DEPTH = 24


def fingerprint(*values: Any) -> str:
    digest = hashlib.sha256(version("loopwright").encode())
    for part in _parts(values, 0):
        digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return digest.hexdigest()[:16]


def _parts(value: Any, depth: int) -> Iterator[Any]:
    if value is None or isinstance(value, str | int | float | bytes | np.generic):
        yield value
    elif isinstance(value, np.ndarray):
        yield from (value.shape, value.tobytes())
    elif isinstance(value, Path):
        yield value.read_bytes() if value.is_file() else str(value)
    elif depth < MAX_DEPTH:
        yield type(value).__name__
        for inner in _contents(value):
            yield from _parts(inner, depth + 1)


def _contents(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        yield from value
    elif isinstance(value, Mapping):
        yield from value.items()
    elif isinstance(value, Diagram):
        yield from (value.blocks, value.wires, value.inputs, value.outputs)
    elif isinstance(value, SumoPlant):
        options = value._options()
        yield from (value.period, value.balance, value.roads.region, input_files(options))
        yield {name: text for name, text in options.items() if name not in INPUTS}
    elif inspect.ismethod(value):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif inspect.isfunction(value):
        yield from (value.__qualname__, value.__code__.co_code, value.__defaults__, _source(value))
        yield [cell.cell_contents for cell in value.__closure__ or ()]
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield _source(type(value))
        yield from (getattr(value, f.name) for f in dataclasses.fields(value) if f.init)
        if isinstance(value, SimulatorPlant):
            yield value.roads.region
    else:
        yield getattr(value, "__dict__", None) or repr(value)


def _source(definition: Any) -> Path | None:
    """The file that defines a user's own function or class."""
    if definition.__module__.startswith("loopwright."):
        return None
    try:
        return Path(inspect.getfile(definition))
    except (TypeError, OSError):
        return None
