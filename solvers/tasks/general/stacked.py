"""An economy's equations at every date of a path, stacked, with agents taken to first order.

Each variable has one value more than there are steps, and one equation more: for where it starts, or where it ends.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from warnings import catch_warnings

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from solvers.numerics.arrays import Array
from solvers.numerics.formulas.derivatives import FIXED, Dual, dual
from solvers.tasks.general.journey import Journey
from solvers.tasks.linear.expansion import Expansion, Reduced
from solvers.tasks.linear.sequence import stepped, unforced

# Up to this size, a matrix that has agents' dense blocks is factorised as dense.
_DENSE = 3000
_AT_START = "start of "


@dataclass(frozen=True)
class Guide:
    """The agents whose aggregates the equations read, to first order."""

    agents: dict[str, Reduced]
    outputs: Mapping[str, list[str]]
    landings: dict[str, Array]
    """The slopes of each one's moments at t = 0 in the news."""
    shifts: dict[str, Array]
    """Their slopes in one more unit of each asset for everyone."""
    expansions: dict[str, Expansion]
    idle: int
    """How many explosive motions only an identity keeps at rest, as where the goods market stands in for assets."""


class Stacked:
    """With that `share` of every departure from rest. A point has a row for each variable."""

    def __init__(self, journey: Journey, guide: Guide, dates: Array, share: float = 1.0) -> None:
        self.journey, self.guide, self.dates = journey, guide, dates
        self._dynamics = dynamics = journey.dynamics
        self._steps, self._count, rest = np.diff(dates), len(dates) - 1, dynamics.rest.values
        self.rows = {name: index for index, name in enumerate(dynamics.variables)}
        self.at_rest = np.array([rest[name] for name in self.rows])[:, None].repeat(len(dates), axis=1)
        self.sizes = np.array(list(dynamics.sizes.values()))[:, None]
        self._initial = {name: rest[name] + share * (x - rest[name]) for name, x in journey.initial.items()}
        # A step reads parameters at its end, as it does stocks.
        self._by_date, self._by_step = (
            {name: rest[name] + share * (x - rest[name]) for name, x in journey.parameters(dates, t).items()}
            for t in (dates[:-1], dates[1:] - 1e-9 * self._steps)
        )
        self._at_rest = {agent: self._response(agent) for agent in guide.agents}
        self._responses = {agent: response for agent, (response, _) in self._at_rest.items()}
        self.incomes: dict[str, Array] = {}
        self._solve: Callable[[Array], Array] | None = None

    def terms(self, agent: str) -> list[str]:
        return [f"{agent}.{name}" for name in self.guide.outputs[agent]]

    def laid_out(self, agent: str, first: Array, by_step: Array) -> Array:
        """An agent's outputs as rows of a point, from their values at t = 0 and over each step."""
        stocks = [term in self._dynamics.stocks for term in self.terms(agent)]
        return np.array(
            [
                np.concatenate([start[None], steps] if is_stock else [steps, 0 * start[None]])
                for is_stock, start, steps in zip(stocks, first, by_step, strict=True)
            ]
        )

    def _response(self, agent: str) -> tuple[Array, Array]:
        """Of its rows: to its inputs at each step and then to the news; and to a flow into each asset at each step."""
        reduced, landing, shifts = (
            self.guide.agents[agent],
            self.guide.landings[agent],
            self.guide.shifts[agent],
        )
        wider = {
            name: np.pad(getattr(reduced, name), ((0, 0), (shifts.shape[1], 0)))
            for name in ("pushes", "direct")
        }
        both = replace(reduced, own=np.hstack([shifts, reduced.own]), **wider)
        by_input = stepped(both, self._steps, self._dynamics.rest.rest.monitor).reshape(
            len(reduced.reads), self._count, -1
        )
        first = np.hstack([0 * by_input[:, 0], reduced.reads @ landing])
        by_step = np.concatenate([by_input, unforced(reduced, landing, self._steps)], axis=2)
        rows = self.laid_out(agent, first, by_step).reshape(len(first) * (self._count + 1), -1)
        flows = shifts.shape[1] * self._count
        return rows[:, flows:], rows[:, :flows].reshape(len(rows), -1, self._count)

    def revise(self, incomes: dict[str, Array]) -> None:
        """Take in the `incomes` that inputs bring along the path, beyond those at rest: by input, asset and step.

        Interest is earned on the path's wealth. Where that cancels a term of an equation, as with d(q) in a return,
        the cancellation must survive the linearisation.
        """
        self.incomes = incomes
        for agent, extra in incomes.items():
            response, by_flow = self._at_rest[agent]
            self._responses[agent] = response.copy()
            self._responses[agent][:, : len(extra) * self._count] += np.einsum(
                "rak,iak->rik", by_flow, extra
            ).reshape(len(response), -1)

    def first_order(self, correction: Array) -> Array:
        """One step of Newton's method from rest."""
        self._solve = self._factorise(self.at_rest)
        step = self._solve(np.array([self.residual(self.at_rest, correction), self.at_rest]))
        return np.asarray(self.at_rest + self.sizes * step)

    def leaves(self, point: Array, *, by_date: bool) -> dict[str, Array]:
        """The variables, parameters and rates of change: at each date, or as each step reads them."""
        at_end, found = self._dynamics.at_end, dict(self._by_date if by_date else self._by_step)
        found |= {
            name: x[1:] if name in at_end and not by_date else x[:-1]
            for name, x in zip(self.rows, point, strict=True)
        }
        for term, name in self._dynamics.system.names.rates.items():
            if name in self._by_step:
                found[term] = np.diff(self._by_step[name], prepend=self._by_date[name][0]) / self._steps
            else:
                found[term] = (
                    np.diff(point[self.rows[name]]) / self._steps if name in self.rows else 0 * self._steps
                )
        return found

    def values(self, point: Array, *, by_date: bool) -> dict[str, Any]:
        leaves = {name: (x, FIXED) for name, x in self.leaves(point, by_date=by_date).items()}
        return {name: x for name, (x, _) in self._dynamics.scope(leaves).items()}

    def _duals(
        self, point: Array, *, has_slopes: bool
    ) -> tuple[list[Dual], list[Dual], dict[str, list[Dual]]]:
        """The equations by step; the conditions at the ends; and what drives each agent, by step and at t = 0."""
        dynamics = self._dynamics

        def seeded(values: Mapping[str, Any], prefix: str = "") -> dict[str, Dual]:
            return {name: (x, {prefix + name: 1.0} if has_slopes else FIXED) for name, x in values.items()}

        leaves, dated = seeded(self.leaves(point, by_date=False)), self.leaves(point, by_date=True)
        scope = priced = first = dynamics.scope(leaves)
        if dynamics.pricing:
            priced = dynamics.scope(
                leaves | seeded({name: dated[name] for name in dynamics.prices}, _AT_START)
            )
        if dynamics.anchors or any(dynamics.news.values()):
            first = dynamics.scope(seeded({name: x[:1] for name, x in dated.items()}, _AT_START))
        equations = [
            dual(each, priced if name in dynamics.pricing else scope)
            for name, each in dynamics.equations.items()
        ]
        ends: list[Dual] = []
        for name, x, rest in zip(self.rows, point[: len(equations)], self.at_rest, strict=False):
            if name in self._initial:
                ends.append((x[:1] - self._initial[name], {_AT_START + name: 1.0}))
            else:
                is_anchored = name in dynamics.anchors
                ends.append(
                    dual(dynamics.equations[dynamics.anchors[name]], first)
                    if is_anchored
                    else (x[-1:] - rest[-1], FIXED)
                )
        drivers = {
            agent: [scope[name] for name in dynamics.inputs[agent]]
            + [first[name] for name in dynamics.news[agent]]
            for agent in self._responses
        }
        return equations, ends, drivers

    def _drivers(self, agent: str, duals: list[Dual]) -> tuple[Array, list[int]]:
        """Their departures from rest, end to end, and the length of each."""
        inputs, news = self._dynamics.inputs[agent], self._dynamics.news[agent]
        lengths = [self._count] * len(inputs) + [1] * len(news)
        rest = self._dynamics.rest.values
        parts = [
            np.full(n, x - rest[name]) for name, (x, _), n in zip(inputs + news, duals, lengths, strict=True)
        ]
        return np.concatenate([np.zeros(0), *parts]), lengths

    def residual(self, point: Array, correction: Array) -> Array:
        """Agents' means are their first order plus the `correction`, which is laid out like a point."""
        (equations, ends, drivers), found = (
            self._duals(point, has_slopes=False),
            point - self.at_rest - correction,
        )
        for row, ((gaps, _), (end, _)) in enumerate(zip(equations, ends, strict=True)):
            found[row, :-1], found[row, -1:] = gaps, end
        for agent, response in self._responses.items():
            rows = [self.rows[term] for term in self.terms(agent)]
            found[rows] -= (response @ self._drivers(agent, drivers[agent])[0]).reshape(len(rows), -1)
        return np.asarray(found)

    def _sparse(self, duals: list[Dual], lengths: list[int]) -> sp.csr_array:
        """The slopes of `duals`, each of so many rows from t = 0 on, in a point."""
        rates, width = self._dynamics.system.names.rates, self._count + 1
        entries: list[tuple[Any, Any, Any]] = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for (_, slopes), length, top in zip(duals, lengths, np.cumsum([0, *lengths]).tolist(), strict=False):
            steps = np.arange(length)
            for key, slope in slopes.items():
                leaf = key.removeprefix(_AT_START)
                if (row := self.rows.get(rates.get(leaf, leaf))) is None:
                    continue
                per_step = np.full(length, slope) / (self._steps[:length] if leaf in rates else 1)
                reads = [(1, 1), (0, -1)] if leaf in rates else [(int(key in self._dynamics.at_end), 1)]
                entries += [
                    (sign * per_step, top + steps, row * width + steps + shift) for shift, sign in reads
                ]
        values, rows, columns = (np.concatenate(each) for each in zip(*entries, strict=True))
        return sp.csr_array((values, (rows, columns)), shape=(sum(lengths), self.at_rest.size))

    def _matrix(self, point: Array) -> sp.csr_array | Array:
        (equations, ends, drivers), width = self._duals(point, has_slopes=True), self._count + 1
        own = [each for pair in zip(equations, ends, strict=True) for each in pair]
        formulas = self._sparse(
            [*own, (0.0, FIXED)], [*[self._count, 1] * len(equations), point.size - len(ends) * width]
        )
        diagonal = np.ones(point.shape)
        diagonal[: len(ends)] = 0
        diagonal[: len(ends), -1] = [
            name not in self._initial and name not in self._dynamics.anchors for name in self.rows
        ][: len(ends)]
        matrix = sp.csr_array(formulas + sp.diags_array(diagonal.ravel()))
        is_dense = bool(self._responses) and point.size <= _DENSE
        total = matrix.toarray() if is_dense else matrix
        for agent, response in self._responses.items():
            slopes = self._sparse(drivers[agent], self._drivers(agent, drivers[agent])[1])
            rows = (
                np.array([self.rows[term] for term in self.terms(agent)])[:, None] * width + np.arange(width)
            ).ravel()
            columns = np.unique(slopes.indices)
            block = (slopes[:, columns].T @ response.T).T
            if isinstance(total, np.ndarray):
                total[np.ix_(rows, columns)] -= block
            else:
                places = rows.repeat(len(columns)), np.tile(columns, len(rows))
                total = total - sp.csr_array((block.ravel(), places), shape=matrix.shape)
        return total

    def _factorise(self, point: Array) -> Callable[[Array], Array]:
        """The map from a residual, and the point that has it, to Newton's step in units of the variables' sizes."""
        matrix = self._matrix(point) * self.sizes.repeat(point.shape[1])
        scales = 1 / (np.asarray(abs(matrix).sum(axis=1)) + 1e-300)
        matrix = matrix * scales[:, None]
        solve, pins = _solver(matrix), np.zeros((0, point.size))
        if self.guide.idle and (explosions := self._explosions(solve)):
            # The identity fails by the steps' error, which would grow for ever. So a slack takes that up.
            slacks, pins = explosions
            blocks: Any = [[sp.csr_array(matrix), sp.csr_array(slacks)], [sp.csr_array(pins), None]]
            bordered: Any = sp.block_array(blocks)
            solve = _solver(bordered.toarray() if isinstance(matrix, np.ndarray) else bordered)

        def step(stacked: Array) -> Array:
            residual, at = stacked
            right = np.append(scales * residual.ravel(), pins @ ((at - self.at_rest) / self.sizes).ravel())
            return -solve(right, False)[: point.size].reshape(point.shape)

        return step

    def _explosions(self, solve: Callable[[Array, bool], Array]) -> tuple[Array, Array] | None:
        """The residuals that set off a motion which grows up to the horizon, and the ends of those motions."""
        shape, t = self.at_rest.shape, np.tile(self.dates / self.dates[-1], len(self.at_rest))
        early = np.random.default_rng(0).normal(size=(shape[0], 1, self.guide.idle)).repeat(shape[1], axis=1)
        motions = solve(early.reshape(len(t), -1) * np.exp(-20 * t)[:, None], False)
        ends, sizes, mixes = np.linalg.svd(motions * (t > 0.8)[:, None], full_matrices=False)
        middles = np.abs(motions @ mixes.T)[(t > 0.3) & (t < 0.5)].max(axis=0, initial=0)
        pins = ends[:, sizes * np.abs(ends).max(axis=0) > 1.5 * middles]
        if not pins.size:
            return None
        is_equation = np.zeros(shape, dtype=bool)
        is_equation[: len(self._dynamics.system.names.equations), :-1] = True
        return np.linalg.qr(solve(pins, True) * is_equation.reshape(-1, 1))[0], pins.T

    def solve(self, point: Array, correction: Array, tolerance: float) -> Array | None:
        """Newton's method, with the same factors for as long as they serve."""
        monitor, residual, last = self._dynamics.rest.rest.monitor, self.residual(point, correction), np.inf
        for _ in range(min(monitor.max_iterations, 60) if np.isfinite(residual).all() else 0):
            monitor.count("equations")
            step = self._solve(np.array([residual, point])) if self._solve else residual * np.nan
            if not np.abs(step).max(initial=0) < 0.3 * last:
                try:
                    self._solve = self._factorise(point)
                except RuntimeError:  # SciPy's word for a singular matrix
                    break
                step = self._solve(np.array([residual, point]))
            if not (last := float(np.abs(step).max(initial=0))) > tolerance:
                return point + step * self.sizes if last <= tolerance else None
            assert self._solve is not None
            for share in 0.5 ** np.arange(12):
                trial = point + share * step * self.sizes
                residual = self.residual(trial, correction)
                # Across a kink the next step can be longer, and yet nearly the last.
                if np.abs(self._solve(np.array([residual, trial]))).max() < 3 * last:
                    break
            else:
                break
            point = trial
        self._solve = None
        return None


def _solver(matrix: Any) -> Callable[[Array, bool], Array]:
    """With the matrix, or with its transpose."""
    if isinstance(matrix, np.ndarray):
        with catch_warnings(action="ignore"):  # a singular matrix gives steps that are not finite
            return partial(lu_solve, lu_factor(matrix, check_finite=False), check_finite=False)
    factors = splu(sp.csc_array(matrix))
    return lambda right, is_transposed: factors.solve(right, "T" if is_transposed else "N")  # type: ignore[call-overload]
