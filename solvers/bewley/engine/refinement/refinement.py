"""Where an automatic grid needs more nodes, judged from a solution on it."""

import math
from dataclasses import replace

import numpy as np

from bewley.blocks.block import AGE, BlockState
from bewley.engine.refinement.choice import Choice, free_axes, free_sources
from bewley.engine.refinement.solution import BlockSolution
from bewley.specs import Spec
from bewley.specs.grid import Crowd

# Beyond so many nodes, or numbers in their factors, an accurate grid is not refined for the sake of its extrapolation.
_DOUBT_NODES, _DOUBT_FACTORS = 50_000, 850_000
# At most this many times the cells at once, so that a rough estimate cannot call for a huge grid.
_MOST = 16.0
# A crowd is no narrower than this share of its axis.
_NARROWEST = 1e-7
# With fewer occupied cells than this, the level with a quarter of them has under two.
_BLIND = 8
# A grid is accurate below this share of an allowance. The margin covers the error of the estimates themselves.
_ACCURATE = 0.9
# With more exogenous states than this, a grid whose errors are only cautious figures grows by a quarter of the most.
_MANY_STATES = 8
# Another solve is worth it for this many times the nodes, by whether several axes share them; or for twice on any one.
_WORTH_A_SOLVE = {False: 1.1, True: 1.4}
# The share of an allowance that a finer grid aims for.
_GOAL = 0.75
# What still looks like a point after so many zooms is taken to be one, unless that is not accurate enough.
_LOOKS, _MOST_ZOOMS = 3, 6


def is_blind(state: BlockState, axis: str) -> bool:
    """Whether what matters covers so few cells that the coarsest level has one or none for it."""
    return state.block.report.occupied_cells(state, axis) < _BLIND


def _is_accurate(spec: Spec, solution: BlockSolution) -> bool:
    return not solution.excess(dict.fromkeys(free_sources(spec), 1)) > _ACCURATE


def magnified(spec: Spec, choice: Choice, solution: BlockSolution, zooms: int) -> Choice:
    """The grid with nodes crowded around what is small beside it, unless they are already, after so many `zooms`."""
    crowds, state = dict(choice.crowds), solution.state
    for name, nodes in state.block.mesh.axes.items():
        may_hide = is_blind(state, name) and zooms < _LOOKS
        may_zoom = spec.axes()[name].is_free and zooms < _MOST_ZOOMS
        if not may_zoom or (_is_accurate(spec, solution) and not may_hide):
            continue
        least = _NARROWEST * float(max(nodes[-1] - nodes[0], abs(nodes[0])))
        wanted = state.block.report.crowd(state, name)
        wanted = [Crowd(at=each.at, width=max(each.width, least)) for each in wanted]
        if not all(any(_serves(old, new) for old in crowds.get(name, [])) for new in wanted):
            crowds[name] = wanted
    return replace(choice, crowds=crowds)


def _serves(old: Crowd, new: Crowd) -> bool:
    return old.width / 2 < new.width and abs(old.at - new.at) < max(old.width, new.width / 4)


