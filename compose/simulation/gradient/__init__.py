"""The gradient of a run by its parameters, in reverse mode."""
