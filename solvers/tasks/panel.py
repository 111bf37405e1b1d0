"""The panel task: histories of agents, drawn from an equilibrium."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from solvers.agents.stages import Stage
from solvers.economies.model import State
from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.numerics.markov.moves import DEAD
from solvers.numerics.markov.renewal import Renewing
from solvers.numerics.markov.walks import Walk
from solvers.progress import Monitor
from solvers.result import Tree
from solvers.specs import Spec
from solvers.specs.data import Panel
from solvers.tasks.accuracy.automatic import solve_on_chosen_grid
from solvers.tasks.accuracy.choice import MAX_POINTS, free_axes
from solvers.tasks.accuracy.extent import first_spans, pilot
from solvers.tasks.equilibrium import equilibrate
from solvers.tasks.stationary import result_of

# So many agents move between two looks at the clock.
_BATCH = 20_000
_MOST_MOVES = 1e10
# Where noise moves the state, the work grows as the cube of the nodes. So an automatic grid has at most so many.
_MOST_SHAKEN = 2500


def panel(spec: Spec, monitor: Monitor) -> Tree:
    assert isinstance(spec.task, Panel)
    with monitor.part(0.0, 0.3):
        solution, _ = solve_on_chosen_grid(spec, None, monitor, most_points=_most_points(spec, monitor))
        tree = result_of(spec, solution, monitor)
    with monitor.part(0.3, 1.0):
        return tree | {"panel": drawn({"": solution.equilibrium.state}, spec.task, monitor)[""]}


def _most_points(spec: Spec, monitor: Monitor) -> int:
    """A cheap grid shows whether noise moves the state: only noise moves it both ways from one node."""
    if len(spec.axes()) == 1 and free_axes(spec):
        with monitor.optional():
            state = equilibrate(pilot(spec, first_spans(spec), 0), None, monitor).state
            if share := (np.minimum(*state.policy.generator.moves(0)) > 0).mean():
                return int(_MOST_SHAKEN / (share * spec.chain().levels.size))
    return MAX_POINTS


def drawn(states: dict[str, State], task: Panel, monitor: Monitor) -> dict[str, Tree]:
    """A panel for each kind of agent."""
    stages = {
        name: (report := state.model.report).stages(state)
        or [Stage(0.0, state.mass, report.columns_of(state.mesh, report.policies(state)), [])]
        for name, state in states.items()
    }
    task.require_room(sum(len(each[0].columns) for each in stages.values()), monitor.most_bytes)
    t = np.arange(task.dates, dtype=float) * task.step
    random = np.random.default_rng(task.seed)
    panels = {}
    for (name, state), own in zip(states.items(), stages.values(), strict=True):
        follow = partial(_through_stages, own) if state.model.spec.has_finite_life else _at_rest
        places, born = follow(state, t, task.agents, random, monitor)
        panels[name] = {"t": t} | {
            column: np.array([np.broadcast_to(each.columns[column], each.mass.shape) for each in own]).take(
                places
            )
            for column in own[0].columns
        }
        if born is not None and "born" not in panels[name]:
            panels[name]["born"] = born.astype(np.int8)
    return panels


def _sample(mass: Array, count: int, random: np.random.Generator) -> np.ndarray:
    totals = np.maximum(mass, 0).cumsum()
    return np.asarray(totals.searchsorted(random.random(count) * totals[-1], "right"))


def _at_rest(
    state: State, t: Array, count: int, random: np.random.Generator, monitor: Monitor
) -> tuple[np.ndarray, np.ndarray | None]:
    """By agent and date: the flat node, and whether a newborn has taken the row since the last date."""
    generator, step, size = state.model.report.motion(state), float(t[1]), state.mass.size
    rates = generator.to_sparse()
    has_births = isinstance(generator, Renewing) and state.model.report.has_births
    if isinstance(generator, Renewing):
        rates = _with_returns(rates, generator, step, is_marked=has_births)
    walkers = np.pad(count * (len(t) - 1) * state.mass.ravel(), (0, rates.shape[0] - size))
    walk = Walk(rates, step, walkers, partial(monitor.count, "panel"))
    if walk.count > _MOST_MOVES:
        message = (
            f"agents would make {walk.count:.1g} moves on this grid. Draw fewer, or give 'grid' fewer points."
        )
        raise SolveError.at("task.agents", message, "too_large")
    places, born = np.empty((len(t), count), int), np.zeros((len(t), count), bool)
    places[0] = _sample(state.mass, count, random)
    for date in range(1, len(t)):
        for batch in (slice(first, first + _BATCH) for first in range(0, count, _BATCH)):
            with monitor.part(date / len(t), (date + 1) / len(t)):
                monitor.step("panel")
            places[date, batch] = walk(places[date - 1, batch], random)
        if isinstance(generator, Renewing):
            is_between, born[date] = places[date] == rates.shape[0] - 1, places[date] >= size
            places[date, is_between] = _sample(generator.births, int(is_between.sum()), random)
            places[date] %= size
    return places.T, born.T if has_births else None


def _with_returns(rates: sp.csr_array, generator: Renewing, step: float, *, is_marked: bool) -> sp.csr_array:
    """Those who leave come back by way of one last node: if they are to be marked, into a copy of the grid."""
    assert generator.away is not None
    fastest = max(float(-rates.diagonal().min()), 1e5 / step)
    away = np.broadcast_to(generator.away, generator.births.shape).ravel()
    # Where agents leave at once, they have no time for any other move.
    staying = sp.csr_array(sp.diags_array(1.0 * (away < 1e6 * fastest)) @ rates)
    leaving = sp.csr_array(np.minimum(away, fastest)[:, None])
    births = sp.csr_array(fastest * generator.births.reshape(1, -1))
    marked = [[staying, None, leaving], [None, staying, leaving], [None, births, None]]
    return sp.csr_array(
        sp.block_array(marked if is_marked else [[staying, leaving], [births, None]], format="csr")
    )


def _through_stages(
    stages: list[Stage], state: State, t: Array, count: int, random: np.random.Generator, monitor: Monitor
) -> tuple[np.ndarray, np.ndarray | None]:
    """Like `_at_rest`, with the stage as the first axis of a place. A date is read at the nearest stage."""
    size = state.mass.size
    times = np.array([each.time for each in stages])
    is_life = state.model.report.has_births
    if is_life:
        ticks = np.rint(t * len(stages) / state.model.agent.life.length).astype(int)  # type: ignore[attr-defined]
    else:
        ticks = np.abs(times - t[:, None]).argmin(axis=1)
    read, dates = np.unique(ticks, return_inverse=True)
    column = np.full(read[-1] + 1, -1)
    column[read] = np.arange(len(read))
    places, lives = np.empty((count, len(read)), int), np.empty((count, len(read)), np.int32)
    ages, nodes = np.divmod(
        _sample(np.array([each.mass for each in stages[: None if is_life else 1]]), count, random), size
    )
    rows, clocks, life = np.arange(count), np.zeros(count, int), 0
    # One pass takes every row through one life, since all who are of one age move alike.
    while len(rows):
        living = rows[:0]
        for age, stage in enumerate(stages):
            monitor.step("panel")
            living = np.r_[living, rows[ages[rows] == age]]
            seen = living[column[clocks[living]] >= 0]
            places[seen, column[clocks[seen]]] = age * size + nodes[seen]
            lives[seen, column[clocks[seen]]] = life
            clocks[living] += 1
            living = living[clocks[living] <= read[-1]]
            for move in stage.moves if age + 1 < len(stages) else ():
                nodes[living] = move.draw(nodes[living], random, monitor.pulse)
                living = living[nodes[living] != DEAD]
        rows, life = np.flatnonzero(clocks <= read[-1]), life + 1
        ages[rows], nodes[rows] = 0, _sample(stages[0].mass, len(rows), random)
    return places[:, dates], np.diff(lives[:, dates], prepend=0) > 0 if is_life else None
