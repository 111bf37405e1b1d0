"""Markov chains and generators, the Kolmogorov forward equation, and the simulation of single agents."""
