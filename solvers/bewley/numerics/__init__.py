"""The numerical methods. They know nothing of specs or economies.

    grids/      nodes, values on them, and Richardson extrapolation
    hjb/        the HJB equation: policy iteration, the upwind schemes, complementarity, the endogenous grid method
    markov/     chains and generators, the Kolmogorov forward equation, and the simulation of single agents
    linalg/     block tridiagonal and Krylov solves, the Blanchard-Kahn solve, and the Kalman filter
    roots/      bracketing, Newton's method, Anderson acceleration, and maximum likelihood
    formulas/   users' formulas: parsed, differentiated and compiled
    processes/  the Markov chain that stands for each exogenous process
    theory/     budgets, tails and scales that are known before a solve

The files beside these compile the kernels, and give them vector instructions and threads.
"""
