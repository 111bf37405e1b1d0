"""Roots, fixed points and maxima."""
