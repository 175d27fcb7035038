"""Specifications in signal temporal logic, and their robustness on recorded runs."""
