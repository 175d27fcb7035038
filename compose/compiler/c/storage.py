"""Sorting the slots of a step into inputs, outputs, parameters, constants and state."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from loopwright.compose.compiler.c.step import ExportedStep
from loopwright.compose.compiler.c.structs import Member, Place, Struct
from loopwright.compose.compiler.c.text import identifier
from loopwright.compose.core.parameters import fields_of, parameters_of
from loopwright.compose.core.ports import SignalType
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.runtime.layout import DENOMINATOR, DT, NUMERATOR

# The inner struct of the engine's own members. With its dot, it clashes with no block's name.
INTERNAL = ".internal"


class Storage:
    """`places` has each slot that the code uses, and `fixed` why a parameter cannot be changed.

    Names lose their `prefix`, and none is that of one of the `macros`. `noise` has the members of
    `inputs` that stand for random numbers.
    """

    def __init__(
        self,
        step: ExportedStep,
        config: RunConfig,
        clock: Clock,
        outputs: Mapping[str, str],
        read: set[int],
        prefix: str,
        macros: Sequence[str],
    ) -> None:
        self._model, self._layout = config.model, config.cache.layout
        self._read, self._prefix = read, prefix
        self._values = np.zeros(self._layout.size)
        config.write_defaults(self._values, clock)
        self.structs = [Struct(access) for access in ("in->", "out->", "p->", "fixed.", "s->")]
        self.inputs, self.outputs, self.parameters, self.constants, self.state = self.structs
        self.places: dict[int, Place] = {}
        self.fixed: dict[str, tuple[Member, str]] = {}
        self.noise: dict[str, Member] = {}
        self._add_inputs(clock)
        for name, slots in step.results.items():
            member = _named(name, self._model.types[outputs[name]])
            self._put(self.outputs, member, map(step.b.slot_of, slots))
        self._add_parameters(step)
        self._add_state(step)
        self.counter = self.state.add(_internal("step", (), "the steps taken"))
        self.counter.type = "int64_t"
        self.history = _internal("history", (step.history,), "the delayed signals")
        if step.history:
            self.state.add(self.history)
        for struct in self.structs:
            struct.members = [member for member in struct.members if member.size]
            struct.name_members(INTERNAL, macros)

    def use_float(self, wide: set[int]) -> None:
        """Make `float` of every member but those with one of these slots."""
        kept = {place.member for slot, place in self.places.items() if slot in wide}
        for member in (member for struct in self.structs for member in struct.members):
            if member not in kept and member is not self.counter:
                member.type = "float"

    def slots_of(self, *structs: Struct) -> set[int]:
        return {s for s, place in self.places.items() if any(place.struct is x for x in structs)}

    def local(self, name: str) -> str:
        """A name as the user knows it. The parameters of a single block have no path."""
        return name.removeprefix(self._prefix)

    def _add_inputs(self, clock: Clock) -> None:
        model = self._model
        for name, targets in model.diagram.inputs.items():
            kinds = [model.types[target] for target in targets] or [SignalType()]
            kind = next((kind for kind in kinds if kind.unit), kinds[0])
            if len({other.shape for other in kinds}) > 1:
                kind = SignalType((), kind.unit)
            start = self._values[self._layout.where(targets[0])] if targets else np.zeros(1)
            member = _named(name, kind, start[: math.prod(kind.shape)])
            if member.value.any():
                member.note = f"by default {', '.join(f'{v:g}' for v in member.value[:8])}"
            self.inputs.add(member)
            for target in targets:
                for i, slot in enumerate(self._slots(target)):
                    self.places[slot] = Place(self.inputs, member, i % member.size)
        for name in self._layout.randoms:
            path, _, local = name.rpartition(".")
            uniform = model.nodes[path].randoms[local].uniform
            member = self.noise[name] = _named(self.local(name), model.types[name])
            member.value = np.full(member.size, 0.5 if uniform else 0.0)
            member.note = (
                f"noise, {'uniform on [0, 1)' if uniform else 'standard normal'}: draw it anew "
                f"every {clock.period(path) * clock.dt:.12g} s"
            )
            self._put(self.inputs, member, self._slots(name))

    def _add_parameters(self, step: ExportedStep) -> None:
        layout = self._layout
        for slot, name in ((DT, "dt"), (NUMERATOR, "numerator"), (DENOMINATOR, "denominator")):
            if slot in self._read:
                member = Member("", (INTERNAL, name), SignalType(), [self._values[slot]])
                self._put(self.constants, member, [slot])
        names = [
            (path, name)
            for path, block in self._model.blocks.items()
            for name in parameters_of(block)
        ]
        read = {key for path, name in names if self._is_read(key := f"{path}:{name}")}
        reasons = step.roles.fixed(read)
        for path, name, key in (
            *((path, name, f"{path}:{name}") for path, name in names),
            *((path, "dt", f"{path}.dt") for path in layout.timed),
        ):
            kind, value = SignalType(layout.slots[key][1]), self._values[layout.where(key)]
            member = _named(self.local(f"{path}.{name}"), kind, value)
            field = fields_of(self._model.blocks[path]).get(name.partition(".")[0])
            if field is not None and not field.init:
                member.note = "worked out when the block was made"
            elif key in reasons:
                self.fixed[member.name] = member, reasons[key]
            if self._is_read(key):
                changes = key in read and key not in reasons
                self._put(self.parameters if changes else self.constants, member, self._slots(key))

    def _add_state(self, step: ExportedStep) -> None:
        layout, equations = self._layout, self._layout.equations
        for note, names in (
            ("continuous", equations.states),
            ("sampled", equations.sampled),
            ("held output", filter(self._is_read, layout.held)),
        ):
            for name in names:
                member = _named(self.local(name), self._model.types[name])
                member.note = note
                self._put(self.state, member, self._slots(name))
        regions = [(self.local(n), *_extent(layout.where(n))) for n in layout.slots]
        for name, first, count in (*regions, *step.module.regions):
            slots = range(first, first + count)
            if count and first not in self.places and not self._read.isdisjoint(slots):
                name = "guess" if name.endswith(":guess") else identifier(name)
                self._put(self.state, _internal(name, (count,) if count > 1 else ()), slots)

    def _slots(self, name: str) -> range:
        where = self._layout.where(name)
        return range(where.start, where.stop)

    def _is_read(self, name: str) -> bool:
        return not self._read.isdisjoint(self._slots(name))

    def _put(self, struct: Struct, member: Member, slots: Iterable[int]) -> None:
        struct.add(member)
        self.places |= {slot: Place(struct, member, i) for i, slot in enumerate(slots)}


def _named(name: str, kind: SignalType, value: object = None) -> Member:
    return Member(name, tuple(name.split(".")), kind, value)


def _internal(name: str, shape: tuple[int, ...], note: str = "") -> Member:
    return Member("", (INTERNAL, name), SignalType(shape), note=note)


def _extent(where: slice) -> tuple[int, int]:
    return where.start, where.stop - where.start
