"""Refusing a path on which demands that jump with prices feed back on those prices, where no spot price helps."""

import numpy as np
import scipy

from bewley.engine.dynamics.equations import Dynamics
from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.spot_prices import SpotMarket
from bewley.errors import SolveError


def require_no_stairs(transition: TransitionProblem) -> None:
    """At some dates such a market clears only on the edge of a stair, which Newton's method never finds."""
    dynamics, states = transition.dynamics, transition.after.states
    jumping = [
        term
        for term, (agent, _) in dynamics.means.items()
        if states[agent].block.agent.has_stairs and term not in dynamics.stocks
    ]
    if not jumping or SpotMarket.of(transition):
        return
    simultaneous = _simultaneous(dynamics)
    for term in jumping:
        if term in simultaneous:
            agent = dynamics.means[term][0]
            message = (
                f"{term} feeds back on the agent's own prices, and {states[agent].block.spec.without_derivative()}. "
                "A path is then found only with one variable and no d(), where that variable moves no field of an "
                "agent but its prices. Make any others 'definitions'. Steady states have no such limit."
            )
            raise SolveError.at(("agents", agent), message)


def _simultaneous(dynamics: Dynamics) -> set[str]:
    """The variables that are determined together with others: the Dulmage-Mendelsohn blocks of more than one."""
    reads = [dynamics.moving(*formula.names) for formula in dynamics.equations.values()]
    for term, (agent, _) in dynamics.means.items():
        reads.append({term} | dynamics.moving(*dynamics.inputs[agent], *dynamics.news[agent]))
    reads += [{name} for name in dynamics.instruments]
    rates = dynamics.system.names.rates
    levels = [{rates.get(name, name) for name in row} for row in reads]
    incidence = np.array([[name in row for name in dynamics.variables] for row in levels])
    graphs = scipy.sparse.csgraph
    equation_of = graphs.maximum_bipartite_matching(scipy.sparse.csr_array(incidence), perm_type="row")
    _, blocks = graphs.connected_components(incidence[equation_of], connection="strong")
    sizes = np.bincount(blocks)
    return {name for name, block in zip(dynamics.variables, blocks, strict=True) if sizes[block] > 1}
