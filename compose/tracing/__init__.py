"""Turning NumPy code into an expression graph, to compile, differentiate or optimise."""
