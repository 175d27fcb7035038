"""Turning NumPy code into an expression graph, to compile, differentiate or optimise."""

from loopwright.compose.tracing import functions  # noqa: F401  (it fills the symbols' table)
