"""The step as C99 source."""
