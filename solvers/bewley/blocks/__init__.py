"""Agents: what each solves at given inputs, and beside it, what is reported of it."""
