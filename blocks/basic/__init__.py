"""Blocks with little or no memory: sources, arithmetic, routing and nonlinearities."""
