"""Whether the data can be learned from, and whether a learned policy works."""
