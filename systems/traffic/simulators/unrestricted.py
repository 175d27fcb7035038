"""Import this, with --import, to let a study file give SUMO any option, such as an output."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AnySumoOption:
    """Among the types that a study may use, this stands for the user's leave."""
