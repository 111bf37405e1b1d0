"""A control problem that the user states in formulas."""
