"""The solvers. They see blocks and equations, and know no model by name.

`steady_state/` solves an economy at rest, on grids that `refinement/` chooses and extrapolates over. `linear/` takes it
to first order, with the fake-news algorithm and the determinacy test. `transition/` finds a nonlinear path, and
`dynamics/` has what those two share. `bewley/tasks.py` calls them.
"""
