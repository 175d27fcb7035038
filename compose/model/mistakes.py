"""Mistakes in the names of a block's members, which would change a run without a word."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from loopwright.compose.core.parameters import fields_of
from loopwright.compose.core.protocol import definitions
from loopwright.compose.model.node import Node

# Each flag, and the method that it bears on.
FLAGS = {"fires_at_start": "guard", "exclusive_events": "guard", "ends_run": "require"}


def collisions(node: Node) -> Iterator[str]:
    """The faults of fields, ports and helpers that the engine would take for members of `Block`."""
    block, kind = node.block, type(node.block)
    for flag, method in FLAGS.items():
        value = getattr(block, flag)
        if method in node.calls and (np.ndim(value) or value not in (None, True, False)):
            yield f"{flag!r} is a flag of `{method}`, so it takes True or False. Rename your own."
    if "require" in node.calls and not callable(block.violation):
        yield "`violation` is the method that says why `require` is false. Rename your own."
    for method in sorted(node.gives.keys() & {*fields_of(block), *node.declared}):
        for base, member in definitions(kind, method):
            bound = member.__get__(block) if isinstance(member, property) else member
            if node.gives[method] and callable(bound) and method not in node.calls:
                yield f"{method!r} hides the method `{method}` of {base.__name__}. Rename it."
            break
