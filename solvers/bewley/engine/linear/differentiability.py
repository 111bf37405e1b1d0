"""What must be smooth at the steady state, for an economy to have a first order there."""

from collections.abc import Collection

import numpy as np

from bewley.blocks.block import BlockState
from bewley.blocks.report import BINDING
from bewley.engine.dynamics.equations import Dynamics
from bewley.errors import Place, SolveError
from bewley.numerics.formulas.derivatives import Dual, dual
from bewley.numerics.markov.entry_exit import Renewing
from bewley.specs.moving import NO_SLOPE, no_slope_in, thresholds

# Slopes are compared this far to either side of rest, as a share of each variable's size.
_ASIDE = 1e-7
# Over that distance a smooth formula's slopes change by far less than this share of the largest, or this amount.
_KINK_SHARE, _KINK_AMOUNT = 1e-2, 1e-3


def require_motion(rest: BlockState) -> None:
    """Refuse agents without risk.

    On a grid they rest between two nodes, stay there after a tiny shock, and seem to live hand to mouth.
    """
    mesh = rest.mesh
    if rest.block.report.has_risk or isinstance(rest.policy.generator, Renewing):
        return
    if any(mesh.marginal(rest.mass, name)[1:-1].sum() > BINDING for name in mesh.axes):
        message = (
            "without risk, agents rest at a point, which a tiny shock does not move on a grid. Write their Euler "
            "equation and their budget among an economy's 'equations' instead."
        )
        raise SolveError.at((), message)


def require_no_kink(dynamics: Dynamics) -> None:
    """Refuse a rest that lies on a kink of a formula, where a rise and a fall have different responses."""
    names = sorted(dynamics.leaves)
    # A direction of no special kind, so that it does not run along a kink such as that of max(x, y).
    direction = np.random.default_rng(0).uniform(0.5, 1, len(names))
    nudges = _ASIDE * direction * [dynamics.sizes.get(name, 1.0) for name in names]

    def formulas(way: int) -> dict[Place, Dual]:
        leaves: dict[str, Dual] = {}
        for name, nudge in zip(names, nudges, strict=True):
            leaves[name] = dynamics.still[name][0] + way * nudge, {name: 1.0}
        scope = dynamics.scope(leaves)
        found = {dynamics.system.names.places[name]: scope[name] for name in dynamics.order}
        for name, equation in dynamics.equations.items():
            found[tuple(name.split(".", 1))] = dual(equation, scope)
        return found

    below = formulas(-1)
    for place, (_, above) in formulas(1).items():
        slopes = np.reshape([(slope, below[place][1][name]) for name, slope in above.items()], (-1, 2))
        gap = np.abs(slopes[:, 0] - slopes[:, 1]).max(initial=0)
        if not gap <= _KINK_SHARE * np.abs(slopes).max(initial=0) + _KINK_AMOUNT:
            message = "has a kink at rest, so a rise and a fall have different responses. Use a 'transition'."
            raise SolveError.at(place, message)


def without_response(dynamics: Dynamics, agent: str, decaying: Collection[str]) -> list[str]:
    """The agent's means that have no first-order response. Raises SolveError if the economy needs one that has none.

    The names that are `decaying` each follow one shock, so their whole future is known from their level.
    """
    state, member = dynamics.steady.states[agent], dynamics.system.members[agent]
    spec, values, moved = state.block.spec, dynamics.steady.values, list[str]()
    for name in dynamics.inputs[agent]:
        for path in member.levels(values, [name]):
            moved.append(path)
            cause = spec.without_derivative() or no_slope_in(spec, path)
            if not cause and name not in decaying and state.block.agent.reads_future(path):
                cause = f"{path} changes the unit of the value"
            if cause:
                message = f"no derivative can be taken, since {cause}. Use a 'transition'."
                raise SolveError.at(("agents", agent) if agent else (), message)
    nodes = state.mesh.variables() | state.block.agent.holdings()
    for name, formula in member.revaluation.items():
        if not np.allclose(formula.fold(values | nodes), nodes[name], rtol=1e-9, atol=1e-12):
            message = f"should leave {name} as it is at rest, as a*q/rest(q) does."
            raise SolveError.at(("agents", agent, "revaluation", name), message)
    jumpy = thresholds(spec, moved)
    for name in jumpy:
        if (term := f"{agent}.{name}") in dynamics.means:
            raise SolveError.at(dynamics.system.names.places[term], f"{term} has no response: {NO_SLOPE}")
    return jumpy


def discrete_shares(state: BlockState) -> list[str]:
    """The statistics `<choice>_share` of discrete choices. No tiny shock changes such a choice at any node."""
    policies = state.block.report.policies(state)
    return [f"{name}_share" for name, policy in policies.items() if policy.dtype.kind != "f"]
