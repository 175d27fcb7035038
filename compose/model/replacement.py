"""Moving the wires of a block to the ports of another that takes its place."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from loopwright.compose.core.block import Block
from loopwright.compose.core.names import port_name, split_element
from loopwright.compose.errors import DiagramError, suggest
from loopwright.compose.model.matching import inputs_of, outputs_of, ports_of

if TYPE_CHECKING:
    from loopwright.compose.diagram import Diagram

# Each way of pairing ports is tried by validating a diagram. These are the ways for five ports.
MAX_PAIRINGS = 120


def only_rewiring(
    path: str,
    old: Block | Diagram,
    new: Block | Diagram,
    ends: Iterable[str],
    given: dict[str, str | None],
    rewired: Callable[[Mapping[str, str | None]], Diagram],
) -> Diagram:
    """The one valid `rewired(ports)`, where `ports` adds to `given` a new port for each lost one.

    `ends` are the old block's ports, or their elements, that have wires.
    """
    used = {split_element(end, set(ports_of(old)).__contains__)[0] for end in ends}
    sides = []
    for of in (inputs_of, outputs_of):
        wired = [port for port in of(old) if port in used and port not in given]
        spare = [port for port in of(new) if port not in (*wired, *given.values())]
        sides.append(([port for port in wired if port not in of(new)], spare))
    ways = list(itertools.islice(_pairings(*sides), MAX_PAIRINGS + 1))
    valid, refusals = [], []
    for way in ways if len(ways) <= MAX_PAIRINGS else ():
        try:
            valid.append(rewired(given | way))
        except DiagramError as refusal:
            if len(ways) == 1:
                raise
            refusals.append(refusal)
        if len(valid) > 1:
            break
    if len(valid) == 1:
        return valid[0]
    lost = [port for unmatched, _ in sides for port in unmatched]
    example = ways[0] if ways else dict.fromkeys(lost)
    raise DiagramError(
        f"{path}: the new block has no port {' or '.join(map(repr, lost))}, and there is "
        f"{'no' if len(refusals) == len(ways) else 'more than one'} way to move those wires to "
        f"its own ({', '.join(ports_of(new)) or 'it has none'}). "
        f"Say where each goes, as in ports={example}.",
        *(() if valid or not refusals else refusals[0].problems),
    )


def checked_ports(
    path: str, old: Block | Diagram, new: Block | Diagram, ports: Mapping[str, Any]
) -> dict[str, str | None]:
    """The `ports` of `replace`, each named without its block."""
    checked = {}
    olds, news = ports_of(old), ports_of(new)
    for before, after in ports.items():
        before = before.removeprefix(f"{path}.")
        if before not in olds:
            raise DiagramError(f"ports: {path} has no port {before!r}. {suggest(before, olds)}")
        if after is not None:
            after = port_name(after).removeprefix(f"{path}.")
            if split_element(after, news.__contains__)[0] not in news:
                raise DiagramError(
                    f"ports: the new block has no port {after!r}. {suggest(after, news)}"
                )
        checked[before] = after
    return checked


def _pairings(
    inputs: tuple[Sequence[str], Sequence[str]], outputs: tuple[Sequence[str], Sequence[str]]
) -> Iterator[dict[str, str]]:
    """Each way to give every old port a new one of its own. The arguments are (old, new)."""
    if any(len(old) > len(new) for old, new in (inputs, outputs)):
        return
    for entries in itertools.permutations(inputs[1], len(inputs[0])):
        for exits in itertools.permutations(outputs[1], len(outputs[0])):
            yield dict(zip([*inputs[0], *outputs[0]], entries + exits, strict=True))


def moved(moves: Mapping[str, str | None], end: str) -> str | None:
    """The end of a wire, or of its element, after ports have moved. `None` is a dropped port."""
    port, element = split_element(end, moves.__contains__)
    new = moves.get(port, end)
    return new if new is None or element is None else f"{new}[{element}]"
