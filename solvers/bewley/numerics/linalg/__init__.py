"""Linear solves that use a generator's structure, and linear systems in continuous time."""
