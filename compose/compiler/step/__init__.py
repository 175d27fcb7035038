"""The time loop as IR: the solver's stages, events, Newton's method and the error watch."""
