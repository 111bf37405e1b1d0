"""Solves with jumps on one axis: block Gauss-Seidel over the regimes, accelerated by GMRES in the same kernel.

Each regime is a line, which is solved exactly with all its exogenous states. A jump to a line that is not yet solved
lags, and the unknowns of GMRES are the values, or the arrivals, at the targets of those jumps alone. So with k targets
it ends within k steps, as the Woodbury formula would, and with many it takes fewer. Where agents switch between states
at one node, the blocks take those switches in, and all regimes are one line.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array, Flags
from bewley.numerics.jit import kernel
from bewley.numerics.linalg import block_many_states, block_tridiagonal
from bewley.numerics.linalg.gmres import arnoldi_step
from bewley.numerics.linalg.vectors import combine, project
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.waiting_moves import SINK, WaitingMoves
from bewley.numerics.simd import entry

# GMRES aims at the first relative residual. The true one, which has the rounding of a line's solve, may be the second.
_AIM, _ACCEPTED = 1e-14, 1e-12
# A cycle of so many steps costs about as much as sparse LU factors, so another follows only if it gained this much.
_RESTART, _WORTHWHILE, _CYCLES = 60, 1e-4, 5


class RegimeSweeps(NamedTuple):
    """The factors of each line, and the jumps. Nodes are numbered by line, and the lagging targets follow them."""

    places: np.ndarray
    """Each flat node's number."""
    inverses: Array
    down: Array
    up: Array
    starts: np.ndarray
    """Where each line's jumps start, and the last one's end."""
    sources: np.ndarray
    targets: np.ndarray
    rates: Array
    lagging: np.ndarray
    """The node that each lagging target stands for."""
    exits: Array
    births: Array
    """Both are empty, unless leavers are replaced."""

    def solve(self, right: Array, transposed: bool, guess: Array) -> Array | None:
        """The flat solution, or None if GMRES fails.

        A `guess` that is not empty asks for the stationary distribution of one recurrent class, in any scale.
        """
        x = _solve(*self, right, transposed, guess)
        return x if len(x) else None


def regime_sweeps(moves: WaitingMoves, lost: Array, births: Array, shift: float) -> RegimeSweeps:
    """Factorise the lines. `lost` is the shift plus any other rate of leaving, by flat node or as one for all."""
    states, (regimes, rates) = len(moves.chain.levels), _one_regime(moves.chain)
    jumps = moves.sources, moves.targets, moves.rates
    is_joined = moves.switches_often(shift)
    places = _places(len(moves.acts), 1 if is_joined else regimes)
    lines, width = (1, states) if is_joined else (regimes, len(rates))
    steps, given = moves.steps.reshape(2, -1), (moves.acts, moves.sunk, moves.exits, births, lost)
    local, *others = _arranged(places, lines, width, is_joined, steps, *given, *jumps)
    down, up, away = local
    if is_joined:
        inverses = block_many_states.factorise_switching(
            down[0], up[0], moves.chain.rates, away[0], moves.acts, *jumps
        )
    else:
        inverses = block_tridiagonal.factorise_lines(1, down, up, rates, away)
    return RegimeSweeps(places, inverses, down, up, *others)


@lru_cache(maxsize=8)
def _one_regime(chain: Chain) -> tuple[int, Array]:
    """How many copies of one chain, the regimes, lie interleaved in this one, and that chain's rates."""
    regimes = len(chain.classes)
    rates = chain.rates[::regimes, ::regimes].copy()
    return (
        (regimes, rates) if np.array_equal(np.kron(rates, np.eye(regimes)), chain.rates) else (1, chain.rates)
    )


@lru_cache(maxsize=8)
def _places(size: int, lines: int) -> np.ndarray:
    return np.arange(size, dtype=np.uint32).reshape(lines, -1).T.ravel()


