"""Blocks that switch: logic, state machines, conditional subsystems and friction."""
