"""The episodes that learning uses, recorded from a diagram or read from a log."""