def refined(spec: Spec, choice: Choice, solution: BlockSolution, share: float) -> Choice:
    """The sizes at which the free axes should be accurate enough, within a `share` of the budget."""
    if not free_sources(spec):
        return choice
    is_accurate, before, free = _is_accurate(spec, solution), choice, free_sources(spec)
    excess = {
        source: {path: solution.by_source[source][path].error / x for path, x in solution.allowances.items()}
        for source in free
    }
    # For each scalar: the share of its allowance that is left to the grid, and that of each diffusion.
    goals = dict.fromkeys(solution.allowances, _GOAL)
    diffusions = [source for source in free if source != "grid"]
    allowed = {
        path: max(_GOAL / 3, _GOAL - excess.get("grid", goals | {path: 0})[path]) / max(len(diffusions), 1)
        for path in goals
    }
    needs = {
        source: max(np.nan_to_num(x / allowed[path]) for path, x in excess[source].items())
        for source in diffusions
    }
    for source in sorted(diffusions, key=lambda source: -needs[source]) if not is_accurate else ():
        diffusion = solution.spec.diffusions()[source]
        if needs[source] > 1:
            fineness = min(needs[source], _MOST) ** (1 / diffusion.order)
            choice = choice.with_states(spec, source, diffusion.points_for(fineness) + 2)
        goals = {path: x - np.fmin(excess[source][path], allowed[path]) for path, x in goals.items()}
    factors, state = dict.fromkeys(free_axes(spec), 1.0), solution.state
    if factors and not is_accurate and any(x > goals[path] for path, x in excess["grid"].items()):
        may_refine_age = spec.most_substeps > 1 and AGE in solution.by_axis
        factors = _factors(solution, [*factors, AGE] if may_refine_age else list(factors), goals)
    elif factors and state.block.spec.is_smooth and not solution.by_axis:
        is_cheap = state.mass.size < min(_DOUBT_NODES, _DOUBT_FACTORS / state.mass.shape[-1])
        factors = dict.fromkeys(factors, 2.0 if is_cheap and solution.doubt("grid") > 0.5 else 1.0)
    if unresolved := factors and state.block.report.unresolved(state):
        factors = {name: max(factor, min(1.5 * unresolved.factor, _MOST)) for name, factor in factors.items()}
    # A cautious error can be many times too large, which is dear with many states.
    is_dear = (
        state.mass.shape[-1] > _MANY_STATES
        and solution.by_source["grid"][next(iter(solution.allowances))].order is None
    )
    growth, most = math.prod(factors.values()), _MOST / 4 if is_dear or AGE in factors else _MOST
    if growth > most:
        least = {AGE: min(factors[AGE], 2.0)} if spec.age_grid and AGE in factors else {}
        share_each = (most / growth) ** (1 / len(factors))
        factors = {name: max(x * share_each, least.get(name, 0.0)) for name, x in factors.items()}
    better = choice.with_cells(spec, factors, share)
    ratios = [better.points[name] / choice.points[name] for name in free_axes(spec)]
    ratios += [better.substeps / choice.substeps] * (better.substeps != choice.substeps)
    # At the limit on size, only a very different shape is worth another solve.
    has_grown = math.prod(ratios) > _WORTH_A_SOLVE[len(ratios) > 1] or max(ratios, default=1) > 2
    return better if has_grown or choice.states != before.states else choice


def _is_first(spec: Spec, name: str) -> bool:
    return name != AGE and (spec.axes()[name].size or 0) <= spec.first_points


def _factors(solution: BlockSolution, names: list[str], goals: dict[str, float]) -> dict[str, float]:
    """For each axis, how many times the cells bring its part of every error within its part of that one's goal."""
    factors = dict.fromkeys(names, 1.0)
    for path, allowed in solution.allowances.items():
        excess, goal = solution.by_source["grid"][path].error / allowed, goals[path]
        # An axis that is not free, such as age, takes up part of the goal too.
        count = max(len(names), len(solution.by_axis))
        is_erratic = solution.by_source["grid"][path].order is None
        for name in names:
            # Where the coarsest level is too coarse to converge steadily, the blame can fall on that other axis.
            if count > len(names) and is_erratic and excess > goal and _is_first(solution.spec, name):
                factors[name] = max(factors[name], 2.0)
            # Errors from a state and from a life's steps can cancel in the level that blames one of them.
            if name == AGE and solution.spec.age_grid and is_erratic and excess > goal:
                factors[name] = max(factors[name], 2.0)
            if math.isfinite(part := excess * solution.share(name, path)) and excess > goal:
                needed = (part / max(goal / count, goal - (excess - part))) ** (1 / solution.spec.order(name))
                factors[name] = max(factors[name], needed)
    return factors
