"""The Hamiltonian at one node as a function of the controls, and the state of the search for its maximum.

    H = reward + the sum over the axes of (slope drift + curvature volatility^2)

The slopes and curvatures are the value's, and are called its weights. The rest are a user's formulas.
"""

from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.formulas.kinks import Kinks
from bewley.numerics.formulas.programs import Surface, run
from bewley.numerics.jit import inlined, lean, lean_inlined

# The kernels have room for so many controlled axes. Their loops over that constant are unrolled, and skip the rest.
AXES = 3
# A control at zero is taken to be of this share of its range.
_LEAST_SIZE = 1e-6
# The rows of `ControlSearch.rows`.
ORIGIN, DIRECTION, BEFORE, KEPT, RIVAL, CENTRE, SLOPES, BENDS, SIZES, STEP = range(10)


class ControlTables(NamedTuple):
    """A control problem on one mesh, compiled for the kernels. Registers start with the controls, then the slopes."""

    code: np.ndarray
    outputs: np.ndarray
    """The registers of the reward, the drifts and the volatilities."""
    rule: np.ndarray
    ruled: np.ndarray
    """The first-order conditions' instructions and registers. Empty if there are none."""
    slots: np.ndarray
    constants: Array
    size: int
    bounds: Array
    """Node, control, lower or upper."""
    fractions: Array
    """Sample, control: where in its range, or NaN for the value nearest zero."""
    samples: Array
    """Node, sample: the reward, the drifts and the variances."""
    idle: int
    """The samples from this one on set some control to zero."""
    surface: Surface
    powers: Array
    """Where the maximum has a closed form, each control's power beside the first, with 0 for the log. Else empty."""
    terms: Array
    """Term, formula, node: the constant, then for each control the coefficients of itself and of its power."""
    kinks: Kinks
    order: np.ndarray
    """The axes, with those first that the controls steer."""
    steered: int
    """The number of those. The best controls do not depend on the value's slopes along the others."""
    hints: Array
    """Node, control: one more start for the search, or NaN. Empty if no node has one."""
    trusts_rule: bool = False
    """Whether the first-order conditions give the answer, or only the search's start."""


class ControlSearch(NamedTuple):
    """The state of the search at one node, and room for its work. Its variables are the controls, then the shares."""

    registers: Array
    weights: Array
    """The value's slopes, and from the index AXES on its curvatures."""
    box: Array
    """Variable, lower or upper bound."""
    places: np.ndarray
    """Each variable's register."""
    rows: Array
    """Vectors by variable."""
    matrix: Array
    free: np.ndarray
    sides: Array
    """A number for each of the `Kinks.ties`."""


@inlined
def new_search(t: ControlTables) -> ControlSearch:
    count, blends = t.bounds.shape[1], t.kinks.blends
    size = count + len(blends)
    box, places = np.zeros((size, 2)), np.arange(size)
    for k in range(count, size):
        box[k, 1], places[k] = 1.0, blends[k - count, 2]
    return ControlSearch(
        np.zeros((t.size, 3)),
        np.zeros(2 * AXES),
        box,
        places,
        np.zeros((STEP + 1, size)),
        np.zeros((size, size)),
        np.zeros(size, np.int64),
        np.zeros(len(t.kinks.ties)),
    )


@lean_inlined
def formula_of(t: ControlTables, weight: int) -> int:
    """The place among the reward, drifts and volatilities of the one that has that weight."""
    return 1 + weight % AXES + weight // AXES * len(t.order)


@lean_inlined
def objective(t: ControlTables, code: np.ndarray, s: ControlSearch) -> tuple[float, float, float]:
    """The weighted sum, and its first two derivatives along the line that the registers hold."""
    outputs, registers, weights = t.outputs, s.registers, s.weights
    run(code, registers, t.surface)
    total, slope, bend = registers[outputs[0], 0], registers[outputs[0], 1], registers[outputs[0], 2]
    for k in range(2 * AXES):
        if k % AXES < len(t.order):
            output = outputs[formula_of(t, k)]
            x, x1, x2 = registers[output, 0], registers[output, 1], registers[output, 2]
            if k >= AXES:
                x, x1, x2 = x * x, 2 * x * x1, 2 * (x1 * x1 + x * x2)
            total += weights[k] * x
            if weights[k] != 0:
                slope, bend = slope + weights[k] * x1, bend + weights[k] * x2
    return total if abs(total) < np.inf else -np.inf, slope, bend


@lean
def along(
    t: ControlTables, code: np.ndarray, s: ControlSearch, first: int, second: int
) -> tuple[float, float, float]:
    """The `objective`, where those two variables move by their sizes. -1 stands for none."""
    for k in range(len(s.places)):
        s.registers[s.places[k], 1] = s.rows[SIZES, k] if k in (first, second) else 0.0
    return objective(t, code, s)


@lean_inlined
def hamiltonian(t: ControlTables, s: ControlSearch) -> float:
    """The Hamiltonian at the current controls."""
    return along(t, t.code, s, -1, -1)[0]


@lean_inlined
def size_of(s: ControlSearch, k: int) -> float:
    return float(abs(s.registers[k, 0]) + _LEAST_SIZE * (s.box[k, 1] - s.box[k, 0]))


@lean_inlined
def measure(t: ControlTables, s: ControlSearch) -> None:
    """Fill in the variables' sizes."""
    for k in range(len(s.places)):
        s.rows[SIZES, k] = size_of(s, k) if k < t.bounds.shape[1] else 1.0


@lean_inlined
def move(s: ControlSearch, k: int, to: float) -> None:
    s.registers[s.places[k], 0] = min(max(to, s.box[k, 0]), s.box[k, 1])


@lean_inlined
def keep(t: ControlTables, s: ControlSearch, row: int) -> None:
    for k in range(t.bounds.shape[1]):
        s.rows[row, k] = s.registers[k, 0]


@lean_inlined
def restore(t: ControlTables, s: ControlSearch, row: int) -> None:
    for k in range(t.bounds.shape[1]):
        s.registers[k, 0] = s.rows[row, k]
