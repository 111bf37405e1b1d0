"""Economies to first order: agents' Jacobians, the bounded path, and what is reported of it."""
