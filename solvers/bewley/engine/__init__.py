"""The solvers. They see blocks and equations, and know no model by name."""
