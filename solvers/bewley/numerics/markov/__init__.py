"""Chains and generators: how mass moves, and where it ends."""
