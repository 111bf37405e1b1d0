"""The two schemes for a household's step of age. The lowest wealth rises toward death, and the nodes with it."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
import scipy
from scipy.linalg import expm

from bewley.blocks.savers.flow import Flow
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value, exact, shifted
from bewley.numerics.hjb.endogenous_grid import endogenous_grid_step
from bewley.numerics.hjb.policy_iteration import hjb_tolerance, implicit_step
from bewley.numerics.hjb.upwind_saving import SavingProblem
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.forward_steps import ForwardStep, Implicit, Lottery
from bewley.numerics.overflow import out_of_range
from bewley.runtime.progress import Monitor
from bewley.specs import HouseholdSpec

_EPSILON = float(np.finfo(float).eps)


class Substep(NamedTuple):
    """One of the scheme's own steps, of which a reported step of age has one or more."""

    flow: Flow
    length: float
    rise: float
    """Of the lowest wealth, by its end."""
    following: Flow | None
    """None at death."""


class Chosen(NamedTuple):
    """The solution of a substep, at its start."""

    value: Value
    controls: dict[str, Array]
    move: ForwardStep
    residual: float


class Scheme(Protocol):
    has_equal_substeps: bool
    """Then each has its own mean earnings, and otherwise those of its step."""

    def substeps(self, spec: HouseholdSpec, chain: Chain, steps: int) -> list[Array]:
        """For each reported step, the shares of it that its substeps take."""

    def accrual(self, r: float, length: float) -> float:
        """What a unit of income comes to by the end of a substep."""

    def horizon(self, later: Array | float, rates: Array, length: float) -> Array:
        """The discounted time that is left at a substep's start, as this scheme discounts."""

    def back(self, substep: Substep, later: Value, monitor: Monitor) -> Chosen:
        """The choices in a substep, given the `later` value at its end, on the nodes of that age."""


def _consumption_floor(flow: Flow, share: float) -> float:
    """What those with nothing live on: a share of what the first cell of wealth would buy in a life."""
    assert flow.spec.life is not None
    return share * float(flow.mesh.first_axis[1] - flow.mesh.first_axis[0]) / flow.spec.life.length


@lru_cache(maxsize=8)
def _redraw(chain: Chain, length: float) -> Array:
    return np.maximum(expm(length * chain.generator), 0)


class EndogenousGrid:
    """Carroll's (2006) method. Spending is constant over a substep, at whose end income is drawn again."""

    has_equal_substeps = True
    # The value is interpolated through that of the floor, so it stands for those inside the first cell.
    _FLOOR_SHARE = 0.3
    # Income stays as it is within a substep. So there are at least so many in a life, and in its time to revert.
    _LEAST_IN_A_LIFE, _LEAST_IN_A_REVERSION = 400, 8
    # A life's moves then take 320 MB.
    _MOST_NODE_SUBSTEPS = 40_000_000

    def substeps(self, spec: HouseholdSpec, chain: Chain, steps: int) -> list[Array]:
        assert spec.life is not None
        wanted = max(self._LEAST_IN_A_LIFE, self._LEAST_IN_A_REVERSION * chain.reversion * spec.life.length)
        each = max(math.ceil(min(wanted, self._MOST_NODE_SUBSTEPS / spec.nodes) / spec.life.steps), 1)
        return [np.full(each, 1 / each)] * steps

    def accrual(self, r: float, length: float) -> float:
        return math.expm1(r * length) / r if abs(r * length) > _EPSILON else length

    def horizon(self, later: Array | float, rates: Array, length: float) -> Array:
        return np.asarray(later * np.exp(-rates * length) + length * scipy.special.exprel(-rates * length))

    def back(self, substep: Substep, later: Value, monitor: Monitor) -> Chosen:
        flow, following, ahead = substep.flow, substep.following, later[0]
        discounts, redraw = flow.budget.discounts, _redraw(flow.mesh.chain, substep.length)
        if following and following.recursion:
            logs = following.recursion.redrawn(ahead, redraw)
            ahead = replace(following.recursion, curvature=flow.utility.aversion).value(logs)
        elif following:
            ahead = ahead @ redraw.T
        terms = (*flow.utility, *flow.work)
        value, choices, places, is_finite = endogenous_grid_step(
            ahead,
            flow.mesh.first_axis - flow.mesh.first_axis[0],
            flow.income(),
            self.accrual(flow.inputs["r"], substep.length),
            substep.rise,
            discounts,
            substep.length,
            _consumption_floor(flow, self._FLOOR_SHARE),
            *terms,
        )
        if not is_finite:
            raise out_of_range()
        controls = {"consumption": choices[0]} | ({"labor": choices[1]} if len(choices) > 1 else {})
        surviving = (
            np.exp(-flow.budget.deaths * substep.length)[:, None] * redraw if flow.spec.death else redraw
        )
        # The step is worked out, not searched for, so it leaves no residual.
        return Chosen(value, controls, Lottery(places, surviving), 0.0)


class Upwind:
    """Implicit steps of the upwind scheme (Achdou, Han, Lasry, Lions and Moll 2022). It allows risky wealth."""

    has_equal_substeps = False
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

    def accrual(self, r: float, length: float) -> float:
        return length

    def horizon(self, later: Array | float, rates: Array, length: float) -> Array:
        return (later + length) / (1 + rates * length)

    def back(self, substep: Substep, later: Value, monitor: Monitor) -> Chosen:
        flow, start, income = substep.flow, later, substep.flow.income() - substep.rise / substep.length
        income[0] = np.maximum(income[0], _consumption_floor(flow, self._FLOOR_SHARE) - flow.work.most_pay)
        if substep.following is None:
            # The value at death may be flat, so the last step starts from eating a cake within it.
            caution = 1.0 if flow.utility.is_absolute else max(flow.utility.aversion, 1.0)
            cake = SavingProblem(1 / (substep.length * caution), flow.utility, flow.mesh, income, flow.work)
            later = exact(later[0])
            start = shifted(cake.first_guess(), later[0])
        problem = flow.problem(
            income, None, substep.following.recursion if substep.following else None, is_renewed=False
        )
        stepped = implicit_step(
            problem, later, substep.length, [start], hjb_tolerance(monitor), monitor.max_iterations
        )
        if stepped is None:
            raise SolveError(
                "not_converged", "the HJB equation did not converge at some age. Use more steps."
            )
        value, policy = stepped
        noise = flow.spec.asset.volatility * policy.controls["risky"] if flow.spec.asset else None
        move = Implicit(policy.generator, substep.length, np.exp(-flow.budget.deaths * substep.length), noise)
        return Chosen(value, policy.controls, move, policy.error)
