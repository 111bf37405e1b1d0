"""The Kolmogorov forward (Fokker-Planck) equation, dm/dt = G' m, for the mass m at each node.

Its generator G is that of the HJB equation, transposed (Achdou, Han, Lasry, Lions and Moll, 2022). `advance` takes one
step in time. `Generator.long_run` solves the stationary equation G' m = 0, as each generator's structure allows.
`expected_total` solves the adjoint, the backward equation.
"""

import math

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.markov.generators import Generator
from bewley.runtime.progress import pulse


def imbalance(generator: Generator, mass: Array) -> float:
    """The residual of the stationary equation, |G' m|, as a share of the most that the rates could move."""
    return float(np.abs(generator.inflow(mass)).sum()) / (generator.fastest_rate() or 1.0)


def expected_total(
    generator: Generator, flow: Array, period: float, steps: int, last: Array | float = 0.0
) -> Array:
    """From each node, E[the integral of `flow` over `period`, plus `last` at its end], by the Feynman-Kac formula.

    It solves du/dt = flow + G u from u = `last`, in so many `steps` of Alexander's (1977) two-stage implicit
    Runge-Kutta method, which is of second order, is L-stable, and needs one factorisation. Arrays have the mesh's
    shape.
    """
    stage = 1 - math.sqrt(0.5)
    shift = steps / (stage * period)
    factors = generator.factorise(shift)
    weight, total = shift * (1 - stage) / stage, np.full(flow.shape, last)
    for _ in range(steps):
        known = flow + shift * total
        total = factors.solve(known + weight * (factors.solve(known) - total))
        pulse()
    return total


def advance(generator: Generator, mass: Array, step: float, slack: float = 0.0) -> Array:
    """One implicit Euler step of the Kolmogorov forward equation: the m with (m - mass)/step = G' m.

    It keeps mass non-negative at any `step`, and keeps the total but for exits and the entrants of a generator that has
    a `source`. `slack` is as for `Generator.factorise`.
    """
    reached, nodes = generator.reach(mass)
    right, source = mass[:nodes] * (1 / step), getattr(reached, "source", None)
    moved = reached.factorise(1 / step, slack).solve_transposed(right if source is None else right + source)
    if nodes == len(mass):
        return moved
    whole = np.zeros(mass.shape)
    whole[:nodes] = moved
    return whole
