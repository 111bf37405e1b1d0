"""Grids that the solver chooses, and the errors that ladders of them show."""
