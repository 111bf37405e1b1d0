"""Grids that the solver chooses, and the errors that Richardson extrapolation over them shows."""
