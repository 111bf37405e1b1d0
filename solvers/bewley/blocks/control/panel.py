"""Histories of agents with moves, in continuous states and time.

Each agent has its own clock. A step lasts until the next date, the next trial of a Poisson event (Lewis and Shedler,
1979), or for as long as the nearest threshold allows; and `first_passage` cuts it short where it meets one.
"""

import math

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
from bewley.specs.control import ControlSpec
from bewley.specs.moves import REGIME

# An agent who makes more moves than this at one instant would never stop. Entrants who exit at once do not count.
_LONGEST_CHAIN = 1000
# Moves cost so many steps of the plain simulation for each agent in a round, and as much as so many agents besides.
_STEPS_AN_AGENT, _AGENTS_A_ROUND = 5, 1000


def histories_of(agent: Control, policy: MovesPolicy, mass: Array, policies: dict[str, Array]) -> Histories:
    """The states, the regime's index and the `policies`; and each of the spec's `rates` since the date before."""
    follower = Follower(agent, policy, policies)

    def draw(t: Array, table: Array, drawing: Drawing) -> np.ndarray | None:
        agents = Agents.drawn(agent.mesh, mass, table.shape[2], drawing.random)
        panel, rows = (
            PanelRows(agent, agents, policy.moving.births, table, drawing),
            np.arange(table.shape[2]),
        )
        panel.settle(follower.rules, rows)
        panel.collected(rows)
        follower.follow(panel, rows)
        return panel.born if agent.spec.entry else None

    return Histories(follower.columns | sums_of(agent.spec), draw)


def sums_of(spec: ControlSpec) -> dict[str, Array]:
    """The columns that count moves, each of its own type."""
    named = {each.name for each in spec.moves}
    return {name: np.zeros(1, int if name in named else float) for name in spec.rates if name != "entry"}


class Follower:
    """It takes the rows of a panel through time under one `policy`.

    Attributes:
        columns: by node, the states, the regime's index and the `policies`.
    """

    def __init__(self, agent: Control, policy: MovesPolicy, policies: dict[str, Array]) -> None:
        spec, mesh, problem = agent.spec, agent.mesh, agent.facing(policy)
        assert isinstance(problem, MovesProblem)
        self._agent, self.rules = agent, Rules(agent, problem, policy)
        self.columns = {
            name: x
            for name, x in mesh.variables().items()
            if name in mesh.axes or (name == "z" and spec.process)
        }
        if spec.regimes:
            self.columns[REGIME] = np.asarray(np.arange(mesh.shape[-1]) % len(spec.regimes))
        while_waiting = {*spec.controls, *(f"drift_{name}" for name in spec.states)}
        self._around = Surroundings(mesh, self.rules.acts)
        for name in (name for name in policies if name not in spec.options):
            x = np.full(mesh.shape, policies[name])
            self.columns[name] = x.flat[self._around.nearest] if name in while_waiting else x
        self._motion: _StoppedMotion | None = None
        self._read = Interpolator(mesh, self.columns)

    def follow(self, panel: "PanelRows", rows: Indices, until: float = math.inf) -> None:
        """Fill in those `rows` up to the last date, or `until` each has that age or has left a life."""
        drawing, rules, left, ages = panel.drawing, self.rules, panel.left, panel.ages
        motion = self._motion = self._motion or _StoppedMotion(
            self._agent, rules, self._around, self.columns, drawing
        )
        trial_rate = panel.switching[:, -1] + rules.most_rate
        while len(rows := rows[panel.is_under_way(rows) & (ages[rows] < until)]):
            if len(due := rows[left[rows] <= 0]):
                panel.record(due, self._read(panel.agents.those(due)))
                if not len(rows := rows[panel.is_under_way(rows)]):
                    return
            agents, lasting = panel.agents.those(rows), until - ages[rows]
            with np.errstate(divide="ignore"):
                trial = drawing.random.exponential(size=len(rows)) / trial_rate[agents.states]
            lengths, is_hit = motion(agents, np.minimum(np.minimum(left[rows], trial), lasting))
            panel.agents.points[:, rows] = agents.points
            left[rows] -= lengths
            ages[rows] = np.where(lengths < lasting, ages[rows] + lengths, until)
            is_tried = (lengths == trial) & ~is_hit
            panel.try_events(rules, rows[is_tried], trial_rate)
            panel.settle(rules, rows[is_tried | is_hit | motion.has_mirrors])
            drawing.spend(_STEPS_AN_AGENT * (len(rows) + _AGENTS_A_ROUND), float(lengths.sum()))


class _StoppedMotion:
    """Drift and noise within each regime's bounds, up to the first place at which the agent acts."""

    def __init__(
        self, agent: Control, rules: Rules, around: Surroundings, columns: dict[str, Array], drawing: Drawing
    ) -> None:
        mesh, self._rules, self._drawing = agent.mesh, rules, drawing
        law, self._axes = controlled(agent.spec, mesh, columns, agent.parameters), len(mesh.axes)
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


