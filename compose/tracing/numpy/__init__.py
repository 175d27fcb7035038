"""Symbols, and what NumPy's and SciPy's functions do with them."""
