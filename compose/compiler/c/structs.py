"""The structs of exported code, and the member that holds each slot."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from loopwright.compose.compiler.c.text import NamePool, comment, literal, wrapped
from loopwright.compose.core.ports import SignalType

# A comment lists up to this many labels, and otherwise only the first and the last.
MAX_LABELS = 16


@dataclass(eq=False)
class Member:
    """A number or a flat array. `name` is the user's, and `path` the way to it in the struct."""

    name: str
    parts: tuple[str, ...]
    kind: SignalType
    value: Any = None
    note: str = ""
    type: str = "double"
    path: str = ""

    @property
    def size(self) -> int:
        return math.prod(self.kind.shape)

    @property
    def remarks(self) -> list[str]:
        shape, labels = self.kind.shape, self.kind.labels or ()
        found = [
            self.kind.unit,
            f"{' x '.join(map(str, shape))}, by rows" if len(shape) > 1 else "",
            ", ".join(labels) if len(labels) <= MAX_LABELS else f"{labels[0]} to {labels[-1]}",
            self.note,
        ]
        return [remark for remark in found if remark]


@dataclass
class Struct:
    """Members, in inner structs by the parts of their names. `access` leads to one, as `p->`."""

    access: str
    members: list[Member] = field(default_factory=list)

    def add(self, member: Member) -> Member:
        self.members.append(member)
        return member

    def name_members(self, first: str, macros: Sequence[str]) -> None:
        """Give each member its `path`. The part `first` keeps its name before any other."""

        def name(members: list[Member], depth: int, prefix: str) -> None:
            groups: dict[Member | str, list[Member]] = {}
            for member in members:
                is_leaf = len(member.parts) == depth + 1
                groups.setdefault(member if is_leaf else member.parts[depth], []).append(member)
            texts = {key: group[0].parts[depth] for key, group in groups.items()}
            scope = NamePool(macros)
            order = sorted(texts, key=lambda key: (key != first, not texts[key].isidentifier()))
            for key in order:
                path = prefix + scope.claim(texts[key])
                if isinstance(key, Member):
                    key.path = path
                else:
                    name(groups[key], depth + 1, f"{path}.")

        name(self.members, 0, "")

    def declaration(self) -> list[str]:
        """The lines between the braces."""

        def lines(tree: dict[str, Any], indent: str) -> Iterator[str]:
            for name, item in tree.items():
                if isinstance(item, Member):
                    size = f"[{item.size}]" if item.kind.shape else ""
                    remarks = item.remarks
                    if item.name and item.name != item.path:
                        remarks.insert(0, f'"{item.name}"')
                    note = f" {comment('; '.join(remarks))}" if remarks else ""
                    yield f"{indent}{item.type} {name}{size};{note}"
                else:
                    yield f"{indent}struct {{"
                    yield from lines(item, indent + "    ")
                    yield f"{indent}}} {name};"

        tree: dict[str, Any] = {}
        for member in self.members:
            *outer, last = member.path.split(".")
            branch = tree
            for part in outer:
                branch = branch.setdefault(part, {})
            branch[last] = member
        return list(lines(tree, "    ")) or ["    char unused; /* C has no empty struct */"]

    def initializer(self, depth: int) -> list[str]:
        lines = []
        for member in self.members:
            items = ", ".join(literal(v, member.type == "float") for v in member.value)
            value = f"{{{items}}}" if member.kind.shape else items
            lines += wrapped(f".{member.path} = {value},", depth)
        return lines or wrapped("0", depth)


@dataclass(frozen=True)
class Place:
    """An element of a member."""

    struct: Struct
    member: Member
    element: int

    @property
    def array(self) -> str:
        return self.struct.access + self.member.path

    def __str__(self) -> str:
        return f"{self.array}[{self.element}]" if self.member.kind.shape else self.array
