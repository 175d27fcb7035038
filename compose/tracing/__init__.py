"""Turning Python and NumPy code into an expression graph, to compile, differentiate or optimise."""

# These fill the symbols' tables.
from loopwright.compose.tracing import (  # noqa: F401
    functions,
    indexing,
    matrices,
    scalars,
    ufuncs,
)
