"""The stationary equilibrium of one model on one mesh."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from solvers.errors import SolveError
from solvers.models.market import REACH, Market
from solvers.models.model import MOST_TRACKED, Model, State
from solvers.numerics.grids.values import Value, difference, shifted
from solvers.numerics.hjb.solver import solve_hjb, solve_hjb_explicitly
from solvers.numerics.markov.generators import LineGenerator
from solvers.numerics.roots.scalar import find_root
from solvers.progress import Monitor
from solvers.result import Tree, scalars

# On a very fine grid, what is left of the HJB equation's error can flip the sign of a small excess supply, and so
# close the bracket on the wrong side. A jump below this size is searched again, from values that have since settled.
_NOISE = 1e-4
_SEARCHES = 4


@dataclass
class Equilibrium:
    state: State
    slope: float = 1.0
    """Of excess supply, on the scale of the search. It starts the next search."""

    @cached_property
    def groups(self) -> Tree:
        """The `prices`, `aggregates` and `statistics` of a result."""
        groups = self.state.model.scalars(self.state)
        groups["statistics"] |= self.state.model.stationary_statistics(self.state)
        return groups

    @cached_property
    def scalars(self) -> dict[str, float]:
        """By dotted path. The entries of a tracked list count too, as `statistics.steady_states.0`."""
        found = {path: value for path, value in scalars(self.groups).items() if value is not None}
        for name in self.state.model.tracked:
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


def respond(model: Model, price: float, start: Value | None, monitor: Monitor) -> State:
    """What agents do, and where they end up, at a given price."""
    if own := model.own_solution(monitor):
        return own
    solve, states = (
        solve_hjb if model.spec.solver.method == "implicit" else solve_hjb_explicitly,
        list[State](),
    )

    def surprise(belief: float | None) -> float:
        model.belief = belief
        value, policy = solve(model.problem(price), states.pop().value if states else start, monitor)
        states.append(State(model, price, value, policy, model.long_run(policy)))
        return 0.0 if belief is None else belief - model.outcome(policy, states[0].mass)

    if model.belief is None:
        surprise(None)
    else:
        bounds, tolerance = (model.belief - 20, model.belief + 20), monitor.tolerance / 30
        if (
            find_root(surprise, model.belief, 1.2, bounds, tolerance, monitor.max_iterations).outcome
            != "found"
        ):
            raise SolveError(
                "not_converged", f"at the price {price:.6g}, no transfer was found that returns the taxes."
            )
    return states[0]


def equilibrate(
    model: Model, near: Equilibrium | None, monitor: Monitor, price: float | None = None
) -> Equilibrium:
    """The equilibrium, starting from a `near` one (on any mesh) and, if given, a better guess of the `price`."""
    start = model.adopt(near.state) if near else None
    if near and near.state.model.belief is not None and model.belief is not None:
        model.belief = near.state.model.belief
    market = model.market()
    if market is None:
        state = respond(model, math.nan, start, monitor)
        monitor.step("agents", state.policy.error)
        return Equilibrium(state)
    search = _Search(model, market, start, monitor)
    guess = market.position(near.state.price if price is None else price) if near else 0.0
    slope = near.slope if near else 1.0
    for _ in range(_SEARCHES):
        root = find_root(search, guess, slope, (-REACH, REACH), monitor.tolerance, monitor.max_iterations)
        if root.outcome != "jump" or not model.is_smooth or abs(model.excess_supply(search.state)) > _NOISE:
            break
        guess = market.position(search.state.price)
    if root.outcome == "below" and (dip := search.dip()) is not None:
        root = find_root(search, dip, 1.0, (dip, REACH), monitor.tolerance, monitor.max_iterations)
    if root.outcome == "found":
        return Equilibrium(search.state, root.slope)
    if root.outcome in ("above", "below"):
        raise UnclearedError(model.uncleared(search.state, root.outcome == "above"), search.state)
    if root.outcome == "jump" and (mixture := _mixture(search.sides, monitor)):
        return Equilibrium(mixture)
    facts = (
        f"the market is still off by {model.excess_supply(search.state):.2g} of demand at a price of "
        f"{search.state.price:.10g}, against solver.tolerance = {monitor.tolerance:g}"
    )
    if root.outcome == "jump":
        reason = SolveError(
            "not_converged", f"{facts}: excess supply jumps there, as it can on a coarse grid."
        )
        raise UnclearedError(reason, search.state)
    raise SolveError("not_converged", f"{facts}: solver.max_iterations ran out.")


def straightened(excess: float) -> float:
    """The logarithm straightens supply's explosion; the factor keeps it finite when nobody saves."""
    return math.log1p(0.99 * max(excess, -1)) / 0.99


class _Search:
    """Excess supply by position. Each solve starts from the line through the last two."""

    state: State

    def __init__(self, model: Model, market: Market, start: Value | None, monitor: Monitor) -> None:
        self._model, self._market, self._start, self._monitor = model, market, start, monitor
        self.sides: dict[bool, tuple[State, float]] = {}
        self._curve: dict[float, float] = {}
        self._seen: list[tuple[float, Value]] = []

    def __call__(self, position: float) -> float:
        price = self._market.price(position)
        if self._seen:
            del self.state  # on a large grid it is a fifth of the memory
        self.state = respond(self._model, price, self._predict(price), self._monitor)
        self._seen = [*self._seen[-1:], (price, self.state.value)]
        excess = self._model.excess_supply(self.state)
        if not self._model.is_smooth:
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
        from scipy.optimize import minimize_scalar  # slow to import, and seldom needed

        found = minimize_scalar(
            self, bounds=(positions[least - 1], positions[least + 1]), options={"xatol": 1e-2}
        )
        return float(found.x) if found.fun < 0 else None

    def _predict(self, price: float) -> Value | None:
        if len(self._seen) < 2:
            return self._seen[0][1] if self._seen else self._start
        (older_price, older), (newer_price, newer) = self._seen
        if not 0 < abs(price - newer_price) < abs(newer_price - older_price):
            return newer
        return shifted(
            newer, difference(newer, older) * ((price - newer_price) / (newer_price - older_price))
        )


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
        if max(abs(model.excess_supply(state)), moved) <= monitor.tolerance:
            return state
    first, second = low.policy.generator, high.policy.generator
    assert isinstance(first, LineGenerator) and isinstance(second, LineGenerator)
    tried = [low]

    def excess(odds: float) -> float:
        weights = expit([-odds, odds])
        down, up = (
            np.tensordot(weights, pair, 1) for pair in ((first.down, second.down), (first.up, second.up))
        )
        generator = LineGenerator(down, up, first.chain)
        controls = {
            name: np.tensordot(weights, (x, high.policy.controls[name]), 1)
            for name, x in low.policy.controls.items()
        }
        policy = replace(low.policy, generator=generator, controls=controls)
        tried[0] = replace(low, policy=policy, mass=model.long_run(policy))
        monitor.count("mixing")
        return straightened(model.excess_supply(tried[0]))

    root = find_root(excess, 0.0, 0.3, (-80, 80), monitor.tolerance, monitor.max_iterations)
    return tried[0] if root.outcome == "found" else None
