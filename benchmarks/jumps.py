"""What jumps, instant moves and exits add to the cost of a linear solve."""

import math
import time
from dataclasses import replace

import numpy as np

from benchmarks.timing import table
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.jumps import JumpGenerator, Jumps
from bewley.numerics.markov.many_axes import ManyAxesGenerator
from bewley.numerics.markov.one_axis import OneAxisGenerator

# The nodes of each axis, the levels of income, and the regimes.
MESHES = [((200,), 1, 2), ((1000,), 2, 2), ((8000,), 7, 4), ((80, 60), 2, 2), ((21, 21, 21), 1, 2)]
AT_REST, IN_A_STEP = 0.05, 10.0


def savers(axes: tuple[int, ...], incomes: int, regimes: int):
    """Each state drifts to a target that rises with income. With one income, the first axis has noise."""
    rates = 0.3 * (np.eye(incomes, k=1) + np.eye(incomes, k=-1))
    chain = Chain(np.zeros(incomes * regimes), np.kron(rates, np.eye(regimes)))
    *places, state = np.indices((*axes, incomes * regimes))
    steps = []
    for axis, (place, nodes) in enumerate(zip(places, axes, strict=True)):
        target = (state // regimes + 0.5) / incomes + 0.3 * (places[axis - 1] / axes[axis - 1] - 0.5)
        drift, noise = 0.1 * (target * nodes - place), (0.05 * nodes) ** 2 * (incomes == 1 and axis == 0)
        steps += [
            (np.maximum(-drift, 0) + noise) * (place > 0),
            (drift.clip(0) + noise) * (place < nodes - 1),
        ]
    if len(axes) == 1:
        return OneAxisGenerator(*steps, chain)
    return ManyAxesGenerator(np.array(steps), chain, (incomes == 1, *[False] * (len(axes) - 1)))


def patterns(local, regimes: int) -> dict[str, JumpGenerator]:
    shape = local.moves(0)[0].shape
    nodes = np.arange(math.prod(shape))
    stride, regime = len(nodes) // shape[0], nodes % regimes
    place, switched = nodes // stride / shape[0], nodes - regime + (regime + 1) % regimes
    traded = switched + stride * (shape[0] // 4) * np.where(regime % 2, 1, -1)
    trades = np.where(regime % 2, place < 0.3, place > 0.6)
    reset, is_far = nodes % shape[-1] + shape[0] // 2 * stride, abs(place - 0.5) > 0.2

    def jumping(where, targets, rate, **others):
        jumps = Jumps(nodes[where], targets[where], np.full(len(nodes), rate)[where])
        return JumpGenerator(local, jumps, **others)

    deaths, births = np.full(shape, 0.1), np.full(shape, 1 / len(nodes))
    return {
        "exit": jumping(nodes < 0, nodes, 0.0, exits=deaths, births=births, entry=1.0),
        "rebirth": jumping(nodes < 0, nodes, 0.0, exits=deaths, births=births),
        "reset at rate 1": jumping(nodes >= 0, reset, 1.0),
        "instant reset": jumping(is_far, reset, 1.0, is_instant=is_far.reshape(shape)),
        "switch at rate 50": jumping(nodes >= 0, switched, 50.0),
        "trade at rate 1": jumping(trades, traded, 1.0),
        "instant trade": jumping(trades, traded, 1.0, is_instant=trades.reshape(shape)),
    }


def cost(generator, shift: float) -> float:
    """The least CPU time to build the generator, factorise it, and solve for a value and for a mass."""
    shape = generator.moves(0)[0].shape
    right, least, spent = 1 + np.sin(np.linspace(0, 5, math.prod(shape))).reshape(shape), math.inf, -1.0
    while spent < 0.05:
        start = time.process_time()
        factors = replace(generator).factorise(shift, 1e-12)
        factors.solve(right), factors.solve_transposed(right)
        taken = time.process_time() - start
        least, spent = min(least, taken), 0.0 if spent < 0 else spent + taken
    return least


def main(meshes=MESHES) -> None:
    rows = []
    for axes, incomes, regimes in meshes:
        local = savers(axes, incomes, regimes)
        moving = patterns(local, regimes)
        for shift in (AT_REST, IN_A_STEP):
            plain, name = cost(local, shift), " x ".join(map(str, (*axes, incomes, regimes)))
            rows.append(
                [name, shift, 1e3 * plain, *(f"{cost(x, shift) / plain:.1f}x" for x in moving.values())]
            )
    header = "nodes x incomes x regimes", "shift", "no moves, ms", *moving
    table("The cost of moves, as a multiple of the same solve without them", header, rows)
