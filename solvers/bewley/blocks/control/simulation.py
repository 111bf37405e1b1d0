"""Checks of the paths up to a horizon, by other means than found them.

Grids that share a bias agree with one another. So one agent's path is put back into the spec's own formulas, between
the nodes and at other dates, and a distribution is compared with agents who are simulated off the grid. Either way,
the reward that is realised must come to the value.
"""

import math
from typing import Any

import numpy as np
import scipy

from bewley.blocks.control.horizon import DatedPolicy, FiniteControl, Step
from bewley.blocks.laws import controlled
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import Formula, parse_formula
from bewley.numerics.hjb.tables import VALUE
from bewley.numerics.markov.motion import Agents, Motion, Reader
from bewley.runtime.progress import pulse
from bewley.specs.distributions import Point

_AGENTS = 1024
# So many standard errors of a gap are put down to the draws. Chance passes them about once in 16,000 figures.
_CHANCE = 4.0
# Gauss's two points, as shares of a span.
_GAUSS = (1 + np.array([[-1], [1]]) / math.sqrt(3)) / 2


def discounts(agent: FiniteControl) -> Array:
    """The integral of the discount factor over each step's span."""
    rho = agent.spec.discount_rate
    return np.asarray(
        np.exp(-rho * agent.borders[:-1]) * agent.spans * scipy.special.exprel(-rho * agent.spans)
    )


def discrepancies(
    agent: FiniteControl, dated: DatedPolicy, means: dict[str, Array]
) -> tuple[dict[str, Array], float]:
    """How far those `means` are off at each step, and how far the value at the start is from what is realised."""
    is_one_path = bool(agent.only_start(dated.steps))
    gaps, rewards, values, chance = (_own_equations if is_one_path else _simulated)(agent, dated, means)
    # A steep penalty would magnify the least overshoot, so the last stretch is taken at its value.
    last = int(agent.times.searchsorted(agent.t[-1] - agent.last_stretch))
    weights = discounts(agent)[: last + 1]
    later = math.exp(-agent.spec.discount_rate * agent.times[last])
    weights[-1] *= (agent.times[last] - agent.borders[last]) / agent.spans[last]
    realised = weights @ rewards[: last + 1] + later * values[last]
    doubt = weights @ chance[0, : last + 1] + later * chance[1, last]
    shortfall = abs(realised - np.vdot(dated.steps[0].value, dated.ends[0])) - doubt
    return {name: np.nan_to_num(gap, posinf=0, neginf=0) for name, gap in gaps.items()}, (
        max(float(shortfall), 0.0) if math.isfinite(shortfall) else 0.0
    )


def _at_nodes(step: Step, formula: Formula) -> Any:
    return formula.fold(step.agent.parameters | step.agent.variables(step.policy) | {VALUE: step.value})


def _own_equations(
    agent: FiniteControl, dated: DatedPolicy, means: dict[str, Array]
) -> tuple[dict[str, Array], Array, Array, Array]:
    """The gaps; the reward and the value by step; and no allowance for chance.

    A state's gap is what its own drift along the path adds up to, less the drifts at the nodes, which moved it.
    """
    spec, steps = agent.spec, dated.steps
    values = np.array([np.vdot(each.value, each.mass) for each in steps])
    dates = agent.borders[:-1] + _GAUSS * agent.spans
    scope = spec.parameters | {"z": agent.mesh.mean_z} | means | {VALUE: values, "t": dates}
    gaps = {name: np.zeros(len(steps)) for name in means}
    for name in spec.means:
        gaps[name] = parse_formula(spec.means[name]).raw(scope).mean(axis=0) - means[name]
    for name, state in spec.states.items():
        drift = parse_formula(state.drift)
        moved = [np.sum(_at_nodes(each, drift) * each.mass) for each in steps]
        gaps[name] = np.cumsum(agent.spans * (drift.raw(scope).mean(axis=0) - moved))
    return gaps, steps[0].agent.reward.raw(scope).mean(axis=0), values, np.zeros((2, len(steps)))


def _simulated(
    agent: FiniteControl, dated: DatedPolicy, means: dict[str, Array]
) -> tuple[dict[str, Array], Array, Array, Array]:
    """Like `_own_equations`, with what chance can explain taken off the gaps, and given for the other two."""
    spec, mesh, random = agent.spec, agent.mesh, np.random.default_rng(0)
    agents = Agents.drawn(mesh, dated.ends[0], _AGENTS, random)
    if isinstance(spec.initial_distribution, Point):
        agents.gather(mesh, dated.ends[0])
    found, variances = np.empty((2, len(means) + 2, len(dated.steps)))
    for index, (step, time, span) in enumerate(zip(dated.steps, agent.times, agent.spans, strict=True)):
        outputs = [step.agent.by_node(name, step.policy) for name in means]
        outputs += [np.full(mesh.shape, _at_nodes(step, step.agent.reward)), step.value]
        halfway = Motion(controlled(spec, mesh, step.policy.controls, float(time)), span / 2, agent.t[-1])
        halfway(agents, random, lambda *_: pulse())
        seen = Reader(mesh, {str(k): x for k, x in enumerate(outputs)})(agents)
        halfway(agents, random, lambda *_: None)
        # Rare events that nobody drew still show in the grid's distribution.
        by_node, mass = (
            np.nan_to_num(np.reshape(outputs, (len(outputs), -1)), posinf=0, neginf=0),
            step.mass.ravel(),
        )
        found[:, index] = seen.mean(axis=1)
        variances[:, index] = np.maximum(seen.var(axis=1), (by_node - (by_node @ mass)[:, None]) ** 2 @ mass)
    chance, gaps = _CHANCE * np.sqrt(variances / _AGENTS), found[:-2] - list(means.values())
    beyond = gaps - np.clip(gaps, -chance[:-2], chance[:-2])
    return dict(zip(means, beyond, strict=True)), found[-2], found[-1], chance[-2:]
