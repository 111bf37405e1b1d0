"""The stationary equilibrium of one model on one mesh."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import scipy

from bewley.blocks.block import Mortal
from bewley.blocks.report import MOST_TRACKED
from bewley.errors import SolveError
from bewley.models.economy import Unknowns
from bewley.models.market import REACH, Market
from bewley.models.model import Model, State
from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value, carried_along
from bewley.numerics.hjb.solver import solve_hjb, solve_hjb_explicitly
from bewley.numerics.markov.lines import LineGenerator
from bewley.numerics.roots.broyden import solve_nearby
from bewley.numerics.roots.scalar import find_root
from bewley.result import Tree, scalars
from bewley.runtime.progress import Monitor

# On a very fine grid, what is left of the HJB equation's error can flip the sign of a small excess supply, and so
# close the bracket on the wrong side. A jump below this size is searched again, from values that have since settled.
# Where the cells are tiny it is rounding, and stays. Then its two sides are mixed.
_NOISE = 1e-4
_SEARCHES = 4
# The tolerance of a solve that follows an excess supply of 1.
_HASTE = 1e-2


@dataclass
class Equilibrium:
    state: State
    slope: float = 1.0
    """Of excess supply, on the scale of the search. It starts the next search."""

    @property
    def states(self) -> dict[str, State]:
        return {"": self.state}

    @property
    def point(self) -> float:
        return self.state.price

    @cached_property
    def groups(self) -> Tree:
        """The `prices`, `aggregates` and `statistics` of a result."""
        groups = self.state.scalars()
        groups["statistics"] |= self.state.model.report.stationary_statistics(self.state)
        return groups

    @cached_property
    def scalars(self) -> dict[str, float]:
        """The single numbers, by dotted path.

        The entries of a tracked list count too, as `statistics.steady_states.0`.
        """
        found = {path: value for path, value in scalars(self.groups).items() if value is not None}
        for name in self.state.model.report.tracked:
            found |= {
                f"statistics.{name}.{k}": x
                for k, x in enumerate(self.groups["statistics"][name][:MOST_TRACKED].tolist())
            }
        return found


class UnclearedError(SolveError):
    """No price clears the market. `state` is the economy where the search ended."""

    def __init__(self, reason: SolveError, state: State) -> None:
        super().__init__(reason.code, reason.detail, reason.errors)
        self.state = state


def respond(model: Model, unknowns: Unknowns, start: Value | None, monitor: Monitor) -> State:
    """What agents do, and where they end up, at the first of the `unknowns`. The others are guesses, and are solved."""
    if model.spec.has_finite_life:
        return State(
            model, unknowns, *cast(Mortal, model.agent).live(model.economy.inputs(unknowns), monitor)
        )
    solve = solve_hjb if model.spec.solver.method == "implicit" else solve_hjb_explicitly

    def at(x: Unknowns, near: Value | None) -> State:
        value, policy = solve(model.problem(x), near, monitor)
        return State(model, x, value, policy, model.agent.long_run(policy))

    if len(unknowns) < 2:
        return at(unknowns, start)
    states = list[State]()

    def other_equations(others: Array) -> Array:
        states.append(at([unknowns[0], *others.tolist()], states.pop().value if states else start))
        return np.array(states[0].equations()[1:])

    if not solve_nearby(
        other_equations, np.array(unknowns[1:]), monitor.tolerance / 30, monitor.max_iterations
    ):
        names = model.economy.unknowns
        detail = f"at {names[0]} = {unknowns[0]:.6g}, no {' and '.join(names[1:])} was found that choices bear out."
        raise SolveError("not_converged", detail)
    return states[0]


def equilibrate(
    model: Model, near: Equilibrium | None, monitor: Monitor, price: float | None = None
) -> Equilibrium:
    """The equilibrium, starting from a `near` one (on any mesh) and, if given, a better guess of the `price`."""
    # The range of prices is the same on any nodes.
    is_same = near and near.state.model.spec is model.spec
    market = (near.state.model if near and is_same else model).market
    others = [0.0] * (len(model.economy.unknowns) - 1)
    if market is None:
        state = respond(model, (), _adopted(model, (), near), monitor)
        monitor.step("agents", state.policy.error)
        return Equilibrium(state)
    if near and near.state.model.economy.unknowns == model.economy.unknowns:
        others = list(near.state.unknowns[1:])
    guess = market.position(near.state.price if price is None else price) if near else 0.0
    start = _adopted(model, [market.price(guess), *others], near)
    slope = near.slope if near else 1.0
    if near is None and model.spec.is_smooth and monitor.tolerance < _HASTE:
        # A rough solve can mislead the search, so only a root is believed, and it is solved in full.
        search = _Search(model, market, start, others, monitor, _HASTE)
        root = find_root(search, guess, slope, (-REACH, REACH), monitor.tolerance, monitor.max_iterations)
        if root.outcome == "found":
            return Equilibrium(search.state, root.slope)
    search = _Search(model, market, start, others, monitor)
    for _ in range(_SEARCHES):
        root = find_root(search, guess, slope, (-REACH, REACH), monitor.tolerance, monitor.max_iterations)
        if root.outcome != "jump" or not model.spec.is_smooth or abs(search.state.excess_supply()) > _NOISE:
            break
        guess, search.keeps_sides = market.position(search.state.price), True
    if root.outcome == "below" and (dip := search.dip()) is not None:
        root = find_root(search, dip, 1.0, (dip, REACH), monitor.tolerance, monitor.max_iterations)
    if root.outcome == "found":
        return Equilibrium(search.state, root.slope)
    if root.outcome in ("above", "below"):
        raise UnclearedError(model.priced.uncleared(search.state, root.outcome == "above"), search.state)
    if root.outcome == "jump" and (mixture := _mixture(search.sides, monitor)):
        return Equilibrium(mixture)
    facts = (
        f"the market is still off by {search.state.excess_supply():.2g} of demand at a price of "
        f"{search.state.price:.10g}, against solver.tolerance = {monitor.tolerance:g}"
    )
    if root.outcome == "jump":
        reason = SolveError(
            "not_converged", f"{facts}: excess supply jumps there, as it can on a coarse grid."
        )
        raise UnclearedError(reason, search.state)
    raise SolveError("not_converged", f"{facts}: solver.max_iterations ran out.")


def _adopted(model: Model, unknowns: Unknowns, near: Equilibrium | None) -> Value | None:
    if near is None or model.spec.has_finite_life:
        return None
    return model.problem(unknowns).adopt(near.state.value, near.state.model.mesh)


def straightened(excess: float) -> float:
    """The logarithm straightens supply's explosion; the factor keeps it finite when nobody saves."""
    return math.log1p(0.99 * max(excess, -1)) / 0.99


