"""The parameters, starts and inputs over which a specification is claimed."""
