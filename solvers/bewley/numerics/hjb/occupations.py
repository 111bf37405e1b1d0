"""Occupational choice between work and running a firm whose capital is limited by wealth (Buera and Shin, 2013)."""

from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.jit import inlined, kernel, lean_inlined
from bewley.numerics.simd import (
    LANES,
    Vector,
    broadcast,
    entry,
    exceeds,
    higher,
    is_zero,
    load,
    load_unpadded,
    lower,
    store,
)

# Labour is net demand, so a worker's is negative. `credit` is capital beyond wealth.
FIGURES = ("earnings", "capital", "labor", "output", "premium", "credit", "is_constrained")
# Occupations whose earnings are within this share of the best count as tied, and people mix between them. The
# mix moves from one to the other across that band of prices, so factor demands are continuous and markets clear.
_TIED = 1e-6


class Technologies(NamedTuple):
    """Once labour is chosen, gross output is a scale times variable capital to the `power`."""

    power: float
    labor_share: float
    tfp: Array
    fixed: Array
    """By technology: the fixed capital, labour and output."""
    limits: Array
    """By technology, then by flat node: the variable capital that is one's own and the most that can be raised, then
    their powers. Choosing among powers spares taking one at every node.
    """


@inlined
def wanted_capital(
    productivity: float, rent: float, w: float, power: float, labor_share: float
) -> tuple[float, float]:
    """The variable capital that is best at that `rent`, and the scale of output."""
    scale = (productivity * (labor_share / w) ** labor_share) ** (1 / (1 - labor_share))
    return (power * (1 - labor_share) * scale / rent) ** (1 / (1 - power)), scale


@kernel
def _by_ability(
    ability: Array, hours: Array, spread: Array, rent: float, w: float, firms: Technologies
) -> Array:
    """A table by flat node, until it repeats: hours and the spread, then five rows for each technology.

    Those have the capital that is best at the rent and with the spread, their powers, and the scale of output.
    """
    states, given = len(hours), spread.size
    table = np.empty((2 + 5 * len(firms.tfp), given * LANES if len(spread) == 1 else given + LANES))
    for n in range(given):
        table[0, n], table[1, n] = hours[n % states], entry(spread, n)
        for k in range(len(firms.tfp)):
            for is_lent in range(2):
                productivity, cost = firms.tfp[k] * ability[n % states], rent + is_lent * table[1, n]
                capital, scale = wanted_capital(productivity, cost, w, firms.power, firms.labor_share)
                table[5 * k + 6, n] = scale
                table[5 * k + 2 + is_lent, n] = capital
                table[5 * k + 4 + is_lent, n] = capital**firms.power
    for row in range(len(table)):
        for n in range(given, table.shape[1]):
            table[row, n] = table[row, n - given]
    return table


@lean_inlined
def _firm(
    firms: Technologies, k: int, node: int, table: Array, place: int, wealth: Vector, rent: float, w: float
) -> tuple[Vector, ...]:
    """The `FIGURES` with the technology `k`, from the flat `node` on, which has that `place` in the `table`."""
    limits, nodes, width = firms.limits, firms.limits.shape[2], table.shape[1]
    at, own = (5 * k + 2) * width + place, 4 * k * nodes + node
    with_spread, most = load(table, at + width), load_unpadded(limits, own + nodes)
    capital = lower(higher(with_spread, lower(load_unpadded(limits, own), load(table, at))), most)
    raised = higher(
        load(table, at + 3 * width),
        lower(load_unpadded(limits, own + 2 * nodes), load(table, at + 2 * width)),
    )
    gross = lower(raised, load_unpadded(limits, own + 3 * nodes)) * load(table, at + 4 * width)
    capital, output = capital + entry(firms.fixed, 3 * k), gross - entry(firms.fixed, 3 * k + 2)
    labor = gross * (firms.labor_share / w) + entry(firms.fixed, 3 * k + 1)
    credit = higher(capital - wealth, 0.0)
    premium = credit * load(table, width + place)
    earnings = output - capital * rent - labor * w - premium
    return earnings, capital, labor, output, premium, credit, exceeds(with_spread, most)


@kernel
def choose(
    wealth: Array, ability: Array, hours: Array, spread: Array, rent: float, w: float, firms: Technologies
) -> Array:
    """The `FIGURES`, mixed over the occupations, then each occupation's share, with work first.

    Each is a row of flat nodes, with LANES of padding. `wealth` is (node, state), and `ability` and `hours` are
    (state,). `spread`, the premium on credit, is (node, state) or (1, state). `rent` and `w` are the prices of capital
    and labour.
    """
    table = _by_ability(ability, hours, spread, rent, w, firms)
    count = len(firms.tfp)
    width = wealth.size + LANES
    found = np.empty((len(FIGURES) + 1 + count, width))
    earnings = np.empty(count * LANES)
    place = 0
    for node in range(0, wealth.size, LANES):
        held, best = load_unpadded(wealth, node), load(table, place) * w
        wages = best
        for k in range(count):
            store(earnings, k * LANES, _firm(firms, k, node, table, place, held, rent, w)[0])
            best = higher(best, load(earnings, k * LANES))
        least = best * (1 - _TIED)
        working = total = higher(wages - least, 0.0)
        for k in range(count):
            total = total + higher(load(earnings, k * LANES) - least, 0.0)
        store(found, node, best)
        store(found, len(FIGURES) * width + node, working / total)
        capital = output = premium = credit = constrained = broadcast(0.0)
        labor = capital - working / total * load(table, place)
        for k in range(count):
            share = higher(load(earnings, k * LANES) - least, 0.0) / total
            store(found, (len(FIGURES) + 1 + k) * width + node, share)
            if not is_zero(share):
                own = _firm(firms, k, node, table, place, held, rent, w)
                capital = capital + share * own[1]
                labor = labor + share * own[2]
                output = output + share * own[3]
                premium, credit = premium + share * own[4], credit + share * own[5]
                constrained = constrained + share * own[6]
        for row, figure in enumerate((capital, labor, output, premium, credit, constrained), 1):
            store(found, row * width + node, figure)
        place = place + LANES if place + LANES < table.shape[1] else 0
    return found
