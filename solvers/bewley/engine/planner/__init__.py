"""Optimal policy under commitment. An instrument is one more variable of the economy, which has no equation.

Held still, the instruments leave the economy that the linear solver and the path solver already solve. A planner sets
them instead:

linear.py             in `aggregate_shocks`, exactly in time, for the quadratic loss of loss.py
transition.py         in a `transition`: the horizon, the long run, and the rule alone
  sqp.py              the path on one set of dates, in place of Newton's method
    lagrangian.py     the loss and the constraints at each step, with their derivatives
  optimality.py       the first-order conditions, checked and mended by sweeps of the agents
  report.py           the loss, and paths that keep to the constraints
"""
