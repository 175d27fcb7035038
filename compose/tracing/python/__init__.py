"""Python's own side of tracing: globals, objects, built-ins and calls."""
