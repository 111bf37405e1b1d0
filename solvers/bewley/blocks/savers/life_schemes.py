"""The two schemes for a household's steps of age. The lowest wealth rises toward death, and the nodes with it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
import scipy
from scipy.linalg import expm

from bewley.blocks.agent import Inputs
from bewley.blocks.savers.flow import Flow
from bewley.blocks.savers.life_budgets import Budgets, NaturalLimits, Rows, Substeps, as_slice
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, exact, shifted
from bewley.numerics.hjb.endogenous_grid import endogenous_grid_steps
from bewley.numerics.hjb.epstein_zin import RecursiveUtility
from bewley.numerics.hjb.policy_iteration import hjb_tolerance, implicit_step
from bewley.numerics.hjb.upwind_saving import SavingProblem
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.forward_steps import ForwardStep, Implicit, Lotteries
from bewley.numerics.overflow import out_of_range
from bewley.runtime.progress import Monitor
from bewley.specs import HouseholdSpec
from bewley.specs.utility import recursive_aversion

_EPSILON = float(np.finfo(float).eps)


@dataclass
class LifeProblem:
    """What households of all ages face at one date, by substep."""

    spec: HouseholdSpec
    mesh: Mesh
    above: Array
    """How far each node is above the lowest wealth."""
    inputs: Inputs
    substeps: Substeps
    budgets: Budgets
    limits: NaturalLimits
    at_death: Array

    @property
    def is_recursive(self) -> bool:
        return bool(recursive_aversion(self.spec.utility))

    def mesh_at(self, limit: float) -> Mesh:
        return (
            self.mesh
            if limit == self.mesh.first_axis[0]
            else Mesh({"a": self.above + limit}, self.mesh.chain)
        )

    def nodes(self, limits: Array) -> Array:
        """Of wealth, for each of those `limits`: (limit, node, 1)."""
        is_own = (limits == self.mesh.first_axis[0])[:, None]
        if is_own.all():
            return self.mesh.first_axis[None, :, None].repeat(len(limits), axis=0)
        return np.where(is_own, self.mesh.first_axis, self.above + limits[:, None])[..., None]

    def flow(self, rows: Rows, horizon: Array | None = None) -> Flow:
        budget, limits = self.budgets[rows], self.limits.starts[as_slice(rows)]
        if isinstance(rows, int):
            return Flow(self.spec, self.mesh_at(limits[0]), budget, self.inputs, horizon=horizon)
        return Flow(self.spec, self.mesh, budget, self.inputs, horizon=horizon, wealth=self.nodes(limits))

    def time_after_death(self) -> Array:
        """By state, the discounted time that recursive utility counts then. A bequest is a future of its own."""
        assert self.spec.life is not None
        discounts = self.budgets[len(self.substeps.lengths) - 1].discounts
        return 0 * discounts if self.spec.life.bequest is None else 1 / discounts

    def consumption_floor(self, share: float) -> float:
        """What those with nothing live on: a share of what the first cell of wealth would buy in a life."""
        return float(share * self.above[1] / self.substeps.edges[-1])


class Chosen(NamedTuple):
    """The solution of all ages, at the start of each."""

    values: Sequence[Value] | Array
    controls: dict[str, Array]
    moves: Sequence[Sequence[ForwardStep]]
    recursion: RecursiveUtility | None
    """Its horizon is by age and state."""
    residual: float


class Scheme(Protocol):
    def substeps(self, spec: HouseholdSpec, chain: Chain, steps: int) -> list[Array]:
        """For each reported step, the shares of it that its substeps take."""

    def accruals(self, r: float, lengths: Array) -> Array:
        """What a unit of income comes to by the end of each substep."""

    def back(self, problem: LifeProblem, later: Chosen | None, monitor: Monitor) -> Chosen:
        """Each age steps back from the next age of the `later` date, or of its own if prices are to stay."""


@lru_cache(maxsize=8)
def _redraws(chain: Chain, first: float, last: float) -> Array:
    """The chances of each change of state: in substeps of the `first` length, of the `last`, and in no time."""
    return np.array([np.maximum(expm(length * chain.generator), 0) for length in (first, last, 0.0)])


class EndogenousGrid:
    """Carroll's (2006) method. Spending is constant over a substep, at whose end income is drawn again.

    One call of its kernel takes a substep of every age, or at rest a whole life.
    """

    # The value is interpolated through that of the floor, so it stands for those inside the first cell.
    _FLOOR_SHARE = 0.3
    # Income stays as it is within a substep. So there are at least so many in a life, and in its time to revert.
    _LEAST_IN_A_LIFE, _LEAST_IN_A_REVERSION = 400, 8
    # A life's moves then take 320 MB.
    _MOST_NODE_SUBSTEPS = 40_000_000
    # One call of the kernel takes no more, so that it is over within a second and needs little memory of its own.
    _MOST_AT_ONCE = 1_000_000

    def substeps(self, spec: HouseholdSpec, chain: Chain, steps: int) -> list[Array]:
        assert spec.life is not None
        wanted = max(self._LEAST_IN_A_LIFE, self._LEAST_IN_A_REVERSION * chain.reversion * spec.life.length)
        each = max(math.ceil(min(wanted, self._MOST_NODE_SUBSTEPS / spec.nodes) / spec.life.steps), 1)
        return [np.full(each, 1 / each)] * steps

    def accruals(self, r: float, lengths: Array) -> Array:
        return np.expm1(r * lengths) / r if abs(r * lengths[0]) > _EPSILON else lengths

    def back(self, problem: LifeProblem, later: Chosen | None, monitor: Monitor) -> Chosen:
        substeps = problem.substeps
        count, each, lengths = len(substeps.lengths), substeps.each, substeps.lengths
        redraws = _redraws(problem.mesh.chain, lengths[0], lengths[-1])
        kinds = (np.arange(count) >= count - each).astype(np.int64)
        is_recursive = problem.is_recursive
        ahead, left = problem.at_death[None], problem.time_after_death()[None, None] if is_recursive else None
        curvature = later.recursion.curvature if later and later.recursion else None
        if later:
            ahead, rounds = np.concatenate([later.values[1:, 0], ahead]), substeps.rounds  # type: ignore[call-overload]
            if later.recursion and left is not None:
                left = np.concatenate([later.recursion.horizon[1:], left])
        else:
            size = 1 if is_recursive else max(self._MOST_AT_ONCE // problem.at_death.size, 1)
            rounds = [range(max(end - size, 0), end) for end in range(count, 0, -size)]
        places, starts, recursion = np.empty((count, *problem.mesh.shape)), list[_Starts](), None
        for rows in rounds:
            monitor.count("ages")
            own, horizon = as_slice(rows), None
            if left is not None:
                horizon = _horizon(left, problem.budgets[rows].discounts, lengths[own, None, None])
            flow, drawn = problem.flow(rows, horizon), kinds[own].copy()
            # Nobody's state is drawn again at death.
            is_last = rows[-1] == count - 1
            drawn[len(rows) - is_last :] = len(redraws) - 1
            if (recursion := flow.recursion) and left is not None:
                following = replace(recursion, horizon=left, curvature=curvature or recursion.curvature)
                ahead = _certain(ahead, following, recursion.curvature, redraws[drawn], is_last)
                drawn[:], left, curvature = len(redraws) - 1, horizon, recursion.curvature
            value, choices, places[own] = self._stepped(problem, rows, flow, ahead, redraws, drawn)
            ahead = value if later else value[:1]
            if later or each == 1:
                starts += [] if rows[0] % each else [_Starts(value, choices, horizon)]
            elif (first := np.array(rows) % each == 0).any():
                starts.append(_Starts(value[first], choices[:, first], horizon))
        value, choices, horizon = _joined(starts[::-1])
        deaths = problem.budgets.all.deaths
        surviving = np.exp(-deaths * lengths[:, None, None]) if problem.spec.death else None
        # The step is worked out, not searched for, so it leaves no residual.
        return Chosen(
            value[:, None],
            dict(zip(("consumption", "labor"), choices, strict=False)),
            Lotteries(places, redraws, kinds, surviving, each),
            replace(recursion, horizon=horizon) if recursion and horizon is not None else None,
            0.0,
        )

    def _stepped(
        self, problem: LifeProblem, rows: range, flow: Flow, ahead: Array, redraws: Array, kinds: np.ndarray
    ) -> tuple[Array, Array, Array]:
        own, work, states = as_slice(rows), flow.work, problem.mesh.shape[-1]
        terms, lengths = np.empty((len(rows), 4)), problem.substeps.lengths[own]
        terms[:, 0], terms[:, 1] = lengths, self.accruals(problem.inputs["r"], lengths)
        terms[:, 2], terms[:, 3] = (problem.limits.ends - problem.limits.starts)[own], np.ravel(work.weight)
        value, choices, places, is_finite = endogenous_grid_steps(
            ahead,
            problem.above,
            flow.income(),
            terms,
            np.full((len(rows), 1, states), flow.budget.discounts)[:, 0],
            redraws,
            kinds,
            problem.consumption_floor(self._FLOOR_SHARE),
            *flow.utility,
            work.wages.reshape(len(rows), states if len(work.wages) else 0),
            work.frisch,
            work.most,
        )
        if not is_finite:
            raise out_of_range()
        return value, choices, places


class _Starts(NamedTuple):
    """What is kept of the substeps with which steps begin."""

    value: Array
    choices: Array
    horizon: Array | None


def _joined(parts: list[_Starts]) -> _Starts:
    if len(parts) == 1:
        return parts[0]
    values, choices, horizons = zip(*parts, strict=True)
    horizon = None if parts[0].horizon is None else np.concatenate(horizons)
    return _Starts(np.concatenate(values), np.concatenate(choices, axis=1), horizon)


def _horizon(later: Array, rates: Array, lengths: Array) -> Array:
    """The discounted time that is left at a substep's start."""
    return np.asarray(later * np.exp(-rates * lengths) + lengths * scipy.special.exprel(-rates * lengths))


