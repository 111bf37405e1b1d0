"""Histories of agents with moves, in continuous states and time.

Each agent has its own clock. A step lasts until the next date, the next trial of a Poisson event (Lewis and Shedler,
1979), or for as long as the nearest threshold allows; and `first_passage` cuts it short where it meets one.
"""

import math
from functools import partial

import numpy as np

from bewley.blocks.control.agent import Control
from bewley.blocks.control.law import controlled
from bewley.blocks.control.rules import Rules
from bewley.blocks.report import Histories
from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Flags, Indices
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.moves_policy import MovesPolicy
from bewley.numerics.hjb.variational_inequality import MovesProblem
from bewley.numerics.markov.first_passage import Surroundings, first_passage
from bewley.numerics.markov.forward_steps import Drawing
from bewley.numerics.markov.simulation import Agents, Interpolator, Law, Simulator
from bewley.specs.moves import REGIME

# An agent who makes more moves than this at one instant would never stop. Entrants who exit at once do not count.
_LONGEST_CHAIN = 1000
# Moves cost so many steps of the plain simulation for each agent in a round, and as much as so many agents besides.
_STEPS_AN_AGENT, _AGENTS_A_ROUND = 5, 1000


def histories_of(agent: Control, policy: MovesPolicy, mass: Array, policies: dict[str, Array]) -> Histories:
    """The states, the regime's index and the `policies`; and each of the spec's `rates` since the date before."""
    spec, mesh, problem = agent.spec, agent.mesh, agent.facing(policy)
    assert isinstance(problem, MovesProblem)
    rules = Rules(spec, problem, policy)
    columns = {
        name: x for name, x in mesh.variables().items() if name in mesh.axes or (name == "z" and spec.process)
    }
    if spec.regimes:
        columns[REGIME] = np.asarray(np.arange(mesh.shape[-1]) % len(spec.regimes))
    while_waiting = {*spec.controls, *(f"drift_{name}" for name in spec.states)}
    around = Surroundings(mesh, rules.acts)
    for name in (name for name in policies if name not in spec.options):
        x = np.full(mesh.shape, policies[name])
        columns[name] = x.flat[around.nearest] if name in while_waiting else x
    named = {each.name for each in spec.moves}
    sums = {name: np.zeros(1, int if name in named else float) for name in spec.rates if name != "entry"}
    return Histories(columns | sums, partial(_draw, agent, policy, rules, around, mass, columns, list(sums)))


def _draw(
    agent: Control,
    policy: MovesPolicy,
    rules: Rules,
    around: Surroundings,
    mass: Array,
    columns: dict[str, Array],
    sums: list[str],
    t: Array,
    table: Array,
    drawing: Drawing,
) -> np.ndarray | None:
    count, read = table.shape[2], Interpolator(agent.mesh, columns)
    motion = _StoppedMotion(agent, rules, around, columns, drawing)
    panel = _PanelRows(
        agent, policy, rules, Agents.drawn(agent.mesh, mass, count, drawing.random), sums, drawing
    )
    rows, dates, left = np.arange(count), np.zeros(count, int), np.zeros(count)
    born = np.zeros(table.shape[1:], bool)
    panel.settle(rows)
    panel.collected(rows)
    while True:
        due = rows[left[rows] <= 0]
        added, born[dates[due], due] = panel.collected(due)
        table[:, dates[due], due] = np.vstack([read(panel.agents.those(due)), added])
        dates[due], left[due] = dates[due] + 1, drawing.step
        if not len(rows := rows[dates[rows] < len(t)]):
            return born if agent.spec.entry else None
        agents = panel.agents.those(rows)
        with np.errstate(divide="ignore"):
            trial = drawing.random.exponential(size=len(rows)) / panel.trial_rate[agents.states]
        lengths, is_hit = motion(agents, np.minimum(left[rows], trial))
        panel.agents.points[:, rows] = agents.points
        left[rows] -= lengths
        is_tried = (lengths == trial) & ~is_hit
        panel.try_events(rows[is_tried])
        panel.settle(rows[is_tried | is_hit | motion.has_mirrors])
        drawing.spend(_STEPS_AN_AGENT * (len(rows) + _AGENTS_A_ROUND), float(lengths.sum()))


