"""Rewriting a module of the IR, for speed or for its gradient."""
