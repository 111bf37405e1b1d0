"""The Hamilton-Jacobi-Bellman equation: its solvers, and the upwind scheme of each kind of `Problem`."""