class _StoppedMotion:
    """Drift and noise within each regime's bounds, up to the first place at which the agent acts."""

    def __init__(
        self, agent: Control, rules: Rules, around: Surroundings, columns: dict[str, Array], drawing: Drawing
    ) -> None:
        mesh, self._rules, self._drawing = agent.mesh, rules, drawing
        law, self._axes = controlled(agent.spec, mesh, columns), len(mesh.axes)
        # Where agents act at once, a formula may have no value.
        noise = [np.full(mesh.shape, x) for x in (*law.volatilities, law.correlation)]
        noise = [np.nan_to_num(np.where(np.isfinite(x), x, x.flat[around.nearest])) for x in noise]
        regimes = range(agent.spec.regime_count)
        laws = [_within(agent, regime, rules.acts, [*law.drifts, *noise]) for regime in regimes]
        self._simulators = [Simulator(each, drawing.step, drawing.step) for each in laws]
        self.has_mirrors = False
        """Whether the last step put anyone back from beyond a bound, and so perhaps where they act."""
        with np.errstate(divide="ignore", over="ignore"):
            longest = np.minimum(around.reach / np.abs(law.drifts), (around.reach / noise[:-1]) ** 2).min(
                axis=0
            )
        fields = [np.fmin(longest, drawing.step), *around.normal, *noise]
        self._read = Interpolator(mesh, {str(k): x for k, x in enumerate(fields)})

    def __call__(self, agents: Agents, lengths: Array) -> tuple[Array, Flags]:
        """Move them in place, for at most those `lengths` of time. Returns the lengths, and who met a threshold."""
        axes, (points, states), random = self._axes, agents, self._drawing.random
        longest, *fields, correlation = self._read(agents)
        start, lengths = points[:axes].copy(), np.minimum(lengths, longest)
        z, regimes = np.divmod(states, len(self._simulators))
        for regime, simulator in enumerate(self._simulators):
            own = np.flatnonzero(regimes == regime)
            moved = Agents(points.take(own, axis=1), z[own])
            simulator(moved, random, lambda steps, _: self._drawing.spend(steps, 0.0), lengths[own])
            points[:, own] = moved.points
        normal, volatility = np.array(fields[:axes]), np.array(fields[axes:])
        loads = normal * volatility
        spread = volatility * lengths * (loads + correlation * loads[::-1])

        def acts(places: Array, those: Indices) -> Flags:
            padded = np.zeros((3, len(those)))
            padded[:axes] = self._rules.inside(places, states[those])
            return self._rules.is_acting(Agents(padded, states[those]))

        end = points[:axes]
        hit, places, shares = first_passage(start, end, normal, spread, acts, random)
        is_hit = np.zeros(len(states), bool)
        is_hit[hit], end[:, hit], lengths[hit] = True, places, lengths[hit] * shares
        # Past a bound at which only others act, noise is reflected.
        inside = self._rules.inside(end, states)
        mirrored = (inside - end) * (volatility != 0) * ~is_hit
        self.has_mirrors = bool(mirrored.any())
        points[:axes] = self._rules.inside(inside + mirrored, states)
        return lengths, is_hit


def _within(agent: Control, regime: int, acts: Flags, fields: list[Array]) -> Law:
    """One regime's law, from the `fields`: the drifts, the volatilities and the correlation.

    It goes on beyond a bound at which agents act, since a step that was turned back there would hide that it met it.
    """
    mesh, axes = agent.mesh, {}
    spans = [slice(first, last + 1) for first, last in mesh.ends[:, :, regime]]
    box, margins = (*spans, slice(regime, None, agent.spec.regime_count)), list[tuple[int, int]]()
    own = [x[box].copy() for x in fields]
    for axis, (name, nodes) in enumerate(mesh.axes.items()):
        kept, far = nodes[spans[axis]], nodes[-1] - nodes[0]
        below, above = (int(len(kept) == 1 or acts[box].take(end, axis).any()) for end in (0, -1))
        axes[name] = np.r_[np.full(below, kept[0] - far), kept, np.full(above, kept[-1] + far)]
        margins.append((below, above))
        if len(kept) == 1:  # the state is fixed in this regime
            own[axis][...] = own[len(spans) + axis][...] = 0.0
    *motion, correlation = (np.pad(x, [*margins, (0, 0)], "edge") for x in own)
    within = Mesh(axes, agent.spec.exogenous_chain())
    return Law(within, motion[: len(axes)], motion[len(axes) :], correlation, is_switching=False)


