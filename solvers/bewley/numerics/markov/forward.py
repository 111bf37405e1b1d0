"""The Kolmogorov forward equation: where mass goes, and what it can expect on the way."""

import math

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import kernel
from bewley.numerics.lanes import entry
from bewley.numerics.markov.generators import Generator
from bewley.runtime.progress import pulse


def imbalance(generator: Generator, mass: Array) -> float:
    """The net flow of mass between nodes, as a share of the most that the rates could move."""
    return float(np.abs(generator.inflow(mass)).sum()) / (generator.fastest_rate() or 1.0)


def expected_total(
    generator: Generator, flow: Array, period: float, steps: int, last: Array | float = 0.0
) -> Array:
    """From each node, the expected integral of `flow` over `period`, plus `last` at its end (Feynman-Kac).

    Alexander's two-stage implicit Runge-Kutta method is second order and L-stable, with one factorisation.
    """
    stage = 1 - math.sqrt(0.5)
    shift = steps / (stage * period)
    factors = generator.factorise(shift)
    flow, weight = np.ascontiguousarray(flow), shift * (1 - stage) / stage
    total = np.full(flow.shape, last)
    for _ in range(steps):
        first = factors.solve(_combined(flow, shift, total, 0.0, total))
        total = factors.solve(_combined(flow, shift, total, weight, first))
        pulse()
    return total


@kernel
def _combined(flow: Array, shift: float, total: Array, weight: float, first: Array) -> Array:
    """flow + shift total + weight (first - total)."""
    result = np.empty(flow.shape)
    for k in range(flow.size):
        result.flat[k] = (
            entry(flow, k) + shift * entry(total, k) + weight * (entry(first, k) - entry(total, k))
        )
    return result
