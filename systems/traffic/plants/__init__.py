"""Regions, their MFDs, and the accumulation model of a city."""
