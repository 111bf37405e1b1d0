"""Grids, chains, upwinding, linear solves and root finding. Knows nothing of specs or economies."""
