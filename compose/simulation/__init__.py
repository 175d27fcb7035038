"""Running a diagram: once, a few steps at a time, or as a batch."""
