"""The types that a model file may name. A file itself can never cause an import."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import inspect
import os
import sys
import warnings
from collections.abc import Iterable
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import TypeAlias

from loopwright.compose.errors import DataError
from loopwright.compose.support.inputs import mark_input

GROUP = "loopwright.blocks"

Importable: TypeAlias = str | os.PathLike[str] | ModuleType | type
"""A module's name, the path of a .py file, a module, or one class."""


def known_types(imports: Iterable[Importable] = ()) -> dict[str, type]:
    """Installed types by name, and those of `imports`, which take precedence."""
    types = dict(_installed())
    for source in [imports] if isinstance(imports, str) else imports:
        types |= _members(source if isinstance(source, ModuleType | type) else _import(source))
    return types


@functools.cache
def _installed() -> dict[str, type]:
    types: dict[str, type] = {}
    entries = entry_points(group=GROUP)
    for entry in sorted(entries, key=lambda e: (not e.module.startswith("loopwright."), e.name)):
        try:
            members = _members(entry.load())
        except Exception as error:
            warnings.warn(f"the blocks of {entry.value} cannot be loaded: {error}", stacklevel=2)
            continue
        for name, kind in members.items():
            # A block that loads a program, such as an FMU, needs the user's explicit import.
            if not getattr(kind, "runs_code", False):
                types[name if types.get(name, kind) is kind else f"{entry.name}.{name}"] = kind
    return types


def _members(source: ModuleType | type) -> dict[str, type]:
    """The public blocks and other frozen dataclasses."""
    if isinstance(source, type):
        found = {source.__name__: source}
    else:
        names = getattr(source, "__all__", [name for name in vars(source) if name[0] != "_"])
        found = {name: getattr(source, name) for name in names}
    return {
        name: kind
        for name, kind in found.items()
        if inspect.isclass(kind)
        and getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
    }


def _import(source: str | os.PathLike[str]) -> ModuleType:
    name = os.fspath(source)
    path = Path(name if name.endswith(".py") else f"{name}.py")
    try:
        if name.endswith(".py") or path.is_file():
            mark_input(path)
            return _run_file(path.resolve(), path.stat().st_mtime_ns)
        return importlib.import_module(name)
    except Exception as error:
        raise DataError(f"cannot import {name}: {type(error).__name__}: {error}") from error


@functools.cache
def _run_file(path: Path, modified: int) -> ModuleType:
    # A name of its own, so that a user's blocks.py or signal.py hides no other module.
    name = f"loopwright_user_{abs(hash((path, modified)))}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
