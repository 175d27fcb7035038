"""Perimeter controllers, and how each is designed for a scenario."""
