"""The stationary equilibrium of a system of blocks and equations. `solve.py` is the way in."""
