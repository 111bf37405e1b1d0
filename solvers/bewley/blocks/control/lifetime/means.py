"""The aggregates of overlapping cohorts over one step in time, and the same as functions of where cohorts begin it.

Flows are means over the step, and at rest so are stocks. Only those place a jump in age, such as retirement, between
two steps. On a path a stock is wanted as the step begins, so the change that the mean has seen is taken off.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from bewley.blocks.ages import Renewal
from bewley.blocks.control.lifetime.block import LifetimeState
from bewley.blocks.control.lifetime.sheets import KnotSheet
from bewley.numerics.arrays import Array, Numeric
from bewley.specs.control import AGE


def by_node(state: LifetimeState, sheet: KnotSheet, name: str, ages: Array | None = None) -> Array:
    """On the sheet's mesh, an output that counts no moves: at those `ages`, or else over each knot's span."""
    agent, stack, policy, layout = state.block.agent, sheet.stack, sheet.policy, sheet.layout
    if name == "mass":
        return np.ones(stack.mesh.shape)
    if name not in agent.spec.means:
        return sheet.agent.by_node(name, policy)

    def at(ages: Array) -> Array:
        return agent.at_ages(stack.by_state(ages), stack.mesh).by_node(name, policy, policy.decision.value[0])

    if ages is not None:
        return at(ages)
    breaks = agent.breaks_in_mean(name)
    inner = [x for x in breaks if ((layout.lows < x) & (x < layout.highs)).any()]
    if not inner:
        return at((layout.lows + layout.highs) / 2)
    total = np.zeros(stack.mesh.shape)
    for low, high in pairwise(
        [layout.lows, *(np.clip(x, layout.lows, layout.highs) for x in inner), layout.highs]
    ):
        total += stack.by_state((high - low) / layout.spans) * at((low + high) / 2)
    return total


def summed(state: LifetimeState, function: Callable[[KnotSheet], Array]) -> Array:
    """By stage: a `function` on each sheet's mesh, summed over the time that the cohort spends at each node."""
    found = np.zeros(len(state.turnover.sizes))
    for sheet, crossed in zip(state.policy.sheets, state.turnover.crossed, strict=True):
        if sheet.layout.holds:
            found[sheet.layout.stages] += sheet.sums(function(sheet), crossed.spent)
    return found * state.turnover.sizes / state.block.agent.step


def by_stage(state: LifetimeState, name: str) -> Array:
    """What each stage adds to an output over the step."""
    turnover, agent = state.turnover, state.block.agent
    if name not in state.totals:
        if name == "entry":
            found = turnover.sizes * (np.arange(len(turnover.sizes)) == 0) / agent.step
        elif name in agent.rates:
            found = np.zeros(len(turnover.sizes))
            for sheet, crossed in zip(state.policy.sheets, turnover.crossed, strict=True):
                found[sheet.layout.stages] += sheet.counted(name, crossed)
            found *= turnover.sizes / agent.step
        else:
            found = summed(state, lambda sheet: by_node(state, sheet, name))
        state.totals[name] = found
    return state.totals[name]


def at_entry(state: LifetimeState, name: str) -> float | None:
    """The output `name`, if it is a mean over entrants."""
    rows = {"entry_value": 0} | {f"entry_{x}": 2 + k for k, x in enumerate(state.block.agent.spec.claims)}
    return float(np.vdot(state.policy.values[rows[name], 0], state.entrants)) if name in rows else None


def _seen(state: LifetimeState, name: str) -> Array | None:
    """For a stock, by cohort and node: how much of a change in the mass its mean over the step has seen.

    That is half of a change in a cohort's size. Implicit steps show one in its make-up half a part earlier.
    """
    agent, spec = state.block.agent, state.block.agent.spec
    if not agent.is_stock(name):
        return None
    if name == "mass" and not agent.move_ages:
        return np.full(state.mass.shape, 0.5)
    column, rows = (-1, *[1] * len(agent.mesh.shape)), state.mass.reshape(len(state.mass), -1)
    known: dict[str, Numeric] = {**spec.parameters, **agent.mesh.variables(), "mass": 1.0}
    formula = spec.formula(spec.means.get(name, name))
    levels = np.full(state.mass.shape, formula.fold(known | {AGE: agent.ages.reshape(column)}))
    levels[~np.isfinite(levels)] = 0.0
    per_head = (np.vecdot(levels.reshape(rows.shape), rows) / np.maximum(rows.sum(axis=1), 1e-300)).reshape(
        column
    )
    of_size: Numeric = 0.5
    of_make_up: Numeric = (1 + 1 / state.policy.sheets[0].parts) / 2
    if agent.move_ages:
        # At such an age a whole cohort moves, in one step or in the next, which says nothing of the trend.
        gaps = np.abs(agent.ages[:, None] - agent.move_ages).min(axis=1) / agent.step
        is_far = np.clip(gaps - 1, 0, 1).reshape(column)
        of_make_up = of_make_up * is_far
        if any(x.move.exit and x.move.rate is None for x in spec.moves):
            of_size = of_size * is_far
    return np.asarray(of_size * per_head + of_make_up * (levels - per_head))


def _total(state: LifetimeState, name: str) -> float:
    total = float(by_stage(state, name).sum())
    if state.is_at_rest or (seen := _seen(state, name)) is None:
        return total
    return total - float(np.vdot(seen, state.turnover.later - state.mass))


def mass_of(state: LifetimeState) -> float:
    """What totals are divided by. Where leavers are replaced, the mass over a step is only nearly 1."""
    return _total(state, "mass") if state.block.agent.renewal is Renewal.REPLACED else 1.0


def mean(state: LifetimeState, name: str) -> float:
    own = at_entry(state, name)
    return _total(state, name) / mass_of(state) if own is None else own


def sensitivity(state: LifetimeState, name: str) -> Array:
    """By cohort and node, what one more agent there adds to the `mean`, with all that it does in the step."""
    if at_entry(state, name) is not None:
        return np.zeros(state.mass.shape)
    own = _of_total(state, name)
    if state.block.agent.renewal is Renewal.AT_RATE:
        return own
    return (own - mean(state, name) * _of_total(state, "mass")) / mass_of(state)


def _of_total(state: LifetimeState, name: str) -> Array:
    agent, seen = state.block.agent, _seen(state, name)
    found = np.zeros(state.policy.values.shape[1:])
    found[:-1] -= 0.0 if seen is None else seen * agent.step
    found = _expected(state, found, name) / agent.step
    own = found[1:] + (0.0 if seen is None else seen)
    if agent.renewal is Renewal.AT_RATE:
        return np.asarray(own)
    # Whoever leaves in the step is replaced in it.
    alive = np.ones(found.shape)
    alive[-1] = 0.0
    alive = _expected(state, alive, None)
    entrant = np.vdot(found[0], state.entrants) + (name == "entry") / agent.step
    return np.asarray(own + (1 - alive[1:]) * entrant / np.vdot(alive[0], state.entrants))


def _expected(state: LifetimeState, functions: Array, name: str | None) -> Array:
    """By stage: the `functions` at its end, plus what is added to the output `name` in it, as seen from its start."""
    is_rate = name in state.block.agent.rates
    for sheet in state.policy.sheets:
        is_flow = name and not is_rate and sheet.layout.holds
        flow = sheet.stack.split(by_node(state, sheet, name)) if name and is_flow else 0.0
        counted = name if is_rate and name != "entry" else None
        functions[sheet.layout.stages] = sheet.expected(functions[sheet.layout.stages], flow, counted)
    return functions
