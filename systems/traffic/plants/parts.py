"""What a scenario asks of its plant, whether that is one block or a diagram of them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

from loopwright.compose import Block, Diagram, Resource
from loopwright.compose.model.matching import outputs_of
from loopwright.systems.traffic.plants.accumulation import MFDPlant
from loopwright.systems.traffic.plants.mfd import MFD
from loopwright.systems.traffic.plants.network import Network

Plant: TypeAlias = Block | Diagram


def blocks_of(plant: Plant) -> dict[str, Block]:
    """Each block by its path inside the plant, which is "" if the plant is that block."""
    if isinstance(plant, Block):
        return {"": plant}
    return {path: b for path, b in plant.flattened().blocks.items() if isinstance(b, Block)}


def city_of(plant: Plant) -> tuple[str, Block] | None:
    """The path and the block that holds the regions: the one behind `n`, or the only one there."""
    if isinstance(plant, Block):
        return "", plant
    cities = {
        path: block
        for path, block in blocks_of(plant).items()
        if isinstance(getattr(block, "network", None), Network) and "n" in outputs_of(block)
    }
    behind_n = plant.flattened().outputs.get("n", "").rpartition(".")[0]
    if behind_n in cities:
        return behind_n, cities[behind_n]
    return next(iter(cities.items())) if len(cities) == 1 else None


def network_of(plant: Plant) -> Network | None:
    city = city_of(plant)
    network = getattr(city[1], "network", None) if city else None
    return network if isinstance(network, Network) else None


def mfds_of(plant: Plant) -> tuple[MFD, ...]:
    """Each region's MFD, or none if the plant states none."""
    city = city_of(plant)
    mfds = getattr(city[1], "mfds", ()) if city else ()
    listed = isinstance(mfds, tuple | list) and all(isinstance(mfd, MFD) for mfd in mfds)
    return tuple(mfds) if listed else ()


def start_parameter(plant: Plant) -> str:
    """The name, inside the plant, of its accumulations at the start."""
    city = city_of(plant)
    return f"{city[0]}.x0" if city and city[0] else "x0"


def as_mfd_plant(plant: Plant) -> MFDPlant | None:
    """The `MFDPlant` whose equations are the plant's: itself, or one whose ports a diagram exposes.

    A diagram that puts anything before the inputs, or after the counts, has other equations.
    """
    city = city_of(plant)
    if city is None or not isinstance(block := city[1], MFDPlant):
        return None
    if isinstance(plant, Block):
        return block
    path, flat = city[0], plant.flattened()
    exposed = all(f"{path}.{port}" in flat.inputs.get(port, ()) for port in ("u", "q")) and all(
        flat.outputs.get(port) == f"{path}.{port}" for port in ("n", "total", "queue", "completed")
    )
    driven = any(target.rpartition(".")[0] == path for _, target in flat.wires)
    return block if exposed and not driven else None


def is_simulator(plant: Plant) -> bool:
    """Whether some block declares a `Resource`: a program that runs beside the equations."""
    declared = (item for block in blocks_of(plant).values() for item in block.declare().values())
    return any(isinstance(item, Resource) for item in declared)


def at_period(plant: Plant, period: float) -> Plant:
    """The plant, with each simulator in it counting its vehicles once in this period."""
    simulators: dict[str, Any] = {
        path: block
        for path, block in blocks_of(plant).items()
        if callable(getattr(block, "at_period", None))
    }
    return with_blocks(plant, {path: block.at_period(period) for path, block in simulators.items()})


def with_blocks(plant: Plant, blocks: Mapping[str, Block]) -> Plant:
    """The plant with other blocks, of the same ports, at these paths.

    `Diagram.replace` would validate it alone, where its inputs may have no shape yet.
    """
    if isinstance(plant, Block) or not blocks:
        return blocks.get("", plant)
    copy = Diagram(plant.solve_loops)
    for name, member in plant.blocks.items():
        inside = {
            p[len(name) + 1 :]: b for p, b in blocks.items() if f"{p}.".startswith(f"{name}.")
        }
        copy.add(name, with_blocks(member, inside))
    for source, target in plant.wires:
        copy.connect(source, target)
    for name, targets in plant.inputs.items():
        copy.expose_input(name, *targets)
    for name, source in plant.outputs.items():
        copy.expose_output(name, source)
    return copy
