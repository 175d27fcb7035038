"""The Python engine: for debugging, and as the independent check of the compiled one."""
