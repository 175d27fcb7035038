"""UXsim: building a world from tables, and running it."""
