"""Discretisation: the Markov chain that stands for each exogenous process. It loads no numba."""