@kernel
def _arranged(
    places: np.ndarray,
    lines: int,
    states: int,
    is_joined: bool,
    steps: Array,
    acts: Flags,
    sunk: Array,
    exits: Array,
    births: Array,
    lost: Array,
    sources: np.ndarray,
    targets: np.ndarray,
    rates: Array,
) -> tuple:  # type: ignore[type-arg]
    """The rates down, up and away by line, and the rest of `RegimeSweeps`."""
    size, length, width = len(places), np.uint32(len(places) // lines), np.uint32(states)
    local, renewal = np.empty((3, size)), np.empty((2, len(births)))
    for k in range(size):
        own = lost[min(k, len(lost) - 1)] + (exits[k] if is_joined else exits[k] - sunk[k])
        local[0, places[k]], local[1, places[k]] = steps[0, k], steps[1, k]
        local[2, places[k]] = SINK if acts[k] else own
    for k in range(len(births)):
        renewal[0, places[k]], renewal[1, places[k]] = exits[k], births[k]
    line_of, starts = np.empty(len(rates), np.uint32), np.zeros(lines + 2, np.int64)
    for k in range(len(rates)):
        if is_joined and sources[k] // width == targets[k] // width:
            line_of[k] = lines
        else:
            line_of[k] = places[sources[k]] // length
            local[2, places[sources[k]]] += rates[k]
    origins, aims, flows = (
        np.empty(len(rates), np.uint32),
        np.empty(len(rates), np.uint32),
        np.empty(len(rates)),
    )
    slots, lagging, count, at = np.zeros(size, np.uint32), np.empty(size, np.uint32), 0, np.uint64(0)
    for line in range(lines):
        for k in range(len(rates)):
            if line_of[k] != line:
                continue
            aim = places[targets[k]]
            if aim >= line * length:
                if not slots[aim]:
                    slots[aim], lagging[count] = size + count, aim
                    count += 1
                aim = slots[aim]
            origins[at], aims[at], flows[at] = places[sources[k]], aim, rates[k]
            at += np.uint64(1)
        starts[line + 1] = at
    by_line = local.reshape(3, lines, -1, states)
    return by_line, starts[:-1], origins, aims, flows, lagging[:count], renewal[0], renewal[1]


@kernel
def _solve_line(inverses: Array, down: Array, up: Array, x: Array, line: int, transposed: bool) -> None:
    _, nodes, states = down.shape
    if block_tridiagonal.has_few(inverses, states):
        falls, rises = down.reshape(-1, states), up.reshape(-1, states)
        block_tridiagonal.solve_few(inverses, falls, rises, x, x, line, nodes, transposed)
        return
    own = x[line * nodes * states : (line + 1) * nodes * states]
    blocks = inverses[line * nodes : (line + 1) * nodes]
    solved = block_many_states.solve(1, blocks, down[line], up[line], own.reshape(nodes, states), transposed)
    for k in range(len(own)):
        own[k] = entry(solved, k)


@kernel
def _sweep(
    lines: tuple,  # type: ignore[type-arg]
    right: Array,
    lagged: Array,
    transposed: bool,
    x: Array,
    image: Array,
) -> None:
    """Fill in `x` by line, and the `image` of what `lagged`. Its last entry is the outside's. `right` may be empty."""
    inverses, down, up, starts, sources, targets, rates, lagging, exits, births = lines
    size, outside, returning = down.size, lagged[-1], 0.0
    for k in range(size):
        x[k] = right[k] if len(right) else 0.0
    given, taken = (births, exits) if transposed else (exits, births)
    for k in range(len(given)):
        x[k] += outside * given[k]
    slots = x[size:]
    if transposed:
        for k in range(len(lagging)):
            x[lagging[k]] += lagged[k]
            slots[k] = 0.0
        for line in range(len(down) - 1, -1, -1):
            _solve_line(inverses, down, up, x, line, transposed)
            for k in range(np.uint64(starts[line]), np.uint64(starts[line + 1])):
                x[targets[k]] += rates[k] * x[sources[k]]
    else:
        for k in range(len(lagging)):
            slots[k] = lagged[k]
        for line in range(len(down)):
            for k in range(np.uint64(starts[line]), np.uint64(starts[line + 1])):
                x[sources[k]] += rates[k] * x[targets[k]]
            _solve_line(inverses, down, up, x, line, transposed)
    for k in range(len(lagging)):
        image[k] = slots[k] if transposed else x[lagging[k]]
    for k in range(len(taken)):
        returning += taken[k] * x[k]
    image[-1] = returning


@kernel
def _solve(
    places: np.ndarray,
    inverses: Array,
    down: Array,
    up: Array,
    starts: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    rates: Array,
    lagging: np.ndarray,
    exits: Array,
    births: Array,
    given: Array,
    transposed: bool,
    guess: Array,
) -> Array:
    lines = inverses, down, up, starts, sources, targets, rates, lagging, exits, births
    size, count, one = len(places), len(lagging) + 1, len(places[:1])
    right, x, y, image = np.empty(size), np.zeros(size + count), np.zeros(count), np.empty(count)
    # A stationary flow is fixed only up to its scale, so Wielandt's deflation holds its sum at 1.
    shares, total = np.zeros(count if len(guess) else 0), 0.0
    for k in range(len(guess)):
        x[places[k]] = guess[k]
    for k in range(starts[-1] if len(guess) else 0):
        if targets[k] >= size:
            shares[targets[k] - size] += rates[k] * x[sources[k]]
            total += rates[k] * x[sources[k]]
    for k in range(len(shares) if total else 0):
        y[k] = shares[k] = shares[k] / total
    is_positive = transposed
    for k in range(size):
        right[places[k]], is_positive = given[k], is_positive and given[k] >= 0
    for k in range(starts[-1] if is_positive else 0):
        is_positive &= rates[k] >= 0
    most, aims_met = min(count, _RESTART), 0
    basis, triangle, rotations = np.empty((most + 1, count)), np.zeros((most, most)), np.empty((most, 2))
    lengths, goal = np.empty(most + 1), np.empty(most + 1)
    for _ in range(_CYCLES):
        _sweep(lines, right, y, transposed, x, image)
        left, _, scale = combine(one, basis[0], -1.0, y, 0.0, y, 1.0, image)
        if left <= (_ACCEPTED if aims_met else _AIM) * scale or aims_met == 2:
            for k in range(size):
                right[k] = x[places[k]]
            return right
        goal[0], lengths[0], k = left, left, 0
        while k < most and abs(goal[k]) > _AIM * scale:
            _sweep(lines, right[:0], basis[k], transposed, x, basis[k + 1])
            total = 0.0
            for j in range(len(shares)):
                total += basis[k, j]
            for j in range(len(shares)):
                basis[k + 1, j] -= total * shares[j]
            for j in range(k + 1):
                triangle[k, j] = 0.0
            if not arnoldi_step(one, 2 * one, basis[: k + 2], lengths, triangle[k], rotations, goal):
                break
            k += 1
        aims_met += abs(goal[k]) <= _AIM * scale
        if not abs(goal[k]) <= max(_WORTHWHILE * left, _AIM * scale):
            break
        for i in range(k - 1, -1, -1):
            goal[i] /= triangle[i, i]
            for j in range(i):
                goal[j] -= triangle[i, j] * goal[i]
            goal[i] /= lengths[i]
        project(one, y, 1.0, goal[:k], basis, basis[:0])
        # Rounding must not make a mass negative.
        for j in range(count if is_positive else 0):
            y[j] = max(y[j], 0.0)
    return right[:0]
