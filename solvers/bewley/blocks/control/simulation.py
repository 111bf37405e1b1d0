"""Single agents up to a horizon: panels of them, and checks of the paths by other means than found them.

Grids that share a bias agree with one another. So one agent's path is put back into the spec's own formulas, between
the nodes and at other dates, and a distribution is compared with agents who are simulated off the grid. Either way,
the reward that is realised must come to the value.
"""

import math
from itertools import pairwise

import numpy as np
import scipy

from bewley.blocks.ages import AgedState
from bewley.blocks.control.horizon import ControlStage, FiniteControl
from bewley.blocks.control.law import controlled
from bewley.blocks.histories import drawn_from
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import Formula
from bewley.numerics.hjb.tables import VALUE
from bewley.numerics.markov.forward_steps import Drawing
from bewley.numerics.markov.simulation import Interpolator, Simulator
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
    agent: FiniteControl, state: AgedState[ControlStage], means: dict[str, Array]
) -> tuple[dict[str, Array], float]:
    """How far those `means` are off at each step, and how far the value at the start is from what is realised."""
    is_one_path = agent.is_one_path(state.stages[0])
    gaps, rewards, values, chance = (_own_equations if is_one_path else _simulated)(agent, state, means)
    # A steep penalty would magnify the least overshoot, so the last stretch is taken at its value.
    last = int(agent.ages.searchsorted(agent.t[-1] - agent.last_stretch))
    weights = discounts(agent)[: last + 1]
    later = math.exp(-agent.spec.discount_rate * agent.ages[last])
    weights[-1] *= (agent.ages[last] - agent.borders[last]) / agent.spans[last]
    realised = weights @ rewards[: last + 1] + later * values[last]
    doubt = weights @ chance[0, : last + 1] + later * chance[1, last]
    shortfall = abs(realised - np.vdot(state.stages[0].value[0], agent.start)) - doubt
    gaps = {name: np.nan_to_num(gap, posinf=0, neginf=0) for name, gap in gaps.items()}
    return gaps, max(float(shortfall), 0.0) if math.isfinite(shortfall) else 0.0


def _at_nodes(step: ControlStage, formula: Formula) -> Array:
    known = step.agent.parameters | step.agent.variables(step.policy) | {VALUE: step.value[0]}
    return np.asarray(formula.fold(known))


def _own_equations(
    agent: FiniteControl, state: AgedState[ControlStage], means: dict[str, Array]
) -> tuple[dict[str, Array], Array, Array, Array]:
    """The gaps; the reward and the value by step; and no allowance for chance.

    A state's gap is what its own drift along the path adds up to, less the drifts at the nodes, which moved it.
    """
    spec, steps = agent.spec, list(zip(state.stages, state.cohorts, strict=True))
    values = np.array([np.vdot(step.value[0], mass) for step, mass in steps])
    dates = agent.borders[:-1] + _GAUSS * agent.spans
    scope = spec.parameters | {"z": agent.mesh.mean_z} | means | {VALUE: values, "t": dates}
    gaps = {name: np.zeros(len(steps)) for name in means}
    for name in spec.means:
        gaps[name] = spec.formula(spec.means[name]).raw(scope).mean(axis=0) - means[name]
    for name, own in spec.states.items():
        drift = spec.formula(own.drift)
        moved = [np.sum(_at_nodes(step, drift) * mass) for step, mass in steps]
        gaps[name] = np.cumsum(agent.spans * (drift.raw(scope).mean(axis=0) - moved))
    return gaps, state.stages[0].agent.reward.raw(scope).mean(axis=0), values, np.zeros((2, len(steps)))


def _simulated(
    agent: FiniteControl, state: AgedState[ControlStage], means: dict[str, Array]
) -> tuple[dict[str, Array], Array, Array, Array]:
    """Like `_own_equations`, with what chance can explain taken off the gaps, and given for the other two."""
    spec, mesh, random = agent.spec, agent.mesh, np.random.default_rng(0)
    drawing = Drawing(mesh, agent.t[-1], random, lambda *_: pulse())
    agents = drawn_from(agent.start, _AGENTS, drawing, is_point=isinstance(spec.start, Point))
    found, variances = np.empty((2, len(means) + 2, len(state.stages)))
    for index, (step, time, span) in enumerate(zip(state.stages, agent.ages, agent.spans, strict=True)):
        outputs = [step.agent.by_node(name, step.policy) for name in means]
        outputs += [np.full(mesh.shape, _at_nodes(step, step.agent.reward)), step.value[0]]
        halfway = Simulator(
            controlled(spec, mesh, step.policy.controls, {"t": float(time)}), span / 2, agent.t[-1]
        )
        halfway(agents, random, drawing.spend)
        seen = Interpolator(mesh, {str(k): x for k, x in enumerate(outputs)})(agents)
        halfway(agents, random, lambda *_: None)
        # Rare events that nobody drew still show in the grid's distribution.
        by_node = np.nan_to_num(np.reshape(outputs, (len(outputs), -1)), posinf=0, neginf=0)
        mass = state.cohorts[index].ravel()
        found[:, index] = seen.mean(axis=1)
        variances[:, index] = np.maximum(seen.var(axis=1), (by_node - (by_node @ mass)[:, None]) ** 2 @ mass)
    chance, gaps = _CHANCE * np.sqrt(variances / _AGENTS), found[:-2] - list(means.values())
    beyond = gaps - np.clip(gaps, -chance[:-2], chance[:-2])
    return dict(zip(means, beyond, strict=True)), found[-2], found[-1], chance[-2:]


def draw_paths(
    agent: FiniteControl, columns: list[dict[str, Array]], t: Array, table: Array, drawing: Drawing
) -> None:
    """A `Histories.draw`, from the `columns` of each stage. A stage's law holds while it is the nearest."""
    spec, times, borders = agent.spec, agent.ages, agent.borders[1:-1]
    mesh, step, random, spend = drawing
    agents = drawn_from(agent.start, table.shape[2], drawing, is_point=isinstance(spec.start, Point))
    table[:, 0] = Interpolator(mesh, columns[0])(agents)
    for date, (start, end) in enumerate(pairwise(t.tolist()), 1):
        first, last = int(borders.searchsorted(start, "right")), borders.searchsorted(end, "left")
        for index, length in enumerate(np.diff([start, *borders[first:last], end]).tolist(), first):
            law = controlled(spec, mesh, columns[index], {"t": float(times[index])})
            Simulator(law, length, step)(agents, random, spend)
        before, weight = divmod(float(np.interp(end, times, np.arange(len(times)))), 1)
        own, later = columns[int(before)], columns[int(before) + (weight > 0)]
        between = {name: x + weight * (later[name] - x) for name, x in own.items()}
        table[:, date] = Interpolator(mesh, between)(agents)
