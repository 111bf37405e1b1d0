"""Monte Carlo simulation of agents in continuous states, with their model's risk and none that its grid adds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import expm

from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.markov import simulation_kernels
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.generators import Generator
from bewley.numerics.markov.simulation_kernels import AxisTable, LawTables

# So many steps are taken between two checks of the time limit.
_STEPS_A_CALL = 1_000_000
# Where one state sums up another that has noise, n steps between two dates leave out 1/(4 n^2) of its variance.
_STEPS_A_DATE = 8
# A chain that jumps more often than this in a tick is a diffusion's, and is drawn only at each tick. There are at least
# so many ticks in the time that it takes to revert.
_MOST_JUMPS_A_TICK, _TICKS_A_REVERSION = 2, 10
# Next to an edge, a drift counts as proportional to the distance if it grows at least this share as fast.
_PROPORTIONAL = 0.9
# A drift below this share of its neighbours' is the rounding of income less spending.
_ROUNDING = 1e-9


class JumpLaw(NamedTuple):
    rate: Array
    to: Sequence[Array]
    """For each axis."""


@dataclass(frozen=True)
class Law:
    """An agent's law of motion: dx = drift dt + volatility dW along each axis, with jumps, exit and the mesh's chain.

    Arrays broadcast to the mesh's shape, and are interpolated between nodes.
    """

    mesh: Mesh
    drifts: Sequence[Array]
    volatilities: Sequence[Array] = ()
    correlation: Array | float = 0.0
    jumps: Sequence[JumpLaw] = ()
    leaving: Array | float = 0.0
    """The rate at which agents are replaced by `births`."""
    stops: np.ndarray | None = None
    """With one axis and no exogenous state, the nodes at which they are replaced at once."""
    births: Array | None = None
    is_switching: bool = True
    """Whether the chain moves. If not, that is left to the caller."""

    @property
    def is_riskless(self) -> bool:
        is_shaken = any(each.any() for each in self.volatilities)
        return self.mesh.shape[-1] == 1 and not (is_shaken or self.jumps) and self.births is None


def drifts_of(generator: Generator, mesh: Mesh) -> list[Array]:
    """The mean motion along each axis, which a scheme keeps whatever noise it adds."""
    drifts = []
    for axis, nodes in enumerate(mesh.axes.values()):
        (down, up), shape = generator.moves(axis), (-1, *[1] * (len(mesh.axes) - axis))
        below, above = np.diff(nodes, prepend=nodes[0]), np.diff(nodes, append=nodes[-1])
        drifts.append(up * above.reshape(shape) - down * below.reshape(shape))
    return drifts


class Agents(NamedTuple):
    """The states of simulated agents: `points` is (3, agent), and `states` is (agent,)."""

    points: Array
    """Three rows, for the axes. They are 0 for those that the mesh lacks."""
    states: np.ndarray
    """Of the chain."""

    @classmethod
    def at(cls, mesh: Mesh, nodes: np.ndarray) -> Self:
        """On those flat nodes."""
        *indices, states = np.unravel_index(nodes, mesh.shape)
        points = np.zeros((3, len(nodes)))
        points[: len(indices)] = [axis[k] for axis, k in zip(mesh.axes.values(), indices, strict=True)]
        return cls(points, np.ascontiguousarray(states))

    @classmethod
    def drawn(cls, mesh: Mesh, mass: Array, count: int, random: np.random.Generator) -> Self:
        totals = np.maximum(mass, 0).cumsum()
        return cls.at(mesh, totals.searchsorted(random.random(count) * totals[-1], "right"))

    def those(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(np.ascontiguousarray(self.points[:, chosen]), self.states[chosen])

    def gather(self, mesh: Mesh, mass: Array) -> None:
        """Put them at the point that was split between the nodes of that `mass`."""
        for axis, (name, nodes) in enumerate(mesh.axes.items()):
            weights = mesh.marginal(mass, name)
            nearest = nodes[weights.argmax()]
            self.points[axis] = nearest + weights @ (nodes - nearest) / weights.sum()


def _lines(mesh: Mesh, is_noisy: Sequence[bool] = (False, False, False)) -> tuple[AxisTable, ...]:
    lines = []
    for nodes, has_noise in zip(mesh.axes.values(), is_noisy, strict=False):
        starts = np.linspace(nodes[0], nodes[-1], 2 * len(nodes))
        cells = (nodes.searchsorted(np.append(starts, nodes[-1]), "right") - 1).clip(0, len(nodes) - 2)
        lines.append(AxisTable(np.array(nodes, float), cells, has_noise))
    return tuple(lines)


def _stacked(mesh: Mesh, fields: Sequence[Array | float]) -> Array:
    """As the kernels read them: by exogenous state, then by node of three axes."""
    table = np.empty((mesh.shape[-1], *mesh.shape[:-1], len(fields)))
    for k, field in enumerate(fields):
        np.moveaxis(table[..., k], 0, -1)[...] = field
    return table.reshape(*(*table.shape[:-1], 1, 1)[:4], len(fields))


class Interpolator:
    """Reads `columns`, given by node, where agents are. Those that are whole numbers or `stepped` are not interpolated.

    A node that has NaN counts for nothing.
    """

    def __init__(self, mesh: Mesh, columns: Mapping[str, Array], stepped: Sequence[str] = ()) -> None:
        self._lines, self._table = _lines(mesh), _stacked(mesh, list(columns.values()))
        self._is_stepped = np.array(
            [x.dtype.kind != "f" or name in stepped for name, x in columns.items()], bool
        )

    def __call__(self, agents: Agents) -> Array:
        """By column and agent."""
        return simulation_kernels.read_at(self._lines, self._table, self._is_stepped, *agents)


class Simulator:
    """Simulates a `law` for a `length` of time at each call. `step` is the time between the dates that are recorded."""

    def __init__(self, law: Law, length: float, step: float) -> None:
        mesh, axes = law.mesh, range(len(law.mesh.axes))
        volatilities = [*law.volatilities, *np.zeros((len(axes) - len(law.volatilities), 1))]
        drifts = [_cleaned(np.broadcast_to(law.drifts[axis], mesh.shape), axis) for axis in axes]
        holds = [_holds(mesh, drifts[axis], axis) & (volatilities[axis] == 0) for axis in axes]
        total = np.asarray(sum((jump.rate for jump in law.jumps), law.leaving))
        fields: list[Numeric] = [law.correlation, total]
        for axis in axes:
            fields += [drifts[axis], holds[axis], volatilities[axis]]
        for jump in law.jumps:
            fields += [jump.rate, *jump.to]
        table = np.nan_to_num(_stacked(mesh, fields), copy=False, posinf=0.0, neginf=0.0)
        is_noisy = [bool(np.any(each)) for each in volatilities]
        is_noisy[0] |= law.stops is not None
        is_limited = any(is_noisy) or np.ptp(table[..., simulation_kernels.RATE], axis=(1, 2, 3)).any()
        self._length = length
        self._tables = LawTables(
            _lines(mesh, is_noisy),
            table,
            np.zeros(table.shape[:4] if is_limited else (0, 0, 0, 0)),
            float(min(length, step / _STEPS_A_DATE) if len(axes) > 1 and any(is_noisy) else length),
            _stops(mesh.first_axis, law.stops),
            float(table[..., simulation_kernels.RATE].max()),
            *(_switching(mesh.chain, length, step) if law.is_switching else (0 * mesh.chain.rates, 0.0)),
            _births(law),
        )

    def __call__(
        self,
        agents: Agents,
        random: np.random.Generator,
        spend: Callable[[int, float], None],
        lengths: Array | None = None,
    ) -> np.ndarray:
        """Move them in place, and return who was replaced. `spend` is told of the steps and the agents' time.

        With `lengths`, each moves for a time of its own.
        """
        left = np.full(len(agents.states), self._length if lengths is None else lengths)
        born = np.zeros(len(agents.states), bool)
        seed = random.integers(2**64, size=1, dtype=np.uint64)
        while before := float(left.sum()):
            work = np.array([0, _STEPS_A_CALL])
            simulation_kernels.move(self._tables, *agents, left, born, seed, work)
            spend(int(work[0]), before - float(left.sum()))
        return born


def _cleaned(drift: Array, axis: int) -> Array:
    """The drift, with exact zeros where agents stay."""
    sizes = np.abs(drift).swapaxes(0, axis)
    around = np.maximum(np.concatenate([sizes[1:], sizes[-2:-1]]), np.concatenate([sizes[1:2], sizes[:-1]]))
    return np.where((sizes < _ROUNDING * around).swapaxes(0, axis), 0.0, drift)


def _holds(mesh: Mesh, drift: Array, axis: int) -> np.ndarray:
    """The nodes at which agents come to rest. An edge is not one if the drift falls in proportion to the distance."""
    nodes, along = list(mesh.axes.values())[axis], drift.swapaxes(0, axis)
    holds = along == 0
    for edge, near, far in ((0, 1, 2), (-1, -2, -3)) if len(nodes) > 2 else ():
        ratio = (nodes[far] - nodes[edge]) / (nodes[near] - nodes[edge])
        holds[edge] &= np.abs(along[far]) < _PROPORTIONAL * ratio * np.abs(along[near])
    return np.asarray(holds.swapaxes(0, axis))


def _stops(nodes: Array, stops: np.ndarray | None) -> Array:
    if stops is None:
        return np.zeros((0, 2))
    below = np.maximum.accumulate(np.where(stops.ravel(), nodes, -np.inf))
    above = np.minimum.accumulate(np.where(stops.ravel(), nodes, np.inf)[::-1])[::-1]
    return np.column_stack([below[:-1], above[1:]])


def _switching(chain: Chain, length: float, step: float) -> tuple[Array, float]:
    """The chain's cumulative rates; or if it jumps too often, its exact chances over a tick, and the tick."""
    tick = length / math.ceil(length * max(_STEPS_A_DATE / step, _TICKS_A_REVERSION * chain.reversion))
    if chain.stationary @ chain.rates.sum(axis=1) * tick <= _MOST_JUMPS_A_TICK:
        return chain.rates.cumsum(axis=1), 0.0
    return np.maximum(expm(tick * chain.generator), 0).cumsum(axis=1), tick


def _births(law: Law) -> Array:
    """Entrants who would stop at once are replaced in turn, so they are left out."""
    if law.births is None:
        return np.zeros((5, 0))
    mass = law.births if law.stops is None else law.births * ~law.stops
    born = Agents.at(law.mesh, nodes := np.flatnonzero(mass > 0))
    if all(np.count_nonzero(law.mesh.marginal(mass, name)) <= 2 for name in law.mesh.axes):
        born.gather(law.mesh, mass)
    return np.vstack([mass.flat[nodes].cumsum(), born.points, born.states])
