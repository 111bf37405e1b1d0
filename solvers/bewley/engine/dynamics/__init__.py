"""An economy away from its steady state: what its transitions and its first order share.

No path is solved here: see `transition/` and `linear/`. `ends.py` has the steady states at both ends, `shocks.py` the
shocks' paths, and `equations.py` the equations in motion. `selection.py` wraps a dynamic task, and runs it again from
another steady state if the first has no bounded path, or many.
"""
