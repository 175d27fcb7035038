"""Searching for a case that breaks a specification."""
