"""Policy iteration: on the data alone, on a given model, or on a fitted one."""
