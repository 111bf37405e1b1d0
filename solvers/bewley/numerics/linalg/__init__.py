"""Linear solves that use a generator's structure."""