def _certain(
    ahead: Array, following: RecursiveUtility, curvature: float, redraws: Array, is_last: bool
) -> Array:
    """Each value `ahead` before its state is drawn again, as recursive utility of that `curvature` counts it.

    The last is left alone if it `is_last` in life.
    """
    found = ahead.copy()
    for k in range(len(ahead) - is_last):
        own = replace(following, horizon=following.horizon[k, 0])
        found[k] = replace(own, curvature=curvature).value(own.redrawn(ahead[k], redraws[k]))
    return found


class Upwind:
    """Implicit steps of the upwind scheme (Achdou, Han, Lasry, Lions and Moll 2022). It allows risky wealth."""

    # The floor only keeps the value finite, so it is far below anything that the first cell can buy.
    _FLOOR_SHARE = 1e-3
    # The last step is cut into shrinking substeps until e to minus this power of it is left.
    _FINAL_E_FOLDS = 3
    # Near death a substep is at most this many times the time left, over the number of steps.
    _FINAL_SHARE = 8.0

    def substeps(self, spec: HouseholdSpec, chain: Chain, steps: int) -> list[Array]:
        """Policies change as one over the time that is left, so near death a substep is a fixed share of that."""
        share = min(self._FINAL_SHARE / steps, 0.5)
        parts = [
            np.full(count, 1 / count) for count in np.ceil(1 / (share * np.arange(steps, 1, -1))).astype(int)
        ]
        return [*parts, -np.diff(np.append((1 - share) ** np.arange(round(self._FINAL_E_FOLDS / share)), 0))]

    def accruals(self, r: float, lengths: Array) -> Array:
        return lengths

    def back(self, problem: LifeProblem, later: Chosen | None, monitor: Monitor) -> Chosen:
        substeps, ages = problem.substeps, len(problem.substeps.firsts) - 1
        value: Value = problem.at_death[None]
        values, controls, moves, recursions, residual = [], [], [], [], 0.0
        following: RecursiveUtility | None = None
        for age in reversed(range(ages)):
            if later and age + 1 < ages:
                value, following = later.values[age + 1], later.recursion
                following = following and replace(following, horizon=following.horizon[age + 1, 0])
            steps = list[ForwardStep]()
            for row in reversed(substeps.of(age)):
                monitor.count("ages")
                flow = self._flow(problem, row, following)
                value, chosen, move, error = self._substep(problem, row, flow, value, following, monitor)
                following, residual = flow.recursion, max(residual, error)
                steps.insert(0, move)
            values.append(value)
            controls.append(chosen)
            moves.append(steps)
            recursions += [following.horizon[None]] if following else []
        stacked = {name: np.array([each[name] for each in reversed(controls)]) for name in controls[0]}
        recursion = following and replace(following, horizon=np.array(recursions[::-1]))
        return Chosen(values[::-1], stacked, moves[::-1], recursion, residual)

    def _flow(self, problem: LifeProblem, row: int, following: RecursiveUtility | None) -> Flow:
        if not problem.is_recursive:
            return problem.flow(row)
        length, left = (
            problem.substeps.lengths[row],
            following.horizon if following else problem.time_after_death(),
        )
        return problem.flow(row, (left + length) / (1 + problem.budgets[row].discounts * length))

    def _substep(
        self,
        life: LifeProblem,
        row: int,
        flow: Flow,
        later: Value,
        following: RecursiveUtility | None,
        monitor: Monitor,
    ) -> tuple[Value, dict[str, Array], ForwardStep, float]:
        length, start = float(life.substeps.lengths[row]), later
        income = flow.income() - (life.limits.ends[row] - life.limits.starts[row]) / length
        income[0] = np.maximum(income[0], life.consumption_floor(self._FLOOR_SHARE) - flow.work.most_pay)
        if row + 1 == len(life.substeps.lengths):
            # The value at death may be flat, so the last step starts from eating a cake within it.
            caution = 1.0 if flow.utility.is_absolute else max(flow.utility.aversion, 1.0)
            cake = SavingProblem(1 / (length * caution), flow.utility, flow.mesh, income, flow.work)
            later = exact(later[0])
            start = shifted(cake.first_guess(), later[0])
        problem = flow.problem(income, None, following, is_renewed=False)
        stepped = implicit_step(
            problem, later, length, [start], hjb_tolerance(monitor), monitor.max_iterations
        )
        if stepped is None:
            raise SolveError(
                "not_converged", "the HJB equation did not converge at some age. Use more steps."
            )
        value, policy = stepped
        noise = flow.spec.asset.volatility * policy.controls["risky"] if flow.spec.asset else None
        move = Implicit(policy.generator, length, np.exp(-flow.budget.deaths * length), noise)
        return value, policy.controls, move, policy.error
