"""What a model file holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from loopwright.compose.diagram import Diagram
from loopwright.compose.errors import by_name
from loopwright.compose.results.result import Result
from loopwright.compose.simulation.single import simulate

RUN_SETTINGS = ("t_end", "dt", "solver", "seed", "record", "every")


@dataclass(frozen=True, eq=False)
class ModelFile:
    """A diagram with the settings of `simulate`.

    `properties` maps names to specifications. `ranges` maps parameters to the `(low, high)`
    within which those must hold.
    """

    diagram: Diagram
    t_end: float
    dt: float
    _: KW_ONLY
    solver: str = "rk4"
    seed: int = 0
    record: Sequence[str] | None = None
    every: int = 1
    properties: Mapping[str, str] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        by_name("properties", self.properties, '{"safe": "always(plant.y < 1)"}')
        by_name("ranges", self.ranges, '{"k.gain": (1, 10)}')

    @property
    def settings(self) -> dict[str, Any]:
        """The run settings, as arguments for `simulate` or `simulate_batch`."""
        return {name: getattr(self, name) for name in RUN_SETTINGS}

    def run(self, **options: Any) -> Result:
        """Simulate the diagram. Each option of `simulate` that is not `None` replaces a setting."""
        given = {name: value for name, value in options.items() if value is not None}
        return simulate(self.diagram, **self.settings | given)
