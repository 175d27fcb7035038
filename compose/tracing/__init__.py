"""Turning Python and NumPy code into an expression graph, to compile, differentiate or optimise."""

# These fill the symbols' tables.
from loopwright.compose.tracing.numpy import functions, indexing, matrices, ufuncs  # noqa: F401
from loopwright.compose.tracing.python import scalars  # noqa: F401
