"""What the diagram behind a result says about its signals, beyond their values."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from loopwright.compose.core.block import Block
from loopwright.compose.core.parameters import is_ours, unwrapped
from loopwright.compose.core.protocol import definer, has_jumps, names_in_code

if TYPE_CHECKING:
    from loopwright.compose.model.flat import Model

# Only this many of the first jumps are kept, as they serve to find the time of a step.
MAX_JUMPS = 100


@dataclass(frozen=True)
class Timing:
    """When signals change.

    Those in `held` keep their value from row to row, and those in `direct` jump with a source.
    `jumps` has the first times at which a source jumps, or is `None` if members differ in them.
    """

    held: Collection[str] = ()
    direct: Collection[str] = ()
    jumps: tuple[float, ...] | None = ()


@dataclass(frozen=True, eq=False)
class Origin:
    """A run's model and blocks, and the parameters that vary in its batch. It is read on demand."""

    model: Model
    blocks: Mapping[str, Block]
    varied: Collection[str] = ()

    def timing(self, t_end: float) -> Timing:
        model = self.model
        times = {path: _first_jumps(block, t_end) for path, block in self.blocks.items()}
        sources = {path for path in times if times[path]}
        held = {
            f"{path}.{name}"
            for path, node in model.nodes.items()
            for name in (*node.sampled, *node.randoms, *node.inputs, "dt", "t_mid")
            if f"{path}.{name}" not in model.drivers
        }
        direct = set[str]()
        pending, readers = [], defaultdict(list)
        for path, node in model.nodes.items():
            for call in node.output_calls:
                reads = [model.drivers.get(n, n) for n in (f"{path}.{r}" for r in call.reads)]
                pending.append((node, reads, [f"{path}.{name}" for name in call.gives]))
                for name in reads:
                    readers[name].append(pending[-1])
        while pending:
            node, reads, gives = pending.pop()
            known = len(held) + len(direct)
            if node.period is not None or held.issuperset(reads):
                held.update(gives)
            if node.path in sources or not direct.isdisjoint(reads):
                direct.update(gives)
            if len(held) + len(direct) > known:
                pending += [reader for name in gives for reader in readers[name]]
        for names in (held, direct):
            for others in (model.drivers, model.aliases | model.input_aliases):
                names |= {name for name, end in others.items() if end in names}
        jumps = tuple(sorted({time for own in times.values() for time in own})[:MAX_JUMPS])
        moving = {
            f"{path}.{name}" for path in sources for name in _timing_fields(self.blocks[path])
        }
        moved = not moving.isdisjoint(self.varied)
        return Timing(frozenset(held), frozenset(direct), None if moved else jumps)


def _timing_fields(block: Block) -> set[str]:
    """The fields that may move a source's step."""
    kind = type(unwrapped(block))
    named = names_in_code(kind, ["jumps"])
    # Of the library's sources it is known that a width or a duration only moves a later jump.
    return named & {"time", "start", "times"} if is_ours(definer(kind, "jumps")) else named


def _first_jumps(block: Block, t_end: float) -> list[float]:
    times = block.jumps(t_end) if has_jumps(block) else ()
    times = np.unique(times if isinstance(times, np.ndarray) else list(times))
    return [time for time in times[:MAX_JUMPS].astype(float).tolist() if math.isfinite(time)]
