"""The method of characteristics: the path of one agent without risk, and the time that it spends near each node."""

from collections.abc import Sequence

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.jit import inlined, kernel

# A step crosses at most this share of a cell, which keeps it stable where the drift turns round within one.
_COURANT = 0.5
# A call takes at most so many steps. It needs many only on a singular arc.
_MOST_STEPS = 10_000


class Characteristic:
    """The solution of dx/dt = drift(x) from `start`, on a mesh of one or two axes with no exogenous state.

    An upwind scheme would smear a point mass out. This keeps it a point, between nodes as well.
    """

    def __init__(self, mesh: Mesh, start: Sequence[float]) -> None:
        self._shape, self._point = mesh.shape, np.array(start, float)
        self._xs, self._ys = (*mesh.axes.values(), np.zeros(1))[:2]

    def follow(self, drifts: Array, length: float) -> Array:
        """Move for that `length` of time by the midpoint rule, and return the mean distribution over that time.

        The `drifts` are (axis, *mesh.shape), and are interpolated linearly.
        """
        tables = drifts.reshape(-1, len(self._xs), len(self._ys))
        return _follow(self._point, tables, self._xs, self._ys, length).reshape(self._shape)

    def mass(self) -> Array:
        """The distribution on the nodes around the agent, whose mean is its place."""
        return self.follow(np.zeros((len(self._point), *self._shape)), 1.0)


@inlined
def _cell(nodes: Array, x: float, near: int) -> tuple[int, float]:
    """The node below, searched for from one `near` it, and the weight of the one above."""
    while near > 0 and x < nodes[near]:
        near -= 1
    while near < len(nodes) - 2 and x >= nodes[near + 1]:
        near += 1
    return near, min(max((x - nodes[near]) / (nodes[near + 1] - nodes[near]), 0.0), 1.0)


@inlined
def _read(table: Array, i: int, s: float, j: int, t: float) -> tuple[float, float]:
    """By bilinear interpolation, with the largest size among the corners."""
    up = min(j + 1, table.shape[1] - 1)
    a, b, c, d = table[i, j], table[i + 1, j], table[i, up], table[i + 1, up]
    return (1 - t) * (a + s * (b - a)) + t * (c + s * (d - c)), max(abs(a), abs(b), abs(c), abs(d))


@kernel
def _follow(point: Array, drifts: Array, xs: Array, ys: Array, length: float) -> Array:
    """With one axis, `ys` has one node."""
    time, is_plane, left = np.zeros(drifts.shape[1:]), len(ys) > 1, length
    x, y, i, j, t, dy = point[0], point[-1], len(xs) // 2 - 1, max(len(ys) // 2 - 1, 0), 0.0, 0.0
    while left > 0:
        i, s = _cell(xs, x, i)
        if is_plane:
            j, t = _cell(ys, y, j)
        dx, fastest = _read(drifts[0], i, s, j, t)
        rate = fastest / (xs[i + 1] - xs[i])
        if is_plane:
            dy, fastest = _read(drifts[1], i, s, j, t)
            rate += fastest / (ys[j + 1] - ys[j])
        step = min(left, max(_COURANT / rate, length / _MOST_STEPS))
        i, s = _cell(xs, x + dx * step / 2, i)
        if is_plane:
            j, t = _cell(ys, y + dy * step / 2, j)
            y = min(max(y + step * _read(drifts[1], i, s, j, t)[0], ys[0]), ys[-1])
        x = min(max(x + step * _read(drifts[0], i, s, j, t)[0], xs[0]), xs[-1])
        for up in range(1 + is_plane):
            share = step / length * (t if up else 1 - t)
            time[i, j + up] += (1 - s) * share
            time[i + 1, j + up] += s * share
        left -= step
    point[-1] = y
    point[0] = x
    return time
