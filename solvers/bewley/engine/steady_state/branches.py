"""Other roots of an economy's formulas: from all over the region, and on each branch of min, max, abs and where."""

from collections.abc import Iterable
from itertools import combinations, product

import numpy as np

from bewley.engine.steady_state.region import Region
from bewley.engine.steady_state.residuals import SteadyState
from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.parser import COMPARISONS, OPERATIONS, Formula
from bewley.numerics.roots.multistart import SAME, roots_from

# So many starts are spread over the region. A large economy gets fewer, whose Jacobians hold so many numbers in all.
_STARTS, _FEWEST, _NUMBERS = 32, 2, 100_000
# With up to so many kinks every combination of branches is tried. With more, each alone and all together.
_COMBINED = 5
# A second search starts between each two of the first so many roots.
_PAIRED = 5
_KINKS = ("min", "max", "abs", *COMPARISONS)


def has_kinks(formulas: Iterable[Formula]) -> bool:
    return any(kind == "operation" and item in _KINKS for each in formulas for kind, item in each.steps)


class _Switches:
    """Carries out operations. Each kink is `told` its side: 1 for the first, -1 for the second, 0 for either."""

    def __init__(self, told: Array | None) -> None:
        self._told = told
        self.sides: list[Array] = []
        """Whether each kink so far is on its first side by itself."""

    def __call__(self, operation: str, arguments: list[Numeric]) -> Numeric:
        result: Array = OPERATIONS[operation][0](*arguments)
        if not (operation in _KINKS and np.ndim(result)):
            return result
        first, second = (1.0, 0.0) if operation in COMPARISONS else [*arguments, -arguments[0]][:2]
        self.sides.append(result == first)
        if self._told is None:
            return result
        told = self._told[:, len(self.sides) - 1, None]
        return np.where(told > 0, first, np.where(told < 0, second, result))


class Formulas:
    """The equations at many points at once, with each agent's means linear in its inputs around a `steady`."""

    def __init__(self, steady: SteadyState) -> None:
        self._steady, self._problem = steady, steady.problem
        self._still = {name: x for name, (x, _) in steady.problem.still.items()}

    def _residuals(self, points: Array, switches: _Switches) -> Array:
        problem, steady, found = self._problem, self._steady, np.empty_like(points)
        values = self._still | {name: points[..., column] for name, column in problem.columns.items()}
        for name, formula in problem.order.items():
            values[name] = formula.fold(values, switches)
        for row, formula in enumerate(problem.equations.values()):
            found[..., row] = formula.fold(values, switches)
        for agent, slopes in steady.slopes.items():
            moves = [values[name] - steady.scope[name][0] for name in problem.inputs[agent]]
            for name, own in zip(problem.outputs[agent], slopes, strict=True):
                row = problem.columns[name]
                mean = steady.point[row] - steady.residual[row] + sum(map(np.multiply, own, moves))
                found[..., row] = points[..., row] - mean
        return found

    def sides(self, point: Array) -> list[bool]:
        """Of each kink that the unknowns move."""
        self._residuals(point[None, None], switches := _Switches(None))
        return [bool(side.all()) for side in switches.sides]

    def roots(self) -> list[Array]:
        """Other than the steady state's own point. Those on another branch come first."""
        steady, count = self._steady, len(self._steady.point)
        most = int(np.clip(_NUMBERS // count**2, _FEWEST, _STARTS))
        own = 2.0 * np.array(self.sides(steady.point)) - 1
        told = own * _flips(len(own))[: 2 * most]
        starts = np.vstack([np.tile(steady.point, (len(told), 1)), self._starts(most)])
        told = np.vstack([told, np.zeros((most, len(own)))])
        roots = self._more([steady.point], starts, told)
        # Between two roots there is often a third, which few starts lead to.
        between = [
            a + share * (b - a) for a, b in combinations(roots[:_PAIRED], 2) for share in (0.2, 0.5, 0.8)
        ]
        if between:
            starts = np.array(between[:most])
            roots = self._more(roots, starts, np.zeros((len(starts), len(own))))
        return roots[1:]

    def _more(self, known: list[Array], starts: Array, told: Array) -> list[Array]:
        """The `known` roots, and the others to which the `starts` lead on the sides that they are `told`."""
        steady, roots, count = self._steady, list(known), len(self._problem.own)
        found = roots_from(
            lambda points, lanes: self._residuals(points, _Switches(told[lanes] if told.any() else None)),
            starts,
            np.concatenate([steady.problem.typical[:count], steady.sizes[count:]]),
            np.array(known),
        )
        for lane, root in sorted(found.items()):
            is_on_its_branch = not told[lane].any() or self.sides(root) == (told[lane] > 0).tolist()
            if is_on_its_branch and not any(is_near(root, other, steady, SAME) for other in roots):
                roots.append(root)
        return roots

    def _starts(self, count: int) -> Array:
        """A Latin hypercube. In every other row only one unknown leaves the root, since large systems need that."""
        steady, random = self._steady, np.random.default_rng(0)
        starts, own = np.tile(steady.point, (count, 1)), steady.problem.own
        rows = np.arange(count)
        for column, name in enumerate(own):
            moves = (rows % 2 == 0) | (rows // 2 % len(own) == column)
            shares = (random.permutation(moves.sum()) + 0.5) / moves.sum()
            starts[moves, column] = Region.of(steady, name).spread(shares)
        return starts


def _flips(count: int) -> Array:
    """Rows of 1 and -1, for each kink that keeps its side or changes it."""
    if count <= _COMBINED:
        return np.reshape(list(product([1.0, -1.0], repeat=count))[1:], (2**count - 1, count))
    return np.vstack([-np.ones(count), 1 - 2 * np.eye(min(count, 2 * _STARTS), count)])


def is_near(point: Array, other: Array, steady: SteadyState, share: float) -> bool:
    """Whether no unknown of the user's own differs by more than that share of its size."""
    sizes = np.maximum(np.abs(other), 0.1 * steady.problem.typical)
    return bool((np.abs(point - other) <= share * sizes)[: len(steady.problem.own) or None].all())
