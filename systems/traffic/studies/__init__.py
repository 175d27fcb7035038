"""Reading a study, and comparing controllers on it."""