class _Search:
    """Excess supply by position. Each solve starts from the line through the last two.

    With `haste`, solves are rough while the market is far from clearing.
    """

    state: State

    def __init__(
        self,
        model: Model,
        market: Market,
        start: Value | None,
        others: Unknowns,
        monitor: Monitor,
        haste: float = 0.0,
    ) -> None:
        self._haste = self._slack = haste
        self._others, self.keeps_sides = others, not model.spec.is_smooth
        self._model, self._market, self._start, self._monitor = model, market, start, monitor
        self.sides: dict[bool, tuple[State, float]] = {}
        self._curve: dict[float, float] = {}
        self._seen: list[tuple[float, Value]] = []

    def __call__(self, position: float) -> float:
        price = self._market.price(position)
        if self._seen:
            del self.state  # on a large grid it is a fifth of the memory
        with self._monitor.roughly(self._slack):
            self.state = respond(self._model, [price, *self._others], self._predict(price), self._monitor)
        excess = self.state.excess_supply()
        if self._slack > max(self._monitor.tolerance, abs(excess) / 10):
            self.state = respond(self._model, self.state.unknowns, self.state.value, self._monitor)
            excess = self.state.excess_supply()
        self._others, self._slack = self.state.unknowns[1:], self._haste * min(abs(excess), 1) ** 3
        self._seen = [*self._seen[-1:], (price, self.state.value)]
        if self.keeps_sides:
            self.sides[excess > 0] = self.state, excess
        self._monitor.step("market", abs(excess))
        self._curve[position] = excess
        return straightened(excess)

    def dip(self) -> float | None:
        """Where supply falls short, if the search stepped over such a stretch. Supply need not rise with the price."""
        positions = sorted(self._curve)
        least = min(range(len(positions)), key=lambda k: self._curve[positions[k]])
        if (
            least == len(positions) - 1
            or not self._curve[positions[least]] < self._curve[positions[0]] - _NOISE
        ):
            return None
        found = scipy.optimize.minimize_scalar(
            self, bounds=(positions[least - 1], positions[least + 1]), options={"xatol": 1e-2}
        )
        return float(found.x) if found.fun < 0 else None

    def _predict(self, price: float) -> Value | None:
        if len(self._seen) < 2:
            return self._seen[0][1] if self._seen else self._start
        (older_price, older), (newer_price, newer) = self._seen
        if not 0 < abs(price - newer_price) < abs(newer_price - older_price):
            return newer
        return carried_along(newer, older, newer, (price - newer_price) / (newer_price - older_price))


def _mixture(sides: dict[bool, tuple[State, float]], monitor: Monitor) -> State | None:
    """Where supply jumps at one price, agents are indifferent between the policies on its two sides.

    Either the jump opens a trap, and the two distributions can be mixed; or agents must mix the two policies.
    """
    if len(sides) < 2:
        return None
    (low, shortfall), (high, surplus) = sides[False], sides[True]
    model, rho = low.model, low.model.spec.discount_rate
    mass = (surplus * low.mass - shortfall * high.mass) / (surplus - shortfall)
    for state in (replace(low, mass=mass), replace(high, mass=mass)):
        moved = np.abs(state.policy.generator.long_run(mass, rho) - mass).sum()
        if max(abs(state.excess_supply()), moved) <= monitor.tolerance:
            return state
    first, second = low.policy.generator, high.policy.generator
    assert isinstance(first, LineGenerator) and isinstance(second, LineGenerator)
    tried = [low]

    def excess(odds: float) -> float:
        weights = scipy.special.expit([-odds, odds])
        down, up = (
            np.tensordot(weights, pair, 1) for pair in ((first.down, second.down), (first.up, second.up))
        )
        generator = replace(first, down=down, up=up)
        controls = {
            name: np.tensordot(weights, (x, high.policy.controls[name]), 1)
            for name, x in low.policy.controls.items()
        }
        policy = replace(low.policy, generator=generator, controls=controls)
        tried[0] = replace(low, policy=policy, mass=model.agent.long_run(policy))
        monitor.count("mixing")
        return straightened(tried[0].excess_supply())

    root = find_root(excess, 0.0, 0.3, (-80, 80), monitor.tolerance, monitor.max_iterations)
    return tried[0] if root.outcome == "found" else None