class _PanelRows:
    """The `agents` in a panel's rows, who make their moves, and what those add to the `sums`."""

    def __init__(
        self,
        agent: Control,
        policy: MovesPolicy,
        rules: Rules,
        agents: Agents,
        sums: list[str],
        drawing: Drawing,
    ) -> None:
        self.agents, self._spec, self._mesh, self._rules = agents, agent.spec, agent.mesh, rules
        self._births, self._drawing = policy.moving.births, drawing
        self._names, self._sums = sums, np.zeros((len(sums), len(agents.states)))
        self._is_born = np.zeros(len(agents.states), bool)
        self._switching = agent.mesh.chain.rates.cumsum(axis=1)
        self.trial_rate: Array = self._switching[:, -1] + rules.most_rate
        """By state of the chain."""

    def collected(self, rows: Indices) -> tuple[Array, Flags]:
        """The sums of those `rows` since the last call, and whether an entrant has taken each."""
        found = self._sums[:, rows], self._is_born[rows]
        self._sums[:, rows], self._is_born[rows] = 0.0, False
        return found

    def try_events(self, rows: Indices) -> None:
        """At a trial, z switches, or a move comes at its rate, or nothing happens."""
        states = self.agents.states[rows]
        drawn = self._drawing.random.random(len(rows)) * self.trial_rate[states]
        beyond = drawn - self._switching[states, -1]
        switches = beyond < 0
        later = (self._switching[states[switches]] <= drawn[switches, None]).sum(axis=1)
        self.agents.states[rows[switches]] = later
        if len(rows := rows[~switches]):
            self._make(rows, self._rules.arriving(self.agents.those(rows), beyond[~switches]))

    def settle(self, rows: Indices) -> None:
        """Make instant moves until all wait."""
        chains = np.zeros(len(rows), int)
        while len(rows):
            moves = self._rules.instant(self.agents.those(rows))
            if chains.max() > _LONGEST_CHAIN and (index := moves[chains.argmax()]) >= 0:
                message = (
                    f"is made over {_LONGEST_CHAIN} times at one instant, since it lands where it is made again. A "
                    "panel cannot count such moves. Give it a fixed cost, or a 'rate'."
                )
                raise SolveError.at(self._spec.moves[index].place, message, "no_solution")
            chains = (chains + 1) * ~self._make(rows, moves)
            rows, chains = rows[moves >= 0], chains[moves >= 0]
            self._drawing.spend(_STEPS_AN_AGENT * (len(rows) + _AGENTS_A_ROUND), 0.0)

    def _make(self, rows: Indices, moves: Indices) -> Flags:
        """Each row makes its move, unless that is -1. Returns who has left."""
        has_left = np.zeros(len(rows), bool)
        for index in np.unique(moves[moves >= 0]).tolist():
            own = rows[moves == index]
            landed, added = self._rules.made(index, self.agents.those(own))
            if landed is None:
                landed, self._is_born[own], has_left[moves == index] = self._entrants(len(own)), True, True
            if not math.isfinite(landed.points.sum() + sum(np.sum(x) for x in added.values())):
                message = "has no finite landing or total at a place between nodes where it is made."
                raise SolveError.at(self._spec.moves[index].place, message)
            self.agents.points[:, own], self.agents.states[own] = landed
            for name, amount in added.items():
                self._sums[self._names.index(name), own] += amount
        return has_left

    def _entrants(self, count: int) -> Agents:
        """At the point that the spec gives; and along other states, anywhere in the cell of a node that is drawn."""
        spec, mesh, random = self._spec, self._mesh, self._drawing.random
        assert spec.entry and self._births is not None
        points, states = Agents.drawn(mesh, self._births, count, random)
        for axis, (name, nodes) in enumerate(mesh.axes.items()):
            if name in spec.entry.at:
                points[axis] = spec.number(spec.entry.at[name])
            else:
                index, (first, last) = nodes.searchsorted(points[axis]), mesh.ends[axis][:, states]
                low, high = nodes[np.maximum(index - 1, first)], nodes[np.minimum(index + 1, last)]
                points[axis] = (points[axis] + random.uniform(low, high)) / 2
        return Agents(points, states)
