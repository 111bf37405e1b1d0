"""The average over each node's cell of a formula that jumps.

Read at nodes, the mean of `profit > w` moves in stairs as w does, and a market may have no root. So a cell that holds
a threshold is split there, and the formula is averaged over the two outcomes of the comparison.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.parser import ON_SCALARS, Formula
from bewley.numerics.grids.cells import share_above

_ORDERINGS = ("<", "<=", ">", ">=")
# Each further threshold in one cell doubles the work. Beyond these, one is read at the node.
_MOST_IN_A_CELL = 4
# Comparisons that split a cell at the same place, to rounding, are one.
_SAME_SHARE = 1e-9
# An operation, with the slots of its arguments.
_Operation = tuple[str, tuple[int, ...]]


@lru_cache(maxsize=256)
def has_threshold(formula: Formula) -> bool:
    return any(("operation", ordering) in formula.steps for ordering in _ORDERINGS)


def cell_average(
    formula: Formula, scope: Mapping[str, Numeric], ends: np.ndarray, has_atoms: bool = True
) -> Array:
    """As `formula.raw(scope)`, but for the nodes whose cell holds a threshold.

    Only the outcomes of comparisons change within a cell: all else is read at the node. Different thresholds in one
    cell count as independent. Nothing is split along the last axis, at an end, or where an outcome is not finite.

    Args:
        scope: numbers, and arrays that broadcast to (*axes, states).
        ends: (axis, 2, state): each state's first and last node.
        has_atoms: whether mass may pile up at an inner node, as it cannot where every state has noise. It does so at
            kinks, which users test by `b <= 0` or `abs(saving) < 1e-6`. So a node at which the sides of a comparison
            are equal, or at which one that varies is 0, is then not split.
    """
    if not has_threshold(formula):
        return formula.raw(scope)
    return cell_averages([formula], scope, ends, has_atoms)[0]


def cell_averages(
    formulas: list[Formula], scope: Mapping[str, Numeric], ends: np.ndarray, has_atoms: bool
) -> list[Array]:
    """The `cell_average` of each. What they have in common is worked out once."""
    rank = len(ends) + 1
    # Each of these has a leading axis of two: the outcome at the node, and the other, which has this share of the cell.
    flips: list[Array] = []

    def computed(operation: str, arguments: list[Any]) -> Any:
        at_node = ON_SCALARS[operation](*arguments)
        if operation not in _ORDERINGS or not 1 < at_node.ndim <= rank:
            return at_node
        share = _share_flipped(arguments[0], arguments[1], ends, has_atoms)
        is_split = share > 0
        axis = _outcome_axis(flips, share) if is_split.any() else None
        if axis is None:
            return at_node
        outcomes = np.empty((2, *[1] * axis, *share.shape))
        outcomes[0], outcomes[1] = at_node, np.abs(at_node - is_split)
        return outcomes

    def averaged(value: Any) -> Array:
        for share in flips[: max(np.ndim(value) - rank, 0)][::-1]:
            change = share * (value[-1] - value[0])
            value = value[0] + np.where(np.isfinite(change), change, 0.0)
        return np.full(np.broadcast(value, *arrays).shape, value, dtype=float)

    arrays = [x for x in scope.values() if not isinstance(x, float)]
    leaves, operations, outputs = _shared_steps(tuple(formulas))
    known = (scope[x] if isinstance(x, str) else x for x in leaves)
    slots: list[Any] = [np.float64(x) if isinstance(x, float) else x for x in known]
    with np.errstate(all="ignore"):
        for operation, read in operations:
            slots.append(computed(operation, [slots[k] for k in read]))
        return [averaged(slots[k]) for k in outputs]


@lru_cache(maxsize=64)
def _shared_steps(formulas: tuple[Formula, ...]) -> tuple[list[str | float], list[_Operation], list[int]]:
    """The names and numbers that fill the first slots, the operations that fill the next, and each formula's slot."""
    steps = (step for formula in formulas for step in formula.steps)
    leaves = list(dict.fromkeys(x for kind, x in steps if kind in ("name", "number")))
    places, operations = {x: k for k, x in enumerate(leaves)}, dict[_Operation, int]()

    def slot(operation: str, read: list[int]) -> int:
        return operations.setdefault((operation, tuple(read)), len(leaves) + len(operations))

    outputs = [formula.fold(places, slot, places.__getitem__) for formula in formulas]
    return leaves, list(operations), outputs


def _share_flipped(left: Numeric, right: Numeric, ends: np.ndarray, has_atoms: bool) -> Array:
    """The share of each cell in which the two sides are not in the order that they have at the node."""
    level = np.subtract(left, right) + np.zeros((*[1] * len(ends), ends.shape[2]))
    share: Array = np.abs(share_above(level, ends) - (level > 0))
    if has_atoms:
        for side in (level, left, right):
            if np.ndim(side) > 1:
                share *= side != 0
    return share


def _outcome_axis(flips: list[Array], share: Array) -> int | None:
    """The first of the `flips` that splits no cell differently, which takes in this `share`; or else a new one."""
    for axis, other in enumerate(flips):
        if not ((share * other > 0) & (np.abs(share - other) > _SAME_SHARE)).any():
            flips[axis] = np.maximum(share, other)
            return axis
    if len(flips) == _MOST_IN_A_CELL:
        return None
    flips.append(share)
    return len(flips) - 1
