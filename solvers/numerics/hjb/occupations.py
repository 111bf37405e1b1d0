"""The choice between work and firms whose capital is limited by wealth, node by node."""

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.compiled import kernel

# Labour is net demand, so a worker's is negative. `credit` is capital beyond wealth.
FIGURES = ("earnings", "capital", "labor", "output", "premium", "credit", "is_constrained")
# Occupations whose earnings are within this share of the best count as tied, and people mix between them. The
# mix moves from one to the other across that band of prices, so factor demands are continuous and markets clear.
_TIED = 1e-6


@kernel
def choose(
    wealth: Array,
    hours: Array,
    spread: Array,
    rent: float,
    w: float,
    hiring: float,
    fixed: Array,
    limits: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """The `FIGURES`, mixed over the occupations; and each occupation's share, with work first.

    By technology: `fixed` has the fixed capital, labour and output. `limits` has, by wealth, the variable capital that
    is one's own and the most that can be raised, then their powers. `wanted` has, by ability, what is best at the rent
    and at the premium, then their powers, and the scale of output. `hiring` is the labour for a unit of output.
    """
    count, states = len(fixed), len(hours)
    found, shares = np.zeros((7, len(wealth), states)), np.empty((count + 1, len(wealth), states))
    options = np.zeros((count + 1, 7))
    for i in range(len(wealth)):
        row = min(i, len(spread) - 1)
        for j in range(states):
            best = options[0, 0] = w * hours[j]
            options[0, 2] = -hours[j]
            for k in range(count):
                at_rent, at_premium, most = wanted[k, 0, row, j], wanted[k, 1, row, j], limits[k, 1, i]
                powers = wanted[k, 2, row, j], wanted[k, 3, row, j], wanted[k, 4, row, j]
                capital = min(max(at_premium, min(limits[k, 0, i], at_rent)), most) + fixed[k, 0]
                gross = powers[2] * min(max(powers[1], min(limits[k, 2, i], powers[0])), limits[k, 3, i])
                labor, output, credit = (
                    gross * hiring + fixed[k, 1],
                    gross - fixed[k, 2],
                    max(capital - wealth[i], 0.0),
                )
                premium = spread[row, j] * credit
                earnings = output - rent * capital - w * labor - premium
                for n, x in enumerate(
                    (earnings, capital, labor, output, premium, credit, 1.0 * (at_premium > most))
                ):
                    options[k + 1, n] = x
                best = max(best, earnings)
            total = 0.0
            for k in range(count + 1):
                shares[k, i, j] = max(options[k, 0] - (1 - _TIED) * best, 0.0)
                total += shares[k, i, j]
            for k in range(count + 1):
                shares[k, i, j] /= total
                for n in range(1, 7 if shares[k, i, j] > 0 else 0):
                    found[n, i, j] += shares[k, i, j] * options[k, n]
            found[0, i, j] = best
    return found, shares
