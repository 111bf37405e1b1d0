"""Value functions in twice the working precision (double-double arithmetic: Dekker, 1971).

Policies depend on differences between neighbouring values, which on a fine grid are many digits smaller than the
values. So a `Value` has the shape (2, *mesh.shape): the level, and its rounding error. Where an agent has claims,
each is one further row.
"""

import math

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import bracket
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.jit import inlined, kernel

Value = Array


def exact(level: Array) -> Value:
    return np.stack([level, np.zeros_like(level)])


def rises_of(value: Value) -> Array:
    """The differences between neighbours along the first axis."""
    return np.asarray(np.diff(value[0], axis=0) + np.diff(value[1], axis=0))


@inlined
def _add(level: float, rounding: float, change: float) -> tuple[float, float]:
    """Knuth's two-sum, then a renormalisation."""
    total = level + change
    part = total - level
    rounding += (level - (total - part)) + (change - part)
    level = total + rounding
    return level, rounding - (level - total)


@kernel
def shifted(value: Value, change: Array) -> Value:
    """value + change. Where there are claims, the change has a row for the level and one for each of them."""
    result = np.empty_like(value)
    old, new = value.reshape(len(value), -1), result.reshape(len(value), -1)
    changes = change.reshape(len(value) - 1, -1)
    for k in range(old.shape[1]):
        new[0, k], new[1, k] = _add(old[0, k], old[1, k], changes[0, k])
    for row in range(2, len(value)):
        for k in range(old.shape[1]):
            new[row, k] = old[row, k] + changes[row - 1, k]
    return result


@kernel
def difference(first: Value, second: Value) -> Array:
    """first - second, without any claims."""
    result = np.empty(first.shape[1:])
    a, b, flat = first.reshape(len(first), -1), second.reshape(len(first), -1), result.reshape(-1)
    for k in range(flat.size):
        flat[k] = (a[0, k] - b[0, k]) + (a[1, k] - b[1, k])
    return result


def carried_along(value: Value, old: Value, new: Value, share: float) -> Value:
    """value + share (new - old)."""
    change = difference(new, old)
    if len(value) > 2:
        change = np.concatenate([change[None], new[2:] - old[2:]])
    return shifted(value, share * change)


@kernel
def integrated(slopes: Array, nodes: Array, top: Array) -> Value:
    """The value with `slopes` between nodes, which is `top` at the last node."""
    value = np.zeros((2, len(nodes), len(top)))
    for j in range(len(top)):
        value[0, -1, j] = top[j]
    for i in range(len(nodes) - 2, -1, -1):
        for j in range(len(top)):
            change = slopes[i, j] * (nodes[i] - nodes[i + 1])
            value[0, i, j], value[1, i, j] = _add(value[0, i + 1, j], value[1, i + 1, j], change)
    return value


@kernel
def _regridded(value: Value, old: Array, new: Array) -> Value:
    """The value on other nodes of its first axis. Slopes are interpolated, so policies carry over smoothly."""
    states = value.shape[2]
    old_slopes = np.empty((len(old) - 1, states))
    for i in range(len(old) - 1):
        for j in range(states):
            rise = (value[0, i + 1, j] - value[0, i, j]) + (value[1, i + 1, j] - value[1, i, j])
            old_slopes[i, j] = rise / (old[i + 1] - old[i])
    slopes = np.empty((len(new) - 1, states))
    cell = 0
    for i in range(len(new) - 1):
        middle = new[i] + new[i + 1]
        while cell < len(old) - 3 and old[cell + 1] + old[cell + 2] < middle:
            cell += 1
        following = min(cell + 1, len(old) - 2)
        weight = (middle - old[cell] - old[cell + 1]) / (old[following + 1] - old[cell])
        weight = min(max(weight, 0.0), 1.0)
        for j in range(states):
            slopes[i, j] = (1 - weight) * old_slopes[cell, j] + weight * old_slopes[following, j]
    return integrated(slopes, new, value[0, -1])


def interpolated(array: Array, old: list[Array], new: list[Array]) -> Array:
    """Linear interpolation along the array's last axes, from the `old` nodes of each to the `new`."""
    for axis, (source, target) in enumerate(zip(old, new, strict=True), start=array.ndim - len(old)):
        if source is not target:
            below, weight = bracket(source, target)
            # Along all later axes, since NumPy is slow to broadcast over short ones.
            weight = weight.repeat(math.prod(array.shape[axis + 1 :])).reshape(-1, *array.shape[axis + 1 :])
            array = (1 - weight) * array.take(below, axis) + weight * array.take(below + 1, axis)
    return np.ascontiguousarray(array)


def carried(value: Value, old: Mesh, new: Mesh) -> Value:
    """The value on another mesh: by its slopes along the first axis, and linearly along the others."""
    sources, targets = old.paired(new)
    lines = interpolated(old.by_factor(value[:2]), sources[1:], targets[1:]).reshape(2, old.shape[0], -1)
    own = _regridded(lines, old.first_axis, new.first_axis).reshape(2, *new.shape)
    return own if len(value) == 2 else np.concatenate([own, read_on(value[2:], old, new)])


def read_on(array: Array, old: Mesh, new: Mesh) -> Array:
    """An array whose last axes are by node, on another mesh by linear interpolation."""
    rows = array.shape[: -len(old.shape)]
    return interpolated(old.by_factor(array), *old.paired(new)).reshape(*rows, *new.shape)
