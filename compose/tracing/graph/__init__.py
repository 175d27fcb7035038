"""A graph of scalar operations, with their values, derivatives and ranges."""
