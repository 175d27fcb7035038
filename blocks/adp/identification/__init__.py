"""Fitting a model of the plant to the episodes."""
