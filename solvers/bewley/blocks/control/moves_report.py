"""What is reported of a control agent with regimes, moves, entry or claims."""

import math
from collections.abc import Mapping

import numpy as np

from bewley.blocks.agent import Behaviour
from bewley.blocks.control import flows
from bewley.blocks.control.agent import Control
from bewley.blocks.control.panel import histories_of
from bewley.blocks.control.regime_flows import regime_flows
from bewley.blocks.control.report import ControlReport
from bewley.blocks.report import Histories
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.moves_policy import MovesPolicy
from bewley.numerics.hjb.variational_inequality import MovesProblem
from bewley.numerics.markov.generators import Generator
from bewley.numerics.markov.per_head import PerHead
from bewley.specs.control import ControlSpec
from bewley.specs.grid import Crowd
from bewley_client.results.tree import Tree

# The share by which a rate, total, regime or claim may be off, and the entrants' value; and the factor on both with
# more than one state.
_ALLOWED, _ALLOWED_AT_ENTRY, _WITH_MORE_STATES = 5e-3, 2e-3, 5
# A regime counts as holding at least this share of the mass, and a move as made by it in the time 1/rho.
_RARE = 1e-3
# The entrants' value counts as at least this share of the value's typical size among them, since free entry makes it 0.
_LEAST_AT_ENTRY = 0.1


def policy_of(state: Behaviour) -> MovesPolicy:
    assert isinstance(state.policy, MovesPolicy)
    return state.policy


class MovesReport(ControlReport):
    @property
    def stepped(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for name, option in self.spec.options.items() if option.taste is None)

    def value(self, state: Behaviour) -> Array:
        """That to which the policy responds. Where agents act at once, it follows prices at once."""
        return np.asarray(policy_of(state).decision.value[0])

    def _at_entry(self, name: str, state: Behaviour) -> Array | None:
        """By node, that of which the output `name` is the mean over entrants, if it is one."""
        own = name.removeprefix("entry_")
        if not self.spec.entry or own == name or own not in ("value", *self.spec.claims):
            return None
        return self.value(state) if own == "value" else state.policy.controls[own]

    def output(self, name: str, state: Behaviour) -> Array:
        """Entrants add to some outputs whatever the distribution, which only the `mean` has."""
        if name in self.agent.rates and not (name == "entry" and policy_of(state).moving.entry is not None):
            return flows.tally(self.spec, name, policy_of(state)).while_waiting
        if self.spec.entry and (name in ("entry", "mass") or self._at_entry(name, state) is not None):
            return np.full(self.mesh.shape, float(name == "mass"))
        return super().output(name, state)

    def mean(self, name: str, state: Behaviour) -> float:
        policy = policy_of(state)
        if name in self.agent.rates:
            return flows.rate(self.spec, name, policy, state.mass, state.passage)
        if (own := self._at_entry(name, state)) is not None and policy.moving.births is not None:
            return float(np.vdot(own, policy.moving.births))
        return super().mean(name, state)

    def policies(self, state: Behaviour) -> dict[str, Array]:
        return self.agent.controls(state.policy) | options_taken(self.agent, policy_of(state))

    def stationary_statistics(self, state: Behaviour) -> Tree:
        between = regime_flows(self.spec, policy_of(state), state.mass) if self.spec.regimes else {}
        return super().stationary_statistics(state) | ({"flows": between} if between else {})

    def histories(self, state: Behaviour) -> Histories | None:
        if self.spec.has_only_plain_jumps:
            return None
        return histories_of(self.agent, policy_of(state), state.mass, self.policies(state))

    def motion(self, state: Behaviour) -> Generator:
        return PerHead.of(policy_of(state).moving)

    def grids(self) -> Tree:
        return super().grids() | ({"regime": list(self.spec.regimes)} if self.spec.regimes else {})

    def shown(self, array: Array) -> Array:
        if not self.spec.regimes:
            return super().shown(array)
        return array.reshape(*array.shape[:-1], *([-1] if self.spec.process else []), len(self.spec.regimes))

    def arrays(self, state: Behaviour) -> Tree:
        arrays, policies = (
            super().arrays(state),
            where_defined(self.agent, policy_of(state), self.policies(state)),
        )
        value = np.where(self.shown(self.mesh.is_inside.astype(np.float64)), arrays["value"], math.nan)
        return arrays | {"value": value, "policies": {name: self.shown(x) for name, x in policies.items()}}

    def thresholds(self, state: Behaviour, axis: str) -> list[Crowd]:
        acting = (
            sum((np.abs(self.output(name, state)) for name in self.spec.lumps), 0 * state.mass) * state.mass
        )
        if not acting.any():
            return []
        nodes, weights = self.mesh.axes[axis], self.mesh.marginal(acting, axis)
        at = float(np.average(nodes, weights=weights))
        spread = math.sqrt(np.average((nodes - at) ** 2, weights=weights))
        return [Crowd(at=at, width=max(spread, self._deviation(axis, state) / 2, np.diff(nodes).max()))]

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        policy, mass = policy_of(state), float(state.mass.sum())
        names = [*self.spec.rates, *self.spec.claims]
        gross = {name: float(np.vdot(np.abs(self.output(name, state)), state.mass)) for name in names}
        if (births := policy.moving.births) is not None:
            gross["entry_value"] = float(np.vdot(np.abs(self.value(state)), state.mass / mass + births)) / 2
        own = allowed_in_moves(self.spec, scalars, gross, mass, self.spec.discount_rate)
        return super().allowances(state, scalars) | own


