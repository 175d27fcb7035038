"""Proofs about a diagram's equations, in real numbers."""
