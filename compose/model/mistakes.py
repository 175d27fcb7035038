"""Mistakes in the names of a block's members, which would change a run without a word."""

from __future__ import annotations

import functools
import inspect
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from loopwright.compose.core.parameters import fields_of, is_ours
from loopwright.compose.core.ports import Declaration
from loopwright.compose.core.protocol import definer, definitions, has_jumps, names_in_code
from loopwright.compose.core.subclassing import accepts
from loopwright.compose.model.node import TIMES, Node

# Each flag, and the method that it bears on.
FLAGS = {"fires_at_start": "guard", "exclusive_events": "guard", "ends_run": "require"}
# What other tools call two of the attributes, in lower case.
SYNONYMS = {
    "period": (
        "ts",
        "t_s",
        "dt",
        "sample_time",
        "sampling_time",
        "sample_period",
        "sampling_period",
    ),
    "guard_direction": ("direction",),
}
# A name this long may have two wrong letters and still be taken for a misspelling; others one.
LONG_NAME = 9
# `output_a` is no misspelling of `output_b`, so only ports with names this long are compared.
LONG_PORT = 4


def collisions(node: Node) -> Iterator[str]:
    """The faults of fields, ports and helpers that the engine would take for members of `Block`."""
    block, kind = node.block, type(node.block)
    for flag, method in FLAGS.items():
        value = getattr(block, flag)
        if method in node.calls and (np.ndim(value) or value not in (None, True, False)):
            yield f"{flag!r} is a flag of `{method}`, so it takes True or False. Rename your own."
    if "require" in node.calls and not (callable(block.violation) and accepts(block.violation)):
        yield "`violation` is the method that says why `require` is false. Rename your own."
    if has_jumps(block) and _is_a_helper_named_jumps(node):
        yield "`jumps(t_end)` gives the times at which outputs jump. Rename your helper."
    for method in sorted(node.gives.keys() & {*fields_of(block), *node.declared}):
        for base, member in definitions(kind, method):
            bound = member.__get__(block) if isinstance(member, property) else member
            if node.gives[method] and callable(bound) and method not in node.calls:
                yield f"{method!r} hides the method `{method}` of {base.__name__}. Rename it."
            break


def _is_a_helper_named_jumps(node: Node) -> bool:
    """Whether `jumps` takes a signal, and gives one number where a list of times is due."""
    jumps = node.block.jumps
    takes_signal = not node.declared.keys().isdisjoint(inspect.signature(jumps).parameters)
    return takes_signal and not np.iterable(jumps(1.0))


def misspellings(node: Node, ticks: bool) -> Iterator[str]:
    """A user's members that nothing uses, and whose names are near one that would have an effect.

    These may be meant as they are, so they are not refused. `ticks` says whether its `update` runs
    by the clock, and not at a trigger.
    """
    block = node.block
    kind: type = type(block)
    if is_ours(kind):
        return
    members, used = _members(kind)
    used = used | {v for d in node.declared.values() for v in vars(d).values() if type(v) is str}
    for name, owner in members.items():
        if name in node.declared or isinstance(vars(owner).get(name), property | Declaration):
            continue
        value = getattr(block, name, None)
        if name in used:
            meant = ["period"] if ticks and _stands_for_period(node, name, value) else []
        elif inspect.ismethod(value):
            meant = [m for m in _fitting_methods(node, name, members) if _is_near(name, m)]
        else:
            meant = [m for m in _fitting_attributes(node, value) if _is_near(name, m)]
        for right in meant[:1]:
            # One that is defined beside it, or in a subclass, is the one that was meant to count.
            if not issubclass(members.get(right, object), owner):
                yield _hint(name, right)


def _hint(name: str, right: str) -> str:
    if right == "period":
        return (
            f"`{name}` does not make it sampled, so it runs at every step. Did you mean `period`? "
            "If not, write `period = None` in the class."
        )
    return f"nothing uses `{name}`. Did you mean `{right}`? If not, name it `_{name}`."


@functools.lru_cache(maxsize=1024)
def _members(kind: type) -> tuple[dict[str, type], set[str]]:
    """The user's class that defines each public member, and the names that its code mentions."""
    owners = {
        name: base
        for base in reversed(kind.__mro__[:-1])
        if not is_ours(base)
        for name in (*inspect.get_annotations(base), *vars(base))
    }
    # These mention every field, without using it.
    written = owners.keys() - {"__init__", "__repr__"}
    used = {word for name in written for word in names_in_code(kind, [name]) - {name}}
    # A member that overrides one of the library's is used by the library.
    used |= {name for base in filter(is_ours, kind.__mro__) for name in vars(base)}
    return {name: base for name, base in owners.items() if not name.startswith("_")}, used


def _fitting_methods(node: Node, name: str, members: dict[str, type]) -> list[str]:
    """The methods that would act on this block, and could take this one's arguments."""
    if name in node.gives or any(call.method == name for call in node.output_calls):
        return []
    arguments = inspect.signature(getattr(node.block, name)).parameters.values()
    reads = {each.name for each in arguments if each.kind is each.POSITIONAL_OR_KEYWORD}
    if not reads <= {*node.declared, *TIMES, "fired"}:
        return {"t_end": ["jumps"], "inputs": ["specialize"]}.get(" ".join(reads), [])
    methods = [method for method, gives in node.gives.items() if gives]
    if not any(_is_near(other, "guard") or other == "guard" for other in (*members, *node.calls)):
        methods = [method for method in methods if method != "reset"]
    if node.outputs:
        methods += ["output", *(f"output_{p}" for p in node.outputs if len(p) >= LONG_PORT)]
    if arguments or node.problems:
        return methods
    # Few methods read nothing, and many helpers do.
    missing = [method for method in methods if definer(type(node.block), method) is object]
    return ["declare", "violation", *({"reset"} & set(missing))]


def _fitting_attributes(node: Node, value: Any) -> list[str]:
    """The attributes that would act on this block, and could have this value."""
    names = []
    if isinstance(value, bool):
        names += ["traceable", *(flag for flag, method in FLAGS.items() if method in node.calls)]
    elif _may_be_period(node, value) and (node.sampled or node.randoms or not node.states):
        names.append("period")
    if "guard" in node.calls:
        names += ["guard_direction", "event_labels"]
    return names


def _stands_for_period(node: Node, name: str, value: Any) -> bool:
    """Whether a discrete law takes its step from a field such as `Ts`, but has no period."""
    update = node.calls.get("update")
    discrete = update is not None and "dt" not in update.reads and not node.states
    named = name.lower() in SYNONYMS["period"] or (
        type(value) is float and _is_near(name, "period")
    )
    return named and discrete and node.polls is None and _may_be_period(node, value)


def _may_be_period(node: Node, value: Any) -> bool:
    positive = isinstance(value, numbers.Real) and float(value) > 0
    return positive and not hasattr(node.block, "period")


def _is_near(name: str, right: str) -> bool:
    if name.lower() in SYNONYMS.get(right, ()):
        return True
    edits = 2 if len(right) >= LONG_NAME else 1
    return name != right and name[0].lower() == right[0] and _within(name.lower(), right, edits)


def _within(first: str, second: str, edits: int) -> bool:
    """Whether the Damerau-Levenshtein distance between two words is at most `edits`."""
    while first and second and first[0] == second[0]:
        first, second = first[1:], second[1:]
    if first == second or not edits:
        return first == second
    rests = [(first[1:], second), (first, second[1:]), (first[1:], second[1:])]
    if first[:2] == second[1::-1]:
        rests.append((first[2:], second[2:]))
    return any(_within(*rest, edits - 1) for rest in rests)
