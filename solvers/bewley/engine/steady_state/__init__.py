"""The stationary equilibrium of a system of blocks and equations."""
