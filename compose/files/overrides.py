"""Changing values by their dotted paths, as `--set path=value` does."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from loopwright.compose.errors import DiagramError, suggest
from loopwright.compose.files.document import Entry
from loopwright.compose.files.model_file import RUN_SETTINGS, ModelFile
from loopwright.compose.files.reading import check_settings


def with_overrides(model: ModelFile, changes: Mapping[str, Any]) -> ModelFile:
    """A model with other run settings ("t_end", "run.t_end") or fields of blocks ("k.gain").

    A field that is set no longer varies over its range.
    """
    settings: dict[str, Any] = {}
    params = {}
    for path, value in changes.items():
        name = path if "run" in model.diagram.blocks else path.removeprefix("run.")
        if name in RUN_SETTINGS:
            settings[name] = [value] if name == "record" and isinstance(value, str) else value
        elif "." in name or name in model.diagram.blocks:
            params[name] = value
        else:
            known = [*RUN_SETTINGS, "solve_loops", *model.diagram.parameters()]
            raise DiagramError(f"there is no setting {name!r}. {suggest(name, known)}")
    diagram = model.diagram.with_params(params) if params else model.diagram
    ranges = {name: ends for name, ends in model.ranges.items() if name not in params}
    changed = dataclasses.replace(model, diagram=diagram, ranges=ranges, **settings)
    check_settings(changed)
    return changed


def edited(entry: Entry, keys: Sequence[str], value: Any) -> Entry:
    """The entry with another value at these keys. A list's keys count its items from 0."""
    if not keys:
        return dataclasses.replace(entry, value=value)
    key, *rest = keys
    if isinstance(entry.expect(dict, list), dict):
        inner = edited(entry.get(key, {}), rest, value).value
        return dataclasses.replace(entry, value=entry.value | {key: inner})
    items = [*entry.value]
    if key not in map(str, range(len(items))):
        entry.fail(f"there is no item {key!r}. Count its {len(items)} from 0.")
    items[int(key)] = edited(entry.elements()[int(key)], rest, value).value
    return dataclasses.replace(entry, value=items)
