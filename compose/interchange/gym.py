"""The way into Gymnasium, which imports it only when it is asked for."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from loopwright.compose.errors import import_extra

if TYPE_CHECKING:
    from loopwright.compose.diagram import Diagram
    from loopwright.compose.interchange.environment import Environment


def to_gym(diagram: Diagram, t_end: float, dt: float, **options: Any) -> Environment:
    """A Gymnasium environment whose action is the diagram's exposed inputs. Needs the extra `gym`.

    The options are those of `Environment`.
    """
    import_extra("gymnasium", "gym")
    from loopwright.compose.interchange.environment import Environment

    return Environment(diagram, t_end, dt, **options)
