"""Turning Python and NumPy code into an expression graph, to compile, differentiate or optimise."""

# Importing these registers the traced forms of functions in the tables of `numpy/symbols.py`.
from loopwright.compose.tracing.numpy import functions, indexing, matrices, ufuncs  # noqa: F401
from loopwright.compose.tracing.python import scalars  # noqa: F401
