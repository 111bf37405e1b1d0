"""A small linear system in continuous time, for a kernel that is known on equal steps and ends after the last.

The kernel is projected on orthonormal sums of decaying exponentials (the basis of Takenaka and Malmquist), whose
system is stable whatever the kernel. Steps and continuous time are tied by the trapezoid rule (Tustin's bilinear
transform), which is of second order in the step.
"""

import math

import numpy as np

from bewley.numerics.arrays import Array

# Over the step: the trapezoid rule forgets this rate within one step, and would turn a faster one into a zigzag.
_FASTEST = 2.0


class DelayBasis:
    """The functions exp(`matrix` t) `start`, for kernels of that `length` on steps that are at least `step` long.

    So many `slow` ones have rates around their number over the length, which is what it takes to reach a kernel's end.
    The others resolve its start, and have rates that are at most `ratio` apart.
    """

    def __init__(self, length: float, step: float, slow: int, ratio: float) -> None:
        fastest = _FASTEST / step
        middle = min(slow / length, fastest / 4)
        fast = math.ceil(math.log(fastest / middle / 2, ratio) + 1e-9)
        # Equal rates would make a Jordan block, whose roots no solver can tell apart.
        rates = np.geomspace(middle / 2, 2 * middle, slow, endpoint=False)
        self.rates = np.append(rates, np.geomspace(2 * middle, fastest, fast + 1))
        self.start = np.sqrt(2 * self.rates)
        self.matrix = -np.tril(np.outer(self.start, self.start), -1) - np.diag(self.rates)

    def means(self, step: float, count: int) -> Array:
        """(function, step): each one's mean over so many steps. It is zero for those that are too fast for them.

        The other rows are orthonormal under a weight of `step`. So they take a series on steps to its coordinates.
        """
        identity = np.eye(len(self.rates))
        implicit = np.linalg.inv(identity - step / 2 * self.matrix)
        stepped, means = 2 * implicit - identity, [implicit @ self.start]
        for _ in range(count - 1):
            means.append(stepped @ means[-1])
        return np.asarray(np.transpose(means) * (self.rates * step < _FASTEST + 1e-9)[:, None])

    def of_flows(self, step: float, count: int) -> Array:
        """(1 + function, step): from a kernel between means over steps, its impulse at 0 and its coordinates.

        The kernel's first entry has both the impulse and half a step of the rest.
        """
        later, found = self.means(step, count - 1), np.zeros((1 + len(self.rates), count))
        found[0] = np.append(1, -step / 2 * self.start @ later)
        found[1:, 1:] = later - step / 2 * self.matrix.T @ later
        return found
