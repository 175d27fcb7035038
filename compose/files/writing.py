"""Saving a model file."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import numbers
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import DataError
from loopwright.compose.files.document import MAX_BYTES, VERSION, Entry, parse_document
from loopwright.compose.files.model_file import ModelFile
from loopwright.compose.files.reading import check_settings, claims_from
from loopwright.compose.files.registry import Importable, known_types
from loopwright.compose.files.values import (
    ARROW,
    MAPPING,
    NONE,
    SUBSYSTEM,
    default_of,
    init_fields,
    is_stored_apart,
)
from loopwright.compose.support.atomic import OPEN_STREAMS, atomic_path

# A longer array goes to a .npy file, which keeps the TOML readable.
MAX_INLINE_NUMBERS = 1000
# A longer list of lists is written one item to a line.
LINE_LENGTH = 100


def save_model(
    model: ModelFile, path: str | os.PathLike[str], *, imports: Iterable[Importable] = ()
) -> None:
    """Write a model file. Policies and long arrays go to the folder `<name>.data` beside it.

    Parameters
    ----------
    model : ModelFile
        The diagram and its settings.
    path : path
        The TOML file.
    imports : iterable
        The modules or classes of your own blocks. `load_model` needs them too.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from loopwright.blocks import Constant
    >>> from loopwright.compose.files import load_model
    >>> d = Diagram()
    >>> _ = d.add("c", Constant(2.0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_model(ModelFile(d, t_end=1.0, dt=0.5), path := pathlib.Path(folder, "m.toml"))
    ...     load_model(path).diagram.parameters()
    {'c.value': 2.0}
    """
    if not isinstance(model, ModelFile):
        raise DataError("save_model takes a ModelFile: ModelFile(diagram, t_end, dt).")
    target = _behind_link(path)
    encoder = _Encoder(target, known_types(imports))
    run = {
        name: encoder.value(value, name)
        for name, value in model.settings.items()
        if value is not None
    }
    ranges = {name: encoder.value(ends, name) for name, ends in model.ranges.items()}
    document = {"run": run} | encoder.diagram(model.diagram, "")
    document |= _without_empty({"properties": dict(model.properties), "ranges": ranges})
    check_settings(model)
    claims_from(Entry(target, "", document), model.diagram)
    _write(document, encoder, target)


def save_values(values: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write registered objects by name, for another file to refer to."""
    encoder = _Encoder(target := _behind_link(path), known_types())
    _write({name: encoder.value(value, name) for name, value in values.items()}, encoder, target)


def _behind_link(path: str | os.PathLike[str]) -> Path:
    """A file's data belongs beside the file itself, and not beside a link to it."""
    linked = os.path.islink(path) and not os.fspath(path).startswith(OPEN_STREAMS)
    return Path(os.path.realpath(path) if linked else path)


def _relative(path: Path, folder: Path) -> str:
    try:
        # Going up from a linked folder leads to the parent of its target.
        real = Path(os.path.realpath(path.parent), path.name)
        plain = os.path.relpath(path, folder)
        arrives = os.path.realpath(folder / plain) == os.path.realpath(path)
        return Path(
            plain if arrives else os.path.relpath(real, os.path.realpath(folder))
        ).as_posix()
    except ValueError:  # on another drive
        return path.absolute().as_posix()


def _write(document: dict[str, Any], encoder: _Encoder, target: Path) -> None:
    text = "".join(_table_lines({"version": VERSION} | document, ()))
    if len(text.encode()) > MAX_BYTES:
        raise DataError(f"{target} would be over {MAX_BYTES >> 20} MiB. Keep it in Python.")
    try:
        parse_document(target, text)
    except DataError as error:
        raise DataError(f"nothing was saved, as it would not load: {error}") from None
    for name, content in [*encoder.attachments.items(), (target.name, text.encode())]:
        with atomic_path(target.parent / name) as scratch:
            scratch.write_bytes(content)


class _Encoder:
    """Turns blocks into plain values. Nothing is written until all of them have passed."""

    def __init__(self, target: Path, types: Mapping[str, type]) -> None:
        self._target = target
        self._names = {kind: name for name, kind in types.items()}
        self.attachments: dict[str, bytes] = {}

    def diagram(self, diagram: Diagram, prefix: str) -> dict[str, Any]:
        ports = {
            "solve_loops": diagram.solve_loops,
            "wires": [_wire(*ends) for ends in diagram.wires],
            "inputs": {name: list(targets) for name, targets in diagram.inputs.items()},
            "outputs": dict(diagram.outputs),
        }
        blocks = {name: self.value(block, prefix + name) for name, block in diagram.blocks.items()}
        return _without_empty(ports) | {"blocks": blocks}

    def value(self, value: Any, where: str) -> Any:
        if isinstance(value, np.ndarray) and value.size > MAX_INLINE_NUMBERS:
            return self._attach(where, ".npy", functools.partial(np.save, arr=value))
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if value is None:
            return NONE
        if isinstance(value, str | int):
            return value
        if isinstance(value, numbers.Real):
            return float(value)
        if isinstance(value, Path):
            return _relative(value, self._target.parent)
        if isinstance(value, list | tuple | range):
            return [self.value(item, f"{where}.{index}") for index, item in enumerate(value)]
        if isinstance(value, Diagram):
            return {"type": SUBSYSTEM} | self.diagram(value, f"{where}.")
        if isinstance(value, Mapping) and type(value) not in self._names:
            items = {key: self.value(item, f"{where}.{key}") for key, item in value.items()}
            if all(isinstance(key, str) and key not in ("type", "file") for key in items):
                return items
            pairs = [[self.value(key, where), item] for key, item in items.items()]
            return {"type": MAPPING, "items": pairs}
        return self._record(value._lw_saved() if isinstance(value, Block) else value, where)

    def _record(self, value: Any, where: str) -> dict[str, Any]:
        kind = type(value)
        if kind not in self._names:
            reason = f"a file cannot hold a {kind.__name__}. Use numbers, text or blocks"
            if dataclasses.is_dataclass(kind):
                reason = f"{kind.__name__} is not a known type. Pass imports=[{kind.__name__}]"
            elif callable(value):
                reason = "it is a function, and a model file holds no code. Write it as a Block"
            raise DataError(f"cannot save {where}: {reason}.")
        table = {"type": self._names[kind]}
        if is_stored_apart(kind):
            return table | self._attach(where, value.suffix, value.save)
        if "type" in init_fields(kind):
            raise DataError(f"cannot save {where}: `type` names the class. Rename that field.")
        for name, field in init_fields(kind).items():
            given, default = getattr(value, name), default_of(field)
            simple = isinstance(given, str | int | float) and isinstance(default, str | int | float)
            if not (given is default or (simple and given == default)):
                table[name] = self.value(given, f"{where}.{name}")
        return table

    def _attach(self, where: str, suffix: str, write: Callable[[Path], object]) -> dict[str, str]:
        """Name a file by its content, so that no other model's data is ever replaced."""
        with tempfile.TemporaryDirectory() as folder:
            write(scratch := Path(folder, f"part{suffix}"))
            content = scratch.read_bytes()
        stem, digest = re.sub(r"[^\w.-]", "_", where)[:80], hashlib.sha256(content).hexdigest()
        name = f"{self._target.stem}.data/{stem}-{digest[:16]}{suffix}"
        self.attachments[name] = content
        return {"file": name}


def _without_empty(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value}


def _wire(source: str, target: str) -> str | list[str]:
    plain = all(ARROW not in end and end == end.strip() for end in (source, target))
    return f"{source} {ARROW} {target}" if plain else [source, target]


# TOML libraries put each number of a matrix on a line of its own, which nobody can read.
def _table_lines(table: Mapping[str, Any], keys: tuple[str, ...]) -> Iterator[str]:
    sections = {
        key: value
        for key, value in table.items()
        if isinstance(value, dict)
        and (not keys or "blocks" in (keys[-1], key) or value.get("type") == SUBSYSTEM)
    }
    if keys and (not table or len(sections) < len(table)):
        yield f"\n[{'.'.join(map(_key, keys))}]\n"
    for key, value in table.items():
        if key not in sections:
            text = _inline(value)
            long = key == "wires" or len(text) > LINE_LENGTH
            if long and isinstance(value, list) and not isinstance(value[0], float | int):
                text = "[\n" + "".join(f"    {_inline(item)},\n" for item in value) + "]"
            yield f"{_key(key)} = {text}\n"
    for key, value in sections.items():
        yield from _table_lines(value, (*keys, key))


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _inline(key)


def _inline(value: Any) -> str:
    if isinstance(value, str):
        escaped = re.sub(r'["\\]', r"\\\g<0>", value)
        return '"' + re.sub(r"[\x00-\x1f\x7f]", lambda m: f"\\u{ord(m[0]):04x}", escaped) + '"'
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(k)} = {_inline(v)}' for k, v in value.items())} }}"
    return repr(value).lower()
