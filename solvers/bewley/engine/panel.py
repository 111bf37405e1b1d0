"""The panel task: histories of agents, drawn from an equilibrium."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from bewley.blocks.block import BlockState
from bewley.blocks.report import Histories
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.markov.forward_steps import Drawing
from bewley.numerics.markov.simulation import Agents, Interpolator, Simulator
from bewley.runtime.progress import Monitor
from bewley.specs.data import Panel
from bewley_client.results.tree import Tree

# A panel is refused if it would take more steps, which is about half an hour. The first so many show how many it takes.
_MOST_STEPS, _SAMPLED_STEPS = 1e10, 5e6
# Without risk, agents are given this many times 1/rho to go from the nodes around their resting point to the point.
_SETTLING = 10.0


def drawn(states: dict[str, BlockState], task: Panel, monitor: Monitor) -> dict[str, Tree]:
    """A panel for each kind of agent."""
    histories = {name: _histories(state) for name, state in states.items()}
    task.require_room(sum(len(each.columns) for each in histories.values()), monitor.most_bytes)
    t = np.arange(task.dates, dtype=float) * task.step
    random, panels = np.random.default_rng(task.seed), {}
    for index, (name, state) in enumerate(states.items()):
        own = histories[name]
        drawing = Drawing(state.mesh, task.step, random, _Effort(task.agents * task.horizon, monitor))
        table = np.empty((len(own.columns), len(t), task.agents))
        with monitor.part(index / len(states), (index + 1) / len(states)):
            born = own.draw(t, table, drawing)
        panels[name] = {"t": t} | {
            column: values.T.astype(by_node.dtype, order="C")
            for (column, by_node), values in zip(own.columns.items(), table, strict=True)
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


def _histories(state: BlockState) -> Histories:
    report = state.block.report
    if own := report.histories(state):
        return own
    columns = report.columns_of(state.mesh, report.policies(state))
    return Histories(columns, partial(_at_rest, state, columns))


def _at_rest(
    state: BlockState, columns: dict[str, Array], t: Array, table: Array, drawing: Drawing
) -> np.ndarray | None:
    """Fill in the `table` by column, date and agent. Returns whether a newborn has taken a row since the last date."""
    report, (mesh, step, random, spend) = state.block.report, drawing
    law = report.law(state, columns)
    agents = Agents.drawn(
        mesh, state.mass if law.stops is None else state.mass * ~law.stops, table.shape[2], random
    )
    if law.is_riskless:
        points, same = np.unique(agents.points, axis=1, return_inverse=True)
        few = Agents(np.ascontiguousarray(points), agents.states[: points.shape[1]])
        Simulator(law, _SETTLING / report.spec.discount_rate, step)(few, random, lambda *_: spend(0, 0.0))
        agents = few.those(same.ravel())
    if law.stops is not None:
        # What a firm would do after it has left says nothing of those who stay.
        columns = {
            name: x if name in mesh.axes else np.where(law.stops, math.nan, x) for name, x in columns.items()
        }
    motion, read = Simulator(law, step, step), Interpolator(mesh, columns, report.stepped)
    born, table[:, 0] = np.zeros(table.shape[1:], bool), read(agents)
    for date in range(1, len(t)):
        born[date] = motion(agents, random, spend)
        table[:, date] = read(agents)
    return born if law.births is not None and report.has_births else None
