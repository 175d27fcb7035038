"""Results as NumPy archives: `t`, an array for each signal, and a JSON `header`. No pickles."""

from __future__ import annotations

import json
import math
import os
import zipfile
from typing import TYPE_CHECKING, Any

import numpy as np

from loopwright.compose.core.ports import SignalType
from loopwright.compose.errors import DataError
from loopwright.compose.results.origin import Timing
from loopwright.compose.support.atomic import atomic_path
from loopwright.compose.support.memory import memory_budget

if TYPE_CHECKING:
    from loopwright.compose.results.result import Result

FORMAT = "loopwright-result"
VERSION = 1


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    timing = result._timing
    header = {
        "format": FORMAT,
        "version": VERSION,
        "engine": result.engine,
        "engine_reason": result.engine_reason,
        "seed": int(result.seed),
        "events": result.events,
        "warnings": result.warnings,
        "substeps": int(result.substeps),
        "stopped": result.stopped,
        "held": [name for name in result if name in timing.held],
        "direct": [name for name in result if name in timing.direct],
        "jumps": timing.jumps,
        "signals": {name: _described(result.types[name]) for name in result},
    }
    arrays: dict[str, Any] = {_key(name): result[name] for name in result}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, header=json.dumps(header), t=result.t, **arrays)


def load_fields(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of the `Result` that an archive holds."""
    try:
        with zipfile.ZipFile(path) as packed:
            if sum(member.file_size for member in packed.infolist()) > memory_budget():
                raise DataError(f"{path} unpacks to more than this machine's memory.")
        with np.load(path, allow_pickle=False) as archive:
            return _read(archive, path)
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror or error}.") from error
    except Exception as error:  # zip, zlib, JSON and NumPy each have their own kinds
        raise DataError(
            f"{path} is damaged, or was not written by Result.save ({error}). "
            "Copy or save it again."
        ) from error


def _read(archive: Any, path: str | os.PathLike[str]) -> dict[str, Any]:
    header = json.loads(archive["header"].item())
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] != VERSION:
        raise DataError(
            f"{path} has format version {header['version']}, and this loopwright reads version "
            f"{VERSION}. Upgrade loopwright."
        )
    t = archive["t"].astype(float)
    signals, types = {}, {}
    for name, entry in header["signals"].items():
        signals[name] = values = archive[_key(name)].astype(float, copy=False)
        labels, bounds = entry["labels"], entry["bounds"]
        if values.shape[:1] != t.shape or (labels and len(labels) != math.prod(values.shape[1:])):
            raise ValueError(f"{name} does not fit its times or its labels")
        types[name] = SignalType(
            values.shape[1:],
            entry["unit"],
            labels and tuple(labels),
            bounds and tuple(np.array(edge, dtype=float)[()] for edge in bounds),
        )
    jumps = header.get("jumps", ())
    return {
        "t": t,
        "signals": signals,
        "types": types,
        "engine": header["engine"],
        "engine_reason": header["engine_reason"],
        "seed": header["seed"],
        "events": [(float(time), block) for time, block in header["events"]],
        # Optional, so that the archives of every release open in every other.
        "warnings": [str(text) for text in header.get("warnings", ())],
        "substeps": int(header.get("substeps", 1)),
        "stopped": header.get("stopped"),
        "origin": Timing(
            frozenset(header.get("held", ())),
            frozenset(header.get("direct", ())),
            None if jumps is None else tuple(map(float, jumps)),
        ),
    }


def _key(name: str) -> str:
    """The prefix keeps a signal named `t` or `header` apart from the archive's own."""
    return f"signal:{name}"


def _described(kind: SignalType) -> dict[str, Any]:
    bounds = kind.bounds and [np.asarray(edge, dtype=float).tolist() for edge in kind.bounds]
    return {"unit": kind.unit, "labels": kind.labels, "bounds": bounds}
