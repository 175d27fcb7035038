"""A diagram made ready to run: flat, typed and scheduled."""