class PanelRows:
    """The `agents` in the rows of a panel's `table`, who make their moves. Those who exit are replaced by `births`.

    Attributes:
        left: by row, the time to its next date.
        ages: by row, the time for which it has been followed; or with a lifetime, its agent's age.
        is_unborn: with a lifetime, the rows whose entrants wait to be followed from birth.
        born: by date and row, whether an entrant has taken the row since the date before.
    """

    def __init__(
        self, agent: Control, agents: Agents, births: Array | None, table: Array, drawing: Drawing
    ) -> None:
        self.agents, self._spec, self._mesh, self._births = agents, agent.spec, agent.mesh, births
        self._table, self.drawing, count = table, drawing, len(agents.states)
        self._names = list(sums_of(agent.spec))
        self._sums, self._dates = np.zeros((len(self._names), count)), np.zeros(count, int)
        self._is_born, self.is_unborn = np.zeros(count, bool), np.zeros(count, bool)
        self.left, self.ages, self.born = np.zeros(count), np.zeros(count), np.zeros(table.shape[1:], bool)
        self.switching = agent.mesh.chain.rates.cumsum(axis=1)

    def is_under_way(self, rows: Indices) -> Flags:
        return np.asarray((self._dates[rows] < self._table.shape[1]) & ~self.is_unborn[rows])

    def collected(self, rows: Indices) -> tuple[Array, Flags]:
        """The sums of those `rows` since the last call, and whether an entrant has taken each."""
        found = self._sums[:, rows], self._is_born[rows]
        self._sums[:, rows], self._is_born[rows] = 0.0, False
        return found

    def record(self, rows: Indices, columns: Array) -> None:
        """Fill in the next date of those `rows`, which have reached it."""
        dates = self._dates[rows]
        added, self.born[dates, rows] = self.collected(rows)
        self._table[:, dates, rows] = np.vstack(
            [*([self.ages[rows]] if self._spec.lifetime else []), columns, added]
        )
        self._dates[rows], self.left[rows] = dates + 1, self.drawing.step

    def try_events(self, rules: Rules, rows: Indices, trial_rate: Array) -> None:
        """At a trial, z switches, or a move comes at its rate, or nothing happens."""
        states = self.agents.states[rows]
        drawn = self.drawing.random.random(len(rows)) * trial_rate[states]
        beyond = drawn - self.switching[states, -1]
        switches = beyond < 0
        later = (self.switching[states[switches]] <= drawn[switches, None]).sum(axis=1)
        self.agents.states[rows[switches]] = later
        if len(rows := rows[~switches]):
            self._make(rules, rows, rules.arriving(self.agents.those(rows), beyond[~switches]))

    def settle(self, rules: Rules, rows: Indices) -> None:
        """Make instant moves until all wait."""
        chains = np.zeros(len(rows), int)
        while len(rows):
            moves = np.where(self.is_unborn[rows], -1, rules.instant(self.agents.those(rows)))
            if chains.max() > _LONGEST_CHAIN and (index := moves[chains.argmax()]) >= 0:
                message = (
                    f"is made over {_LONGEST_CHAIN} times at one instant, since it lands where it is made again. A "
                    "panel cannot count such moves. Give it a fixed cost, or a 'rate'."
                )
                raise SolveError.at(self._spec.moves[index].place, message, "no_solution")
            chains = (chains + 1) * ~self._make(rules, rows, moves)
            rows, chains = rows[moves >= 0], chains[moves >= 0]
            self.drawing.spend(_STEPS_AN_AGENT * (len(rows) + _AGENTS_A_ROUND), 0.0)

    def _make(self, rules: Rules, rows: Indices, moves: Indices) -> Flags:
        """Each row makes its move, unless that is -1. Returns who has left."""
        has_left = np.zeros(len(rows), bool)
        for index in np.unique(moves[moves >= 0]).tolist():
            own = rows[moves == index]
            landed, added = rules.made(index, self.agents.those(own), self.ages[own])
            if not math.isfinite(
                (landed.points.sum() if landed else 0) + sum(np.sum(x) for x in added.values())
            ):
                message = "has no finite landing or total at a place between nodes where it is made."
                raise SolveError.at(self._spec.moves[index].place, message)
            if landed is None:
                self.replace(own)
                has_left[moves == index] = True
            else:
                self.agents.points[:, own], self.agents.states[own] = landed
            for name, amount in added.items():
                self._sums[self._names.index(name), own] += amount
        return has_left

    def replace(self, rows: Indices) -> None:
        """Give those `rows` to entrants."""
        self.agents.points[:, rows], self.agents.states[rows] = self._entrants(len(rows))
        self._is_born[rows], self.is_unborn[rows] = True, bool(self._spec.lifetime)

    def _entrants(self, count: int) -> Agents:
        """At the point that the spec gives; and along other states, anywhere in the cell of a node that is drawn."""
        spec, mesh, random = self._spec, self._mesh, self.drawing.random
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
