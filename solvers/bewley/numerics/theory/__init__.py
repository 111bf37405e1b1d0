"""What theory says of a model before it is solved: budgets, tails and scales. It loads no numba."""
