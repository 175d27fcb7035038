"""SUMO: its files, options, signals and regions, and running it."""
