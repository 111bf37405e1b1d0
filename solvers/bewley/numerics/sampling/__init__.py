"""Draws from a density that is known up to a factor, and that factor."""
