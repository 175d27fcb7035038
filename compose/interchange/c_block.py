"""Exported C as a block, so that it can be compared with its original in the loop."""

from __future__ import annotations

import ctypes
import functools
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from loopwright.compose.compiler.c.source import Source
from loopwright.compose.compiler.c.step import FINISHED, FIRST_REQUIRED
from loopwright.compose.compiler.c.structs import Member
from loopwright.compose.compiler.c.text import NamePool
from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import parameters_of, setting
from loopwright.compose.core.ports import (
    Declaration,
    Input,
    Output,
    Random,
    Resource,
    SampledState,
    Signal,
)
from loopwright.compose.diagram import Diagram
from loopwright.compose.interchange.toolchain import build

# In the order of the arguments of `step`.
STRUCTS = ("state", "parameters", "inputs", "outputs")
# What a block's methods may read, beside its ports.
RESERVED = ("t", "dt", "t_mid", "instance", "steps")


@dataclass(frozen=True, eq=False)
class CFiles:
    """The texts of the files, and the members of their structs by port or parameter.

    The inputs in `direct` feed through, and those in `defaulted` may be left with no wire.
    """

    name: str
    header: str
    source: str
    inputs: dict[str, Member]
    outputs: dict[str, Member]
    parameters: dict[str, Member]
    direct: tuple[str, ...]
    defaulted: frozenset[str]
    has_conditions: bool

    @property
    def members(self) -> list[tuple[str, str, Member]]:
        return [(s, key, member) for s in STRUCTS[1:] for key, member in getattr(self, s).items()]

    def library(self) -> ctypes.CDLL:
        """The compiler lays out the structs, so a table of sizes and offsets is built in."""
        name = self.name
        sizes = [f"sizeof({name}_{struct})" for struct in STRUCTS]
        sizes += [f"offsetof({name}_{struct}, {m.path})" for struct, _, m in self.members]
        table = f"const size_t {name}_layout[] = {{{', '.join(sizes)}}};"
        layout = f'#include <stddef.h>\n#include "{name}.h"\n{table}\n'
        return _library(name, self.header, self.source, layout)


