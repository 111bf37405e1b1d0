"""Perfect-foresight paths, such as that after an MIT shock. `task.py` is the way in. Who calls whom:

task.py                 `solve_transition`, for the `TransitionProblem` of problem.py
  time_grid.py          the first order: the determinacy test, the horizon and the first steps
  calendar.py           the same where cohorts overlap, for the `CohortTransition` of cohorts.py
  levels.py             the path with three lengths of step, and a better plan of them (steps.py)
    solver.py           the path on one set of dates (timeline.py)
      block_path.py     an agent's inputs and means, by the backward and forward passes of sweep.py
      newton.py         the equations of all dates (stacked.py), with agents' Jacobians (jacobians.py)
    series.py           the series that are reported of one path
  result.py             the result, extrapolated over the steps (readout.py, by_age.py), with errors and warnings
"""
