"""Pictures of a diagram."""

from loopwright.compose.drawing.dot import to_dot
from loopwright.compose.drawing.svg import to_svg

__all__ = ["to_dot", "to_svg"]