@functools.lru_cache(maxsize=64)
def _library(name: str, header: str, source: str, layout: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        files = {f"{name}.h": header, f"{name}.c": source, f"{name}-layout.c": layout}
        for file, text in files.items():
            Path(folder, file).write_text(text, encoding="utf-8")
        library = ctypes.CDLL(str(build(Path(folder), list(files)[1:])))
    getattr(library, f"{name}_message").restype = ctypes.c_char_p
    return library


class Instance:
    """The structs of one run."""

    def __init__(self, code: CFiles, parameters: Mapping[str, Signal]) -> None:
        self._library, self._name, members = code.library(), code.name, code.members
        count = len(STRUCTS) + len(members)
        layout = (ctypes.c_size_t * count).in_dll(self._library, f"{code.name}_layout")
        self._memory = {s: np.zeros(n // 8 + 1) for s, n in zip(STRUCTS, layout, strict=False)}
        self._pointers = [ctypes.c_void_p(array.ctypes.data) for array in self._memory.values()]
        self.views: dict[str, dict[str, np.ndarray]] = {struct: {} for struct in STRUCTS}
        for (struct, key, member), offset in zip(members, layout[len(STRUCTS) :], strict=True):
            kind = np.float32 if member.type == "float" else np.float64
            memory = self._memory[struct]
            self.views[struct][key] = np.ndarray(member.kind.shape, kind, memory, offset)
        self._function("defaults")(self._pointers[1])
        for key, value in parameters.items():
            if not np.array_equal(np.ravel(value), code.parameters[key].value):
                self.views["parameters"][key][...] = value
        self._function("init")(*self._pointers[:2])

    def call(self, function: str, ports: Sequence[str], values: Sequence[Signal]) -> int:
        for port, value in zip(ports, values, strict=True):
            self.views["inputs"][port][...] = value
        return self._function(function)(*self._pointers)

    def check(self, status: int) -> None:
        if status not in (0, FINISHED):
            words = self._function("message")(status).decode(errors="replace")
            raise RuntimeError(f"the exported code gave the status {status}: {words}")

    def _function(self, name: str) -> Callable[..., Any]:
        return getattr(self._library, f"{self._name}_{name}")


class CBlock(Block):
    """Calls the code's `output` for its outputs, and its `step` to go on."""

    period: float
    parameters: Mapping[str, Signal]
    code: CFiles = setting(repr=False)

    ends_run: ClassVar[bool] = True

    def declare(self) -> dict[str, Declaration]:
        ports: dict[str, Declaration] = {"instance": Resource(), "steps": SampledState(0.0)}
        for port, member in self.code.inputs.items():
            kind = member.kind
            default = member.value.reshape(kind.shape) if port in self.code.defaulted else None
            ports[port] = Input(kind.shape, unit=kind.unit, labels=kind.labels, default=default)
        for port, member in self.code.outputs.items():
            kind = member.kind
            ports[port] = Output(kind.shape, unit=kind.unit, labels=kind.labels, bounds=kind.bounds)
        return ports

    def reads(self, method: str) -> tuple[str, ...]:
        own = ("instance", "steps") if method == "update" else ("instance",)
        return (*own, *(self.code.direct if method == "output" else self.code.inputs))

    @contextmanager
    def start(self, seed: int) -> Iterator[Instance]:
        given = {k.removeprefix("parameters."): v for k, v in parameters_of(self).items()}
        yield Instance(self.code, given)

    def output(self, instance: Instance, *values: Signal) -> Signal:
        status = instance.call("output", self.code.direct, values)
        # A condition may read the inputs that are not known yet.
        instance.check(0 if status >= FIRST_REQUIRED else status)
        outputs = [view.astype(float) for view in instance.views["outputs"].values()]
        return tuple(outputs) if len(outputs) > 1 else outputs[0]

    def update(self, instance: Instance, steps: Signal, *values: Signal) -> Signal:
        instance.check(instance.call("step", [*self.code.inputs], values))
        return steps + 1

    @property
    def require(self) -> Callable[..., Signal] | None:
        return self._goes_on if self.code.has_conditions else None

    def _goes_on(self, instance: Instance, *values: Signal) -> Signal:
        instance.check(status := instance.call("output", [*self.code.inputs], values))
        return status != FINISHED


class Draws(Block):
    """The random numbers of one block, under the names that key their streams."""

    period: float
    randoms: tuple[tuple[str, tuple[int, ...], bool], ...] = setting()

    def declare(self) -> dict[str, Declaration]:
        ports: dict[str, Declaration] = {}
        for name, shape, uniform in self.randoms:
            ports |= {name: Random(shape, uniform=uniform), f"{name} drawn": Output(shape)}
        return ports

    def reads(self, method: str) -> tuple[str, ...]:
        return tuple(name for name, *_ in self.randoms)

    def output(self, *values: Signal) -> Signal:
        return values if len(values) > 1 else values[0]


def block_of(made: Source, header: str, source: str) -> Block | Diagram:
    storage, model = made.storage, made.model
    members = [*storage.inputs.members, *storage.outputs.members]
    # A block's port cannot have a dot in its name.
    plain = [m.name for m in members if "." not in m.name and m.name not in RESERVED]
    scope = NamePool([*RESERVED, *plain])
    drawn = set(storage.noise.values())
    ports = {
        m: m.name if m.name in plain and m not in drawn else scope.claim(m.name) for m in members
    }
    direct = {name for names in made.feedthrough.values() for name in names}
    exposed = model.diagram.inputs
    code = CFiles(
        made.name,
        header,
        source,
        {ports[m]: m for m in storage.inputs.members},
        {ports[m]: m for m in storage.outputs.members},
        {m.name: m for m in storage.parameters.members},
        tuple(ports[m] for m in storage.inputs.members if m.name in direct or m in drawn),
        frozenset(name for name, ends in exposed.items() if _have_defaults(made, ends)),
        any("require" in node.calls for node in model.nodes.values()),
    )
    code.library()
    block = CBlock(made.dt, _nested(storage.parameters.members), code)
    if drawn or any(port != member.name for member, port in ports.items()):
        return _subsystem(made, block, ports)
    return block


def _have_defaults(made: Source, ends: Sequence[str]) -> bool:
    ports = (end.rpartition(".") for end in ends)
    return all(made.model.nodes[path].inputs[port].default is not None for path, _, port in ports)


def _nested(members: Sequence[Member]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for member in members:
        branch = tree
        for part in member.parts[:-1]:
            branch = branch.setdefault(part, {})
        value = member.value.reshape(member.kind.shape)
        branch[member.parts[-1]] = value if value.ndim else float(value)
    return tree


def _subsystem(made: Source, block: CBlock, ports: Mapping[Member, str]) -> Diagram:
    """The block with its ports' own names, and with each draw at the path of its original."""
    storage, d = made.storage, Diagram()
    by_path: dict[str, dict[str, Member]] = {}
    for name, member in storage.noise.items():
        path, _, local = name.rpartition(".")
        by_path.setdefault(path, {})[local] = member
    paths = {path: storage.local(f"{path}.")[:-1] or "noise" for path in by_path}
    code = NamePool(path.partition(".")[0] for path in paths.values()).claim("code")
    d.add(code, block)
    for path, members in by_path.items():
        node = made.model.nodes[path]
        randoms = tuple((n, m.kind.shape, node.randoms[n].uniform) for n, m in members.items())
        d.add(paths[path], Draws(node.period or made.dt, randoms))
        for local, member in members.items():
            d.connect(f"{paths[path]}.{local} drawn", f"{code}.{ports[member]}")
    for member in storage.inputs.members:
        if member not in storage.noise.values():
            d.expose_input(member.name, f"{code}.{ports[member]}")
    for member in storage.outputs.members:
        d.expose_output(member.name, f"{code}.{ports[member]}")
    return d
