"""A digest of all that decides a run, so that a stored run is reused only for the same one.

Python code is never digested: what it reads cannot be known. A traced method counts by its graph,
which holds the values of any globals. A block that is called in Python counts by its fields, and
only if it and all of them are this project's own or plain data.
"""

from __future__ import annotations

import dataclasses
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from numbers import Number
from pathlib import Path

import numpy as np

from loopwright.compose import Block, Diagram
from loopwright.compose.compiler.lowering import Lowering
from loopwright.compose.core.parameters import is_ours
from loopwright.compose.diagram import model_of
from loopwright.compose.model.equations import BoundLoop
from loopwright.compose.runtime.clock import Clock
from loopwright.compose.runtime.config import RunConfig
from loopwright.compose.tracing.numpy.symbols import nodes_of
from loopwright.systems.traffic.simulators.plants import SimulatorPlant, SumoPlant
from loopwright.systems.traffic.simulators.sumo.files import INPUTS, input_files


class OpaqueCode(Exception):
    """Something runs as Python that is not this project's, so a change to it would go unseen."""


def fingerprint(loop: Diagram, t_end: float, dt: float, **settings: object) -> str:
    """The digest of a loop under these arguments of `simulate`. Raises `OpaqueCode`."""
    config = RunConfig(model_of(loop), None)
    model, layout = config.model, config.cache.layout
    lowering = Lowering(layout, config.blocks)
    graph = lowering.graph
    results = [
        nodes_of(graph, value) for step in lowering.lowered.values() for value in step.results
    ]
    digest = hashlib.sha256(repr((version("loopwright"), results, graph.nodes)).encode())
    facts = (
        (t_end, dt, settings),
        graph.tables,
        # The parameters, the initial states and the inputs that have no wire.
        (layout.slots, config.cache.defaults),
        (model.drivers, model.aliases, model.types, layout.periods, layout.crossings),
        {path: (node.declared, node.block.ends_run) for path, node in model.nodes.items()},
        list(config.delays()),
        config.jump_times(Clock(t_end, dt, layout.periods, 1))[0],
    )
    digest.update(b"".join(_encoded(facts)))
    for callback in lowering.callbacks:
        step = callback.step
        for member in step.members if isinstance(step, BoundLoop) else [step]:
            try:
                digest.update(b"".join(_encoded(config.blocks[member.call.path])))
            except OpaqueCode as error:
                raise OpaqueCode(f"{member.call.path} runs {error} in Python") from None
    return digest.hexdigest()[:16]


def _encoded(value: object) -> Iterator[bytes]:
    if value is None or isinstance(value, str | bytes | Number | np.generic):
        yield f"{value!r},".encode()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    elif isinstance(value, Path) and value.is_file():
        with value.open("rb") as file:
            yield hashlib.file_digest(file, "sha256").digest()
    else:
        yield f"{type(value).__name__}(".encode()
        for inner in _contents(value):
            yield from _encoded(inner)
        yield b")"


def _contents(value: object) -> list[object]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if inspect.ismethod(value) and is_ours(type(value.__self__)):
        return [value.__self__, value.__name__]
    loads_a_program = isinstance(value, Block) and value.runs_code
    if loads_a_program or not (is_ours(type(value)) and dataclasses.is_dataclass(value)):
        raise OpaqueCode(getattr(value, "__qualname__", type(value).__name__))
    if isinstance(value, SumoPlant):
        # Its files count by their content, wherever they are.
        options = value._options()
        others = {name: text for name, text in options.items() if name not in INPUTS}
        return [value.period, value.balance, value.roads.region, input_files(options), others]
    fields = [getattr(value, field.name) for field in dataclasses.fields(value) if field.init]
    # Its `regions` may be only the name of a file.
    return [*fields, value.roads.region] if isinstance(value, SimulatorPlant) else fields
