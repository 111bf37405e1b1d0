"""The panel task: histories of agents, drawn from an equilibrium."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bewley.blocks.block import BlockState
from bewley.blocks.laws import controlled, law_at_rest
from bewley.blocks.stages import Stage
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.markov.motion import Agents, Motion, Reader
from bewley.numerics.markov.moves import Drawing
from bewley.result import Tree
from bewley.runtime.progress import Monitor
from bewley.specs.control import ControlSpec
from bewley.specs.data import Panel
from bewley.specs.distributions import Point

# A panel is refused if it would take more steps, which is about half an hour. The first so many show how many it takes.
_MOST_STEPS, _SAMPLED_STEPS = 1e10, 5e6
# Without risk, agents are given this many times 1/rho to go from the nodes around their resting point to the point.
_SETTLING = 10.0
# Policies that jump, and have no values in between.
_STEPPED = ("housing", "stop")


def drawn(states: dict[str, BlockState], task: Panel, monitor: Monitor) -> dict[str, Tree]:
    """A panel for each kind of agent."""
    stages = {
        name: (report := state.block.report).stages(state)
        or [Stage(0.0, state.mass, report.columns_of(state.mesh, report.policies(state)), [])]
        for name, state in states.items()
    }
    task.require_room(sum(len(each[0].columns) for each in stages.values()), monitor.most_bytes)
    t = np.arange(task.dates, dtype=float) * task.step
    random, panels = np.random.default_rng(task.seed), {}
    for index, (name, state) in enumerate(states.items()):
        spec, own = state.block.spec, stages[name]
        follow = (
            _at_rest if not spec.has_finite_life else _to_horizon if isinstance(spec, ControlSpec) else _lives
        )
        drawing = Drawing(state.mesh, task.step, random, _Effort(task.agents * task.horizon, monitor))
        table = np.empty((len(own[0].columns), len(t), task.agents))
        with monitor.part(index / len(states), (index + 1) / len(states)):
            born = follow(state, own, t, table, drawing)
        panels[name] = {"t": t} | {
            column: values.T.astype(by_node.dtype, order="C")
            for (column, by_node), values in zip(own[0].columns.items(), table, strict=True)
        }
        if born is not None and "born" not in panels[name]:
            panels[name]["born"] = born.T.astype(np.int8, order="C")
    return panels


@dataclass
class _Effort:
    """Reports progress in the agents' time, and refuses a panel once its first steps show that it is too long."""

    whole: float
    monitor: Monitor
    steps: int = 0
    done: float = 0.0

    def __call__(self, steps: int, time: float) -> None:
        self.steps, self.done = self.steps + steps, self.done + time
        share = min(self.done / self.whole, 1.0)
        with self.monitor.part(share, share):
            self.monitor.step("panel")
        if self.steps > max(_SAMPLED_STEPS, _MOST_STEPS * share):
            message = (
                f"the agents would take about {self.steps / max(share, 1e-300):.1g} steps, and the limit is "
                f"{_MOST_STEPS:.0g}. Draw fewer, or for a shorter 'horizon'."
            )
            raise SolveError.at("task.agents", message, "too_large")


def _at_rest(
    state: BlockState, stages: list[Stage], t: Array, table: Array, drawing: Drawing
) -> np.ndarray | None:
    """Fill in the `table` by column, date and agent. Returns whether a newborn has taken a row since the last date."""
    report, columns, (mesh, step, random, spend) = state.block.report, stages[0].columns, drawing
    law = law_at_rest(report, state, columns)
    agents = Agents.drawn(
        mesh, state.mass if law.stops is None else state.mass * ~law.stops, table.shape[2], random
    )
    if law.is_riskless:
        points, same = np.unique(agents.points, axis=1, return_inverse=True)
        few = Agents(np.ascontiguousarray(points), agents.states[: points.shape[1]])
        Motion(law, _SETTLING / report.spec.discount_rate, step)(few, random, lambda *_: spend(0, 0.0))
        agents = few.those(same.ravel())
    if law.stops is not None:
        # What a firm would do after it has left says nothing of those who stay.
        columns = {
            name: x if name in mesh.axes else np.where(law.stops, math.nan, x) for name, x in columns.items()
        }
    motion, read = Motion(law, step, step), Reader(mesh, columns, _STEPPED)
    born, table[:, 0] = np.zeros(table.shape[1:], bool), read(agents)
    for date in range(1, len(t)):
        born[date] = motion(agents, random, spend)
        table[:, date] = read(agents)
    return born if law.births is not None and report.has_births else None


