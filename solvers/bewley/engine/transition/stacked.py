"""An economy's equations at every date of a path, stacked, with agents taken to first order.

Each variable has one value more than there are steps, and one equation more: for where it starts, or where it ends.
"""

import math
from collections.abc import Mapping
from copy import copy

import numpy as np
import scipy.sparse as sp

from bewley.engine.transition.given import Given
from bewley.engine.transition.jacobians import LinearModel
from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.timeline import Timeline
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import FIXED, Dual, dual
from bewley.system.members import Level, Values

_AT_START, _AT_END = "start of ", "end of "


class Stacked:
    """The equations of a path. A point has a row for each variable, and a column for each date.

    Its rows are those of `Dynamics.variables`. The `residual` has the same shape: an equation's row has its gap at each
    step and then its condition at one end, and a mean's row its gap to the agent's first order. An
    instrument's row holds it at rest. `matrix` is the
    Jacobian of the flattened residual. This is the stacked-time method of Laffargue (1990) and Juillard (1996).
    """

    def __init__(
        self, transition: TransitionProblem, linear: LinearModel, timeline: Timeline, given: Given
    ) -> None:
        self.transition, self.linear, self._given = transition, linear, given
        self.timeline, self.dates = timeline, timeline.dates
        self._dynamics = dynamics = transition.dynamics
        self._steps, self._count, rest = timeline.steps, len(timeline.steps), dynamics.steady.values
        self.rows = {name: index for index, name in enumerate(dynamics.variables)}
        self.at_rest = np.array([rest[name] for name in self.rows])[:, None].repeat(len(self.dates), axis=1)
        self.sizes = np.array(list(dynamics.sizes.values()))[:, None]
        self.responses = {
            name: each.jacobian(transition, self._steps) for name, each in linear.agents.items()
        }
        self._late = self._late_shares()
        self.ends = np.eye(len(self.rows)) if linear.ends is None else linear.ends

    def _late_shares(self) -> dict[str, Array]:
        """For what a step reads between its two ends, the end's weight at each step.

        It is fitted so that the fastest root is followed exactly, as in the scheme of Allen, Southwell and Il'in.
        """
        if math.isinf(self.linear.stiffness):
            return {}
        half = self.linear.stiffness * self._steps / 2
        # The formula is 0/0 for a short step, where its series serves.
        lean = np.where(half < 1e-4, half / 6, (1 / np.tanh(half) - 1 / half) / 2)
        moved = self._dynamics.differentiated & self.rows.keys()
        shares = {name: 0.5 + (lean if name in self._dynamics.at_end else -lean) for name in moved}
        return shares | dict.fromkeys(self._given.by_step, 0.5 + lean)

    def given(self, given: Given) -> "Stacked":
        """The same equations, for other parameters and starts."""
        other = copy(self)
        other._given = given
        return other

    def stretch(self, first: int, last: int, point: Array) -> "Stacked":
        """The equations between two dates, by index. After t = 0 the stocks start where the `point` has them."""
        given = self._given
        by_date, by_step = (
            {name: x[first:last] for name, x in each.items()} for each in (given.by_date, given.by_step)
        )
        initial = {name: point[self.rows[name], first] for name in given.initial} if first else given.initial
        given = Given(initial, by_date, by_step, {} if first else given.jumps)
        return Stacked(self.transition, self.linear, Timeline(self.dates[first : last + 1]), given)

    def rows_of(self, agent: str) -> list[int]:
        return [self.rows[f"{agent}.{name}"] for name in self.linear.agents[agent].read]

    def unforced(self, moments: Mapping[str, Array]) -> Array:
        """The correction for distributions that start with those `moments`."""
        correction: Array = 0 * self.at_rest
        for agent, response in self.responses.items():
            means = response.unforced(moments[agent][:, None])
            correction[self.rows_of(agent)] = means.reshape(-1, len(self.dates))
        return correction

    def lags(self, point: Array) -> Array:
        """What the equations read beyond agents' true means."""
        found, drivers = 0 * point, self._duals(point, has_slopes=False)[2]
        for agent, response in self.responses.items():
            if response.lag is not None:
                lags = response.lag @ self._drivers(agent, drivers[agent])[0]
                found[self.rows_of(agent)] = lags.reshape(-1, len(self.dates))
        return found

    def leaves(self, point: Array, *, by_date: bool) -> dict[str, Array]:
        """The variables, parameters and rates of change: at each date, or as each step reads them."""
        given = self._given
        found = dict(given.by_date if by_date else given.by_step)
        for name, x in zip(self.rows, point, strict=True):
            found[name] = x[1:] if name in self._dynamics.at_end and not by_date else x[:-1]
        for name, late in self._late.items() if not by_date else ():
            if name in self.rows:
                start, end = point[self.rows[name], :-1], point[self.rows[name], 1:]
            else:
                start, end = given.by_date[name], given.by_step[name]
            found[name] = start + late * (end - start)
        for term, name in self._dynamics.system.names.rates.items():
            if name in given.by_step:
                changes = np.diff(given.by_step[name], prepend=given.by_date[name][0])
            else:
                changes = np.diff(point[self.rows[name]]) if name in self.rows else 0 * self._steps
            found[term] = changes / self._steps
        return found

    def dated(self, point: Array) -> dict[str, Array]:
        """The `leaves` by date, with each variable that follows from stocks and parameters as it is just after.

        The point has it as the step before left it, which differs where a parameter jumps.
        """
        found = self.leaves(point, by_date=True)
        return self._dynamics.anchored(found) if self.transition.may_jump else found

    def closing_prices(self, point: Array) -> dict[str, Array]:
        return {name: point[self.rows[name], 1:] for name in self._dynamics.prices}

    def values(self, point: Array) -> tuple[dict[str, Level], dict[str, Level]]:
        """All that the equations and agents read: by step, and by date."""
        by_step, by_date = self.leaves(point, by_date=False), self.dated(point)
        return self._dynamics.values(by_step), self._dynamics.values(by_date)

    def _duals(
        self, point: Array, *, has_slopes: bool
    ) -> tuple[list[Dual], list[Dual], dict[str, list[Dual]]]:
        """The equations by step; the conditions at the ends; and what drives each agent, by step and at t = 0."""
        dynamics = self._dynamics

        def seeded(values: Values, prefix: str = "") -> dict[str, Dual]:
            return {name: (x, {prefix + name: 1.0} if has_slopes else FIXED) for name, x in values.items()}

        leaves = seeded(self.leaves(point, by_date=False))
        dated = self.leaves(point, by_date=True)
        scope = closing = first = dynamics.scope(leaves)
        if dynamics.balances:
            closing = dynamics.scope(leaves | seeded(self.closing_prices(point), _AT_END))
        if dynamics.anchors or any(dynamics.news.values()):
            first = dynamics.scope(seeded({name: x[:1] for name, x in dated.items()}, _AT_START))
        equations = [
            dual(each, closing if name in dynamics.balances else scope)
            for name, each in dynamics.equations.items()
        ]
        ends: list[Dual] = []
        last = self.ends @ ((point - self.at_rest)[:, -1:] / self.sizes)
        for name, end in zip(self.rows, last[: len(equations)], strict=False):
            if name in self._given.initial:
                multiples = {name: 1.0} | {other: -k for other, k in self._given.jumps.get(name, {}).items()}
                gap = sum(k * dated[other][:1] for other, k in multiples.items()) - self._given.initial[name]
                ends.append((gap, {_AT_START + other: k for other, k in multiples.items()}))
            elif name in dynamics.anchors:
                ends.append(dual(dynamics.equations[dynamics.anchors[name]], first))
            else:
                ends.append((end, FIXED))
        drivers = {
            agent: [scope[name] for name in dynamics.inputs[agent]]
            + [first[name] for name in dynamics.news[agent]]
            for agent in self.responses
        }
        return equations, ends, drivers

    def _drivers(self, agent: str, duals: list[Dual]) -> tuple[Array, list[int]]:
        """Their departures from rest, end to end, and the length of each."""
        inputs, news = self._dynamics.inputs[agent], self._dynamics.news[agent]
        lengths = [self._count] * len(inputs) + [1] * len(news)
        rest = self._dynamics.steady.values
        parts = [
            np.full(n, x - rest[name]) for name, (x, _), n in zip(inputs + news, duals, lengths, strict=True)
        ]
        return np.concatenate([np.zeros(0), *parts]), lengths

    def residual(self, point: Array, correction: Array) -> Array:
        """Agents' means are their first order plus the `correction`, which is laid out like a point."""
        equations, ends, drivers = self._duals(point, has_slopes=False)
        found = point - self.at_rest - correction
        for row, ((gaps, _), (end, _)) in enumerate(zip(equations, ends, strict=True)):
            found[row, :-1], found[row, -1:] = gaps, end
        for agent, response in self.responses.items():
            rows = self.rows_of(agent)
            found[rows] -= (response.matrix @ self._drivers(agent, drivers[agent])[0]).reshape(len(rows), -1)
        return np.asarray(found)

    def sparse(self, duals: list[Dual], lengths: list[int]) -> sp.csr_array:
        """The slopes of `duals`, each of so many rows from t = 0 on, in a point."""
        rates, width = self._dynamics.system.names.rates, self._count + 1
        entries: list[tuple[Array, np.ndarray, np.ndarray]] = [
            (np.zeros(0), np.zeros(0, int), np.zeros(0, int))
        ]
        for (_, slopes), length, top in zip(duals, lengths, np.cumsum([0, *lengths]).tolist(), strict=False):
            steps = np.arange(length)
            for key, slope in slopes.items():
                leaf = key.removeprefix(_AT_START).removeprefix(_AT_END)
                is_late = key in self._dynamics.at_end or key.startswith(_AT_END)
                if (row := self.rows.get(rates.get(leaf, leaf))) is None:
                    continue
                per_step = np.full(length, slope) / (self._steps[:length] if leaf in rates else 1)
                reads: list[tuple[int, Level]] = [(1, 1), (0, -1)] if leaf in rates else [(int(is_late), 1)]
                if key in self._late:
                    reads = [(1, self._late[key][:length]), (0, 1 - self._late[key][:length])]
                for shift, weight in reads:
                    entries.append((weight * per_step, top + steps, row * width + steps + shift))
        values, rows, columns = (np.concatenate(each) for each in zip(*entries, strict=True))
        return sp.csr_array((values, (rows, columns)), shape=(sum(lengths), self.at_rest.size))

    def driver_slopes(self, agent: str) -> sp.csr_array:
        """At rest, the slopes in a point of the columns of the agent's Jacobian."""
        drivers = self._duals(self.at_rest, has_slopes=True)[2][agent]
        return self.sparse(drivers, self._drivers(agent, drivers)[1])

    def matrix(self, point: Array) -> sp.csr_array:
        """The residual's slopes in the point. After them come the rows and columns of agents' memories."""
        (equations, ends, drivers), width = self._duals(point, has_slopes=True), self._count + 1
        own = [each for pair in zip(equations, ends, strict=True) for each in pair]
        formulas = self.sparse(
            [*own, (0.0, FIXED)], [*[self._count, 1] * len(equations), point.size - len(ends) * width]
        )
        is_mean = np.arange(point.size) >= len(ends) * width
        last = sp.csr_array(([1.0], ([self._count], [self._count])))
        pins = sp.kron(self.ends / self.sizes.T * self._dynamics.is_terminal[:, None], last)
        matrix = sp.csr_array(formulas + pins + sp.diags_array(1.0 * is_mean))
        for agent, response in self.responses.items():
            slopes = self.sparse(drivers[agent], self._drivers(agent, drivers[agent])[1])
            rows = (np.array(self.rows_of(agent))[:, None] * width + np.arange(width)).ravel()
            if (sparse := response.sparse(self.sizes[self.rows_of(agent), 0])) is None:
                # Multiplied while dense, since each of many inputs has a full block and few variables are left.
                columns = np.unique(slopes.indices)
                block = (slopes[:, columns].T @ response.matrix.T).T
                pointers = np.append(0, np.cumsum(np.isin(np.arange(matrix.shape[0]), rows) * len(columns)))
                values = block[rows.argsort()].ravel()
                dense = sp.csr_array((values, np.tile(columns, len(rows)), pointers), shape=matrix.shape)
                matrix = matrix - dense
                continue
            known, more = matrix.shape[0], sparse.shape[0] - len(rows)
            matrix.resize((known + more, known + more))  # type: ignore[arg-type]
            slopes.resize((slopes.shape[0], known + more))  # type: ignore[arg-type]
            reads = sp.vstack([slopes, sp.eye_array(more, known + more, k=known)], format="csr")
            placed = sp.eye_array(known + more, format="csc")[:, np.append(rows, known + np.arange(more))]
            matrix = matrix - sp.csr_array(placed) @ (sparse @ reads)
        return matrix