def allowed_in_moves(
    spec: ControlSpec, scalars: Mapping[str, float], gross: Mapping[str, float], mass: float, pace: float
) -> dict[str, float]:
    """The allowances of regimes, rates, claims and entry, where the rate `pace` sets the scale of time.

    A total may net out, as purchases and sales do. So `gross` has each rate and claim with its parts counted whatever
    their sign, and as `entry_value` the value's typical size.
    """
    sizes = {name: max(scalars[f"aggregates.{name}"], _RARE * mass) for name in spec.regimes}
    for name in spec.rates:
        least = _RARE * pace * mass * any(name == each.name for each in spec.moves)
        sizes[name] = max(abs(scalars[f"aggregates.{name}"]), gross[name], least)
    allowed = {name: _ALLOWED * size for name, size in (sizes | {x: gross[x] for x in spec.claims}).items()}
    if spec.entry:
        typical = _LEAST_AT_ENTRY * gross["entry_value"]
        allowed["entry_value"] = _ALLOWED_AT_ENTRY * max(abs(scalars["aggregates.entry_value"]), typical)
        allowed["mass"] = _ALLOWED * mass
    factor = _WITH_MORE_STATES if len(spec.states) > 1 else 1
    return {f"aggregates.{name}": float(factor * x) or math.inf for name, x in allowed.items()}


def _acts(policy: MovesPolicy) -> np.ndarray:
    acts = policy.moving.is_instant
    return np.zeros(policy.waits.shape, bool) if acts is None else acts


def options_taken(agent: Control, policy: MovesPolicy) -> dict[str, Array]:
    """For each option: whether it is taken, or its probability at a chance; and the values that it picks."""
    shape = agent.mesh.shape
    problem, decision, found = agent.facing(policy), policy.decision, dict[str, Array]()
    assert isinstance(problem, MovesProblem)
    for index, named in enumerate(agent.spec.moves):
        if not named.is_option:
            continue
        if index in decision.options:
            taken = 1.0 * (decision.taken == decision.options.index(index)) * _acts(policy).ravel()
        else:
            chances = problem.moves[index].rate
            taken = decision.rates[index] / np.where(chances > 0, chances, np.inf)
            taken *= problem.moves[index].level > 0
        found[named.label] = taken.reshape(shape)
        found |= {name: np.full(shape, decision.outcomes[index].scope[name]) for name in named.move.choose}
    return found


def where_defined(agent: Control, policy: MovesPolicy, policies: dict[str, Array]) -> dict[str, Array]:
    """Nothing has a value outside its regime's bounds, and no control has one where agents act at once."""
    while_waiting = {*agent.spec.controls, *(f"drift_{name}" for name in agent.spec.states)}
    waits, is_inside = ~_acts(policy), agent.mesh.is_inside
    return {
        name: np.where(waits if name in while_waiting else is_inside, x, math.nan)
        for name, x in policies.items()
    }