def _starting(state: BlockState, first: Stage, count: int, drawing: Drawing, *, is_point: bool) -> Agents:
    agents = Agents.drawn(state.mesh, first.mass, count, drawing.random)
    if is_point:
        agents.gather(state.mesh, first.mass)
    return agents


def _to_horizon(state: BlockState, stages: list[Stage], t: Array, table: Array, drawing: Drawing) -> None:
    """Like `_at_rest`, for a control problem with a horizon. A stage's law holds while it is the nearest."""
    spec, (mesh, step, random, spend) = state.block.spec, drawing
    assert isinstance(spec, ControlSpec)
    agents = _starting(state, stages[0], table.shape[2], drawing, is_point=isinstance(spec.start, Point))
    times = np.array([each.time for each in stages])
    borders = (times[1:] + times[:-1]) / 2
    table[:, 0] = Reader(mesh, stages[0].columns)(agents)
    for date, (start, end) in enumerate(pairwise(t.tolist()), 1):
        first, last = borders.searchsorted(start, "right"), borders.searchsorted(end, "left")
        lengths = np.diff([start, *borders[first:last], end]).tolist()
        for stage, length in zip(stages[first:], lengths, strict=False):
            Motion(controlled(spec, mesh, stage.columns, stage.time), length, step)(agents, random, spend)
        table[:, date] = Reader(mesh, _between(stages, times, end))(agents)


def _between(stages: list[Stage], times: Array, date: float) -> Mapping[str, Array]:
    """The columns at a `date`, interpolated in time."""
    before, weight = divmod(float(np.interp(date, times, np.arange(len(times)))), 1)
    own, later = stages[int(before)].columns, stages[int(before) + (weight > 0)].columns
    return {name: x + weight * (later[name] - x) for name, x in own.items()}


def _lives(state: BlockState, stages: list[Stage], t: Array, table: Array, drawing: Drawing) -> np.ndarray:
    """Like `_at_rest`, for finite lives. A date is read at the nearest age.

    Each row's first life is followed from its birth, a random time before the first date, and is drawn again if it ends
    too soon. Points are on the mesh's own nodes, from which an age's may be shifted.
    """
    count, start = table.shape[2], state.block.spec.start
    ticks = np.rint(t * len(stages) / state.block.agent.life.length).astype(int)  # type: ignore[attr-defined]
    read, firsts, dates = np.unique(ticks, return_index=True, return_inverse=True)
    readers = [Reader(state.mesh, each.columns) for each in stages]
    span, lives = float(t[-1] / max(read[-1], 1)), np.empty(table.shape[1:], np.int32)
    rows, clocks, life = np.arange(count), np.full(count, -1), 0
    # One pass takes every row through one life, since all who are of one age move alike.
    while len(rows):
        is_new = clocks[rows] <= 0
        clocks[rows[is_new]] = -drawing.random.integers(len(stages), size=int(is_new.sum()))
        agents = _starting(
            state, stages[0], len(rows), drawing, is_point=start is None or isinstance(start, Point)
        )
        for age, stage in enumerate(stages):
            now = clocks[rows]
            seen = np.flatnonzero(read[place := read.searchsorted(now)] == now)
            table[:, firsts[place[seen]], rows[seen]] = readers[age](agents.those(seen))
            lives[firsts[place[seen]], rows[seen]] = life
            clocks[rows] += 1
            is_living = now < read[-1]
            for move in stage.moves if age + 1 < len(stages) else ():
                is_living &= move.draw(
                    agents, drawing._replace(spend=lambda steps, _: drawing.spend(steps, 0.0))
                )
            drawing.spend(len(rows), len(rows) * span)
            if not is_living.all():
                rows, agents = rows[is_living], agents.those(is_living)
            if not len(rows):
                break
        rows, life = np.flatnonzero(clocks <= read[-1]), life + 1
    for date in np.flatnonzero(firsts[dates] != np.arange(len(t))):
        table[:, date], lives[date] = table[:, date - 1], lives[date - 1]
    return np.asarray(np.diff(lives, axis=0, prepend=lives[:1]) > 0)
