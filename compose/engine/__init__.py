"""Running a model: the clock, the memory of a run, the solvers and the two engines."""
