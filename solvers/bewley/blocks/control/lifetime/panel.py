"""Histories of agents with a lifetime.

At rest the rows of a panel are independent, so they need not keep to one date. All are taken through the knots of a
life in turn, each from its own age and with its own dates. Those who have left then start the next generation.
"""

import numpy as np

from bewley.blocks.control.lifetime.block import LifetimeState
from bewley.blocks.control.lifetime.sheets import KnotSheet
from bewley.blocks.control.moves_report import options_taken
from bewley.blocks.control.panel import Follower, PanelRows, sums_of
from bewley.blocks.report import Histories
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.markov.forward_steps import Drawing
from bewley.numerics.markov.simulation import Agents
from bewley.specs.control import AGE


def histories_of_lives(rest: LifetimeState) -> Histories:
    """The `age`, and then the columns of any agent with moves."""
    sheets = rest.policy.sheets[::-1]
    followers = {0: _follower(sheets[0])}

    def draw(t: Array, table: Array, drawing: Drawing) -> np.ndarray:
        count = table.shape[2]
        agents, ages, knots = _living(rest, count, drawing)
        panel = PanelRows(sheets[0].agent, agents, rest.entrants, table, drawing)
        panel.ages[:], rows, is_first = ages, np.arange(count), True
        while len(rows):
            for index, sheet in enumerate(sheets):
                if len(own := rows[panel.is_under_way(rows) & (knots[rows] <= index)]):
                    follower = followers[index] = followers.get(index) or _follower(sheet)
                    panel.settle(follower.rules, own)
                    if is_first:  # a place that is drawn at a node may lie just beyond a threshold
                        panel.collected(own[(knots[own] == index) & ~panel.is_unborn[own]])
                    if sheet.layout.holds:
                        follower.follow(panel, own, float(sheet.layout.highs[0]))
            panel.replace(rows[panel.is_under_way(rows)])
            rows, is_first = np.flatnonzero(panel.is_unborn), False
            panel.is_unborn[:], panel.ages[rows], knots[rows] = False, 0.0, 0
        return panel.born

    return Histories({AGE: np.zeros(1)} | followers[0].columns | sums_of(rest.block.agent.spec), draw)


def _follower(sheet: KnotSheet) -> Follower:
    policies = sheet.agent.controls(sheet.policy) | options_taken(sheet.agent, sheet.policy)
    return Follower(sheet.agent, sheet.policy, policies)


def _living(rest: LifetimeState, count: int, drawing: Drawing) -> tuple[Agents, Array, np.ndarray]:
    """So many of the living: their places, their ages, and the knots from birth in whose spans those lie."""
    sheets, crossed, random = rest.policy.sheets[::-1], rest.turnover.crossed[::-1], drawing.random
    masses = np.array([max(each.spent.sum(), 0.0) for each in crossed])
    if not masses.any():
        raise SolveError.at(
            "task", "every entrant exits at once, so there is nobody to follow.", "no_solution"
        )
    knots = random.choice(len(sheets), count, p=masses / masses.sum())
    agents, ages = Agents.at(rest.mesh, np.zeros(count, int)), np.empty(count)
    for index in np.unique(knots):
        own, layout = np.flatnonzero(knots == index), sheets[index].layout
        drawn = Agents.drawn(rest.mesh, crossed[index].spent[0], len(own), random)
        agents.points[:, own], agents.states[own] = drawn
        ages[own] = random.uniform(layout.lows[0], layout.highs[0], len(own))
    return agents, ages, knots
