"""Single agents, drawn through finite lives."""

from collections.abc import Mapping, Sequence

import numpy as np

from bewley.blocks.stages import Stage
from bewley.numerics.arrays import Array
from bewley.numerics.markov.forward_steps import Drawing
from bewley.numerics.markov.simulation import Agents, Interpolator


def drawn_from(mass: Array, count: int, drawing: Drawing, *, is_point: bool) -> Agents:
    """So many agents. Where the `mass` stands for one point between its nodes, they are all at that point."""
    agents = Agents.drawn(drawing.mesh, mass, count, drawing.random)
    if is_point:
        agents.gather(drawing.mesh, mass)
    return agents


def draw_lives(
    stages: Sequence[Stage],
    columns: Sequence[Mapping[str, Array]],
    born: Array,
    length: float,
    t: Array,
    table: Array,
    drawing: Drawing,
    *,
    is_point: bool,
) -> np.ndarray:
    """A `Histories.draw` for lives of that `length` in equal `stages`, each with its `columns`, from the mass `born`.

    A date is read at the nearest age. Each row's first life is followed from its birth, a random time before the first
    date, and is drawn again if it ends too soon. Points are on the mesh's nodes, from which an age's may be shifted.
    """
    count = table.shape[2]
    in_steps = np.rint(t * len(stages) / length).astype(int)
    read, firsts, dates = np.unique(in_steps, return_index=True, return_inverse=True)
    readers = [Interpolator(drawing.mesh, each) for each in columns]
    span, lives = float(t[-1] / max(read[-1], 1)), np.empty(table.shape[1:], np.int32)
    rows, clocks, life = np.arange(count), np.full(count, -1), 0
    timeless = drawing._replace(spend=lambda steps, _: drawing.spend(steps, 0.0))
    # One pass takes every row through one life, since all who are of one age move alike.
    while len(rows):
        is_new = clocks[rows] <= 0
        clocks[rows[is_new]] = -drawing.random.integers(len(stages), size=int(is_new.sum()))
        agents = drawn_from(born, len(rows), drawing, is_point=is_point)
        for age, stage in enumerate(stages):
            now = clocks[rows]
            place = read.searchsorted(now)
            seen = np.flatnonzero(read[place] == now)
            table[:, firsts[place[seen]], rows[seen]] = readers[age](agents.those(seen))
            lives[firsts[place[seen]], rows[seen]] = life
            clocks[rows] += 1
            is_living = now < read[-1]
            for move in stage.moves if age + 1 < len(stages) else ():
                is_living &= move.draw(agents, timeless)
            drawing.spend(len(rows), len(rows) * span)
            if not is_living.all():
                rows, agents = rows[is_living], agents.those(is_living)
            if not len(rows):
                break
        rows, life = np.flatnonzero(clocks <= read[-1]), life + 1
    for date in np.flatnonzero(firsts[dates] != np.arange(len(t))):
        table[:, date], lives[date] = table[:, date - 1], lives[date - 1]
    return np.asarray(np.diff(lives, axis=0, prepend=lives[:1]) > 0)
