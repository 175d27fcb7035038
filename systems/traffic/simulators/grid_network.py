"""A square grid of signalised single-lane streets, with its centre as region 2."""

from __future__ import annotations

import functools
import itertools
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from loopwright.compose.errors import DiagramError, SimulationError, import_extra
from loopwright.systems.traffic.simulators.sumo.options import program

BLOCK_LENGTH = 200.0
SPEED = 50 / 3.6
CYCLE = 60
CLEARANCE = 5
JAM_DENSITY = 1 / 7.5


@dataclass(frozen=True)
class StreetGrid:
    """A square grid of signalised junctions, named A0, A1, ..., with its centre as region 2.

    Parameters
    ----------
    size : int
        The junctions along each side.
    core : int
        The junctions along each side of the centre.

    Examples
    --------
    >>> StreetGrid(4, 2).regions["B1"]
    2
    """

    size: int = 9
    core: int = 5

    def __post_init__(self) -> None:
        if not 2 <= self.core < self.size <= len(ascii_uppercase) or (self.size - self.core) % 2:
            raise DiagramError(
                "a grid needs 2 <= core < size <= 26, both odd or both even, "
                f"not size {self.size} and core {self.core}."
            )

    @property
    def regions(self) -> dict[str, int]:
        """The region of each junction."""
        centre = range((self.size - self.core) // 2, (self.size + self.core) // 2)
        return {name: 1 + (x in centre and y in centre) for (x, y), name in self._names().items()}

    def uxsim_world(self, seed: int, tmax: float = 10_800.0) -> Any:
        """The grid as a new `uxsim.World` with no demand.

        Parameters
        ----------
        seed : int
            UXsim's own seed.
        tmax : float
            The seconds for which it can run.
        """
        world = import_extra("uxsim", "uxsim").World(
            cpp=True,
            deltan=1,
            tmax=tmax,
            random_seed=seed,
            print_mode=0,
            save_mode=0,
            vehicle_logging_timestep_interval=0,
        )
        names = self._names()
        # Green east-west, all red, green north-south, all red. UXsim adds a step to each phase.
        phases = [CYCLE / 2 - CLEARANCE - 1, CLEARANCE - 1] * 2
        for (x, y), name in names.items():
            world.addNode(name, x * BLOCK_LENGTH, y * BLOCK_LENGTH, signal=phases)
        for (x, y), start in names.items():
            for dx, dy in (1, 0), (-1, 0), (0, 1), (0, -1):
                if end := names.get((x + dx, y + dy)):
                    world.addLink(
                        start + end,
                        start,
                        end,
                        BLOCK_LENGTH,
                        SPEED,
                        JAM_DENSITY,
                        signal_group=2 * abs(dy),
                    )
        return world

    def sumo_network(self) -> Path:
        """The grid as a `.net.xml`, in a folder that lasts as long as this process."""
        path = Path(_scratch().name) / f"grid-{self.size}.net.xml"
        if not path.exists():
            options = {
                "grid.number": self.size,
                "grid.length": BLOCK_LENGTH,
                "default.speed": SPEED,
                "default-junction-type": "traffic_light",
                "tls.cycle.time": CYCLE,
                "no-turnarounds": "true",
                "output-file": path,
            }
            command = [
                program("netgenerate"),
                "--grid",
                *(f"--{k}={v}" for k, v in options.items()),
            ]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode:
                raise SimulationError(f"SUMO's netgenerate failed: {done.stderr.strip()}")
        return path

    def _names(self) -> dict[tuple[int, int], str]:
        places = itertools.product(range(self.size), repeat=2)
        return {(x, y): f"{ascii_uppercase[x]}{y}" for x, y in places}


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="loopwright-")
