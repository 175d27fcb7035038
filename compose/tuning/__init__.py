"""Gradients through a run, and with them tuning a loop and fitting it to a log."""
