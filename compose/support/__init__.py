"""Atomic writes, units and memory, which every layer may use."""
