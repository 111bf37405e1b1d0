"""The block: an agent as the solvers see it, with named inputs and named outputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bewley.blocks.agent import Agent, Ahead, Flags, Inputs, Passage, Trials
from bewley.blocks.landing import Landing
from bewley.blocks.linearization import Input, Linearization, PerturbedAgent, Resolution
from bewley.blocks.report import MOST_TRACKED, Report
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.bounds import is_ordered, through_bounds
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.explicit import solve_hjb_explicitly
from bewley.numerics.hjb.policy_iteration import solve_hjb
from bewley.numerics.hjb.problem import Equilibrium, Policy, Problem
from bewley.numerics.markov.kolmogorov_forward import advance, expected_total
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.paths import lookup, replaced
from bewley.specs.spec import Expense
from bewley_client.results.tree import Tree, leaves, scalars

# The name, among the axes, of a finite life's steps in time.
AGE = "age"
# An aggregate of every block: the mean of z under its chain's own stationary distribution. It needs no mass.
LONG_RUN_Z = "_long_run_z"
_TAKEN = "is already the name of a result. Choose another."
_CROSSING = "along a path the regimes' bounds must keep their order, and may not meet or part. Keep a gap between them."
# In units of the time in which a change fades: 300 geometric steps from 1/1000 of it, up to 12 times it.
_FADING_DATES = 0.05 * np.expm1(np.linspace(0, math.log(241), 301))
# With so many steps in a period of mobility, the error in time is far below the grid's.
_MOBILITY_STEPS = {Expense.LOW: 60, Expense.HIGH: 12}
# A date holds about so many arrays by node: the value, the mass, and the choices with what they earn.
_ARRAYS_A_NODE = 7
_EMPTY = np.zeros(0)

# A step of an HJB equation, as `implicit_step`.
Backward = Callable[[Problem, Value, float, list[Value], float, int], tuple[Value, Policy] | None]


class Stepping(NamedTuple):
    """How the steps of a path are taken back in time. Income at the borrowing limit is at least the `floor`."""

    scheme: Backward
    floor: float
    tolerance: float
    monitor: Monitor


@dataclass(slots=True)
class BlockState:
    """A block at one date, or in its steady state."""

    block: "Block"
    value: Value
    policy: Policy
    mass: Array
    later: Mesh | None = None
    """Where `mass` is that which ends a step of a path: the next date's mesh."""
    margin: float = math.inf
    """On a path, what income at the borrowing limit really was."""
    passage: Passage | None = None
    """On a path, of an agent whose moves are counted."""

    @property
    def mesh(self) -> Mesh:
        return self.later or self.block.mesh

    @property
    def inputs(self) -> Inputs:
        return self.block.inputs

    @property
    def population(self) -> Array:
        """The mass by node of the mesh, whatever the age."""
        return self.mass

    @property
    def nodes(self) -> dict[str, Array]:
        """Each state by node, shaped to broadcast over the mass."""
        return self.mesh.variables()

    @property
    def footprint(self) -> int:
        """About how many numbers it holds."""
        return _ARRAYS_A_NODE * self.mass.size

    def landing_from(self, before: "BlockState", places: Mapping[str, Array]) -> Landing:
        """The jump from the nodes of a state `before` to those `places` among its own."""
        return Landing(before.mesh, self.mesh, places)

    def ending(self, mass: Array, later: "BlockState") -> "BlockState":
        """The choices of its step, under the `mass` that ends the step on the nodes of the `later` date."""
        return BlockState(self.block, self.value, self.policy, mass, later.block.mesh, passage=self.passage)

    def shed(self, *, keeps_figures: bool = True) -> None:
        """Let go of its arrays, if its figures, means and `population` can be kept without them."""

    def lighten(self) -> None:
        """Let go of any arrays that only the steps to and from it need."""

    def mean(self, name: str) -> float:
        return self.block.aggregate(name, self)

    @property
    def by_age(self) -> dict[str, Array]:
        """Empty unless cohorts overlap."""
        return {}

    def groups(self) -> Tree:
        """The `prices`, `aggregates` and `statistics` that exist at every date."""
        report, inputs = self.block.report, self.block.inputs
        groups = report.scalars(self)
        groups["prices"] |= {
            name: float(inputs[name]) for name in self.block.spec.shown_prices if name in inputs
        }
        for name, mean in report.means(self).items() if self.block.spec.means else ():
            if any(name in group for group in groups.values()) or name == "t":
                raise SolveError.at(("means", name), _TAKEN)
            groups["aggregates"][name] = mean
        return groups

    def figures(self) -> dict[str, float]:
        """The same numbers, each under its own name."""
        groups = self.groups()
        return dict(leaves(groups["prices"] | groups["aggregates"] | groups["statistics"]))


class Start(NamedTuple):
    """The distribution with which a path begins, once all who act at t = 0 have."""

    mass: Array
    impact: Callable[[str], float] = lambda name: 0.0
    """What they add in one lump to an output that counts moves."""


@dataclass
class Summary:
    """The single numbers of a steady `state`, with the `extra` ones by dotted path that its economy adds."""

    state: BlockState
    extra: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def groups(self) -> Tree:
        """The `prices`, `aggregates` and `statistics` of a result."""
        groups = self.state.groups()
        for path, x in self.extra.items():
            group, _, name = path.partition(".")
            if name in (self.state.block.spec.means or ()):
                raise SolveError.at(("means", name), _TAKEN)
            groups[group][name] = x
        groups["statistics"] |= self.state.block.report.stationary_statistics(self.state)
        return groups

    @cached_property
    def scalars(self) -> dict[str, float]:
        """By dotted path. The entries of a tracked list count too, as `statistics.steady_states.0`."""
        found = {path: value for path, value in scalars(self.groups).items() if value is not None}
        for name in self.state.block.report.tracked:
            entries = self.groups["statistics"][name][:MOST_TRACKED].tolist()
            found |= {f"statistics.{name}.{k}": x for k, x in enumerate(entries)}
        return found


class Block:
    """An agent on one grid, at one value of its inputs.

    An input is a price, or any number of the agent's spec by its dotted path, such as `income.levels.0`. An output is
    a quantity by node, of which an economy reads the mean. Arrays by node have the shape of the `mesh`: one axis for
    each controlled state, and a last one for the exogenous chain.

    The methods here serve any agent who lives for ever. They follow Achdou, Han, Lasry, Lions and Moll (2022).
    """

    leading_axes: ClassVar[tuple[str, ...]] = ()
    """The axes that its arrays have before those of the mesh, and that `refined` scales too."""

    effort: ClassVar[float] = 1.0
    """What a node costs on a path with cohorts, beside one of a household with a life cycle."""

    def __init__(self, agent: Agent[Spec], report_type: type[Report], given: Inputs | None = None) -> None:
        self.agent, self.spec, self.mesh = agent, agent.spec, agent.mesh
        self._report_type, self._given = report_type, given or {}
        self.inputs = agent.priced(self._given)
        """The prices. Any other input is in the `spec`."""

    @cached_property
    def report(self) -> Report:
        return self._report_type(self.agent)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes that `refined` scales."""
        return (*self.mesh.axes, *self.leading_axes)

    def problem(self) -> Problem:
        return self.agent.problem(self.inputs)

    def rebuilt(self, spec: Spec, mesh: Mesh, ahead: Ahead[Agent[Spec]] | None = None) -> Self:
        return type(self)(type(self.agent)(spec, mesh, ahead), self._report_type, self._given)

    def _repriced(self, prices: Inputs) -> Self:
        twin = type(self)(self.agent, self._report_type, {**self._given, **prices})
        twin.report = self.report
        return twin

    def at(self, inputs: Inputs) -> Self:
        """The block at other `inputs`, on nodes that follow any bound that they move. Nothing is validated."""
        if inputs.keys() <= self.agent.prices:
            return self._repriced({name: float(x) for name, x in inputs.items()}) if inputs else self
        others = inputs.keys() - self.agent.prices
        fields = {name: float(inputs[name]) for name in others}
        spec = self.spec
        for path, x in (fields | spec.grid_following(fields)).items():
            spec = replaced(spec, path, x)
        block = self.rebuilt(spec, self._mesh_for(spec, fields))
        prices = {name: float(inputs[name]) for name in inputs.keys() - others}
        return block._repriced(prices) if prices else block

    def _mesh_for(self, spec: Spec, moved: Inputs) -> Mesh:
        mesh = self.mesh
        if not spec.moves_bounds(moved):
            chain = spec.chain() if spec.moves_chain(moved) else mesh.chain
            return mesh if chain is mesh.chain else Mesh(mesh.axes, chain, mesh.pace)
        return self._following(spec)

    def _following(self, spec: Spec) -> Mesh:
        """The mesh for a `spec` with other bounds."""
        bounds = spec.moving_bounds()
        for (name, nodes), own in zip(self.mesh.axes.items(), bounds, strict=False):
            if not is_ordered(np.where(np.isposinf(own), nodes[-1], own)):
                raise SolveError.at(("grid", name), f"ends below {own[0].max():g}, where it must start.")
        return self.mesh.following(bounds, spec.chain())

    def refined(self, factor: float, but: str = "") -> Self:
        """The block with `factor` times the cells of its spec's grid on each axis, and in age, `but` one."""
        return self.rebuilt(self.spec, mesh_of(self.spec, factor, but, self.mesh))

    def paced(self, pace: float) -> Self:
        """The block on the same nodes, with that share of its spec's steps of age."""
        return self.rebuilt(self.spec, Mesh(self.mesh.axes, self.mesh.chain, pace))

    def steady_state(self, warm: Value | None, monitor: Monitor) -> BlockState:
        """The HJB equation solved from the value `warm` on this mesh, if any, and then the forward equation."""
        solve = solve_hjb if self.spec.solver.method == "implicit" else solve_hjb_explicitly
        value, policy = solve(self.problem(), warm, monitor)
        return BlockState(self, value, policy, self.agent.long_run(policy))

    def warm_start(self, near: BlockState) -> Value | None:
        """The value of a `near` state on any mesh, as a first guess on this one."""
        if near.block.mesh is self.mesh:
            return near.value
        return self.problem().adopt(near.value, near.block.mesh)

    def along(self, steps: Sequence[float], inputs: Mapping[str, Array]) -> list[Self]:
        """The block at the start of each of the `steps` of a path that ends in this one.

        `inputs` has the level over each step of those that move. Dates with the same problem share one block.
        """
        prices = {name: x.tolist() for name, x in inputs.items() if name in self.agent.prices}
        specs = [self.spec] * len(steps)
        fields = [name for name in inputs if name not in prices]
        for name in fields:
            resting = lookup(self.spec, name)
            specs = [
                spec if x == resting else replaced(spec, name, x)
                for spec, x in zip(specs, inputs[name].tolist(), strict=False)
            ]
        moves_chain, moves_bounds = self.spec.moves_chain(fields), self.spec.moves_bounds(fields)
        blocks, later, is_calm, last = list[Self](), self, True, dict[str, float]()
        for n in reversed(range(len(steps))):
            spec, mesh = specs[n], self.mesh
            if moves_bounds and spec is not self.spec:
                mesh = self._following(spec)
                if not np.array_equal(mesh.ends, self.mesh.ends):
                    raise SolveError.at("states", _CROSSING)
            elif moves_chain:
                mesh = mesh.with_chain(spec.chain())
            is_calm = is_calm and spec is self.spec and mesh is self.mesh
            own = {name: x[n] for name, x in prices.items()}
            if not (is_calm and blocks):
                later = self.rebuilt(spec, mesh, Ahead(later.agent, steps[n], (self.agent, self.inputs)))
                last = {}
            if own != last:
                later, last = later._repriced(own), own
            blocks.append(later)
        return blocks[::-1]

    def backward(
        self, later: BlockState, step: float, guesses: list[Value], how: Stepping
    ) -> BlockState | None:
        """One `step` of the HJB equation back from the `later` date, or None if the value stays unsound.

        Policy iteration starts from the first of the `guesses` that is sound. The state's mass is left to `forward`.
        """
        problem = self.problem()
        margin = problem.margin(how.floor)
        stepped = how.scheme(problem, later.value, step, guesses, how.tolerance, how.monitor.max_iterations)
        if stepped is None:
            return None
        value, policy = stepped
        # Only solving this date's equation needs these.
        policy.scheme = policy.with_closed_edges = None
        policy.residual = policy.scale = _EMPTY
        return BlockState(self, value, policy, later.mass, margin=margin)

    def begun(self, first: BlockState, mass: Array, before: BlockState | None, landing: Landing) -> "Start":
        """How a path starts at its `first` date, from the `mass` of the steady state `before`, or from any other."""
        return Start(landing.moved(mass))

    def forward(self, state: BlockState, step: float, tolerance: float) -> Array:
        """The mass of a `state` a `step` later, by one implicit step of the Kolmogorov forward equation."""
        return advance(state.policy.generator, state.mass, step, tolerance)

    def output(self, name: str, state: BlockState) -> Array:
        """By node. Every block has the output `z`, its exogenous state."""
        if name == "z":
            return np.full(state.mass.shape, self.mesh.chain.levels)
        return self.report.output(name, state)

    def aggregate(self, name: str, state: BlockState) -> float:
        """The mean of an output."""
        if name == LONG_RUN_Z:
            return self.mesh.mean_z
        if name == "z":
            return float(np.vdot(state.population, self.agent.z_by_node))
        return self.report.mean(name, state)

    def expected(self, name: str, trials: Trials) -> Array | float:
        """A guess at that mean, before any solve, where some inputs take the values of the `trials`."""
        if name in ("z", LONG_RUN_Z):
            return self.mesh.mean_z
        return self.agent.expected(name, {**self._given, **trials})

    def admits(self, trials: Trials) -> Flags | None:
        """Whether it has a steady state at each of the `trials`, or None if that is not known without solving."""
        return self.agent.admits({**self._given, **trials})

    def wealth(self, state: BlockState) -> Array:
        """By node, what agents are ranked by."""
        return self.report.wealth()

    def flows_between(self, state: BlockState, groups: Array, period: float, monitor: Monitor) -> Array:
        """At rest, the mass that is in each group now (rows) and in each after a `period` (columns).

        `groups` has the share of each node that belongs to each. The newborn take the place of those who die.
        """
        generator, steps, later = self.report.motion(state), _MOBILITY_STEPS[self.spec.expense], []
        for share in groups[:-1]:
            monitor.count("mobility")
            later.append(expected_total(generator, 0 * share, period, steps, share))
        return overlaps(groups * state.mass, np.array([*later, 1 - np.sum(later, axis=0)]))

    def linearize(
        self,
        rest: BlockState,
        inputs: Sequence[Input],
        outputs: Sequence[str],
        resolution: Resolution,
        monitor: Monitor,
        figures: Sequence[str] = (),
    ) -> Linearization:
        """The block to first order around its steady state `rest`. `perturbed` makes the `inputs`.

        Beside the `outputs`, it gets ready to follow those of its other `figures`, such as a Gini.
        """
        if isinstance(problem := self.problem(), Equilibrium):  # only this policy has the claims' equations
            rest = replace(rest, policy=problem.response_near(rest.value, rest.policy))
        functions = np.nan_to_num([self.output(name, rest) for name in outputs])
        linearization = Linearization(
            rest, self._moved(outputs), inputs, functions, resolution, monitor, figures
        )
        if self.agent.has_stairs:
            linearization.average_stairs(inputs)
        return linearization

    def _moved(self, outputs: Sequence[str], step: float = math.inf) -> PerturbedAgent:
        def measure(value: Value, policy: Policy, mass: Array) -> Array:
            state = BlockState(self, value, policy, mass)
            return np.nan_to_num([state.mean(name) for name in outputs])

        def figures(names: Sequence[str], value: Value, policy: Policy, mass: Array) -> Array:
            found = BlockState(self, value, policy, mass).figures() if names else {}
            return np.array([found.get(name, math.nan) for name in names])

        return PerturbedAgent(self.problem(), measure, figures, step)

    def perturbed(
        self,
        outputs: Sequence[str],
        level: float,
        levels: Callable[[Array], Mapping[str, Array]],
        decay: float = 0.0,
    ) -> Input:
        """A direction for `linearize`: a number that rests at `level`, and whose path gives inputs those `levels`.

        Where agents read an input's future, the change is taken to die out at the rate `decay`.
        """
        dates: Array = np.arange(2.0)
        if any(map(self.agent.reads_future, levels(np.array([level])))):
            dates = _FADING_DATES / (self.spec.discount_rate + decay)

        def moved(size: float) -> PerturbedAgent:
            path = level + size * np.exp(-decay * dates[:-1])
            return self.along(np.diff(dates).tolist(), levels(path))[0]._moved(outputs, dates[1])

        return Input(moved, level)

    def landing(self, before: BlockState, mass: Array, levy: float) -> dict[str, Array]:
        """Where each node of the first axis lands when a path begins, from the steady state `before`.

        Agents are distributed as `mass`, and a `levy` on wealth is handed back to them in equal amounts.
        """
        name, wealth = next(iter(before.nodes.items()))
        wealth = wealth + levy * (float(np.sum(wealth * mass)) - wealth)
        return {name: self.agent.revalued(wealth.ravel(), before.block.spec).reshape(wealth.shape)}


def overlaps(masses: Array, groups: Array) -> Array:
    """How much of each of the `masses` (rows) lies in each of the `groups` (columns)."""
    return masses.reshape(len(masses), -1) @ groups.reshape(len(groups), -1).T


def mesh_of(spec: Spec, factor: float = 1.0, but: str = "", like: Mesh | None = None) -> Mesh:
    """The spec's complete grid, with `factor` times the cells on each axis `but` one. `like` lends its chain."""
    axes, chain = {}, like.chain if like else spec.chain()
    for name, axis in spec.axes().items():
        cells = ((axis.size or 0) - 1) * (1 if name == but else factor)
        bounds = chain.bounds.get(name)
        fewest = 2 if bounds is None else len(np.unique(bounds))
        nodes = axis.build(f"grid.{name}", max(round(cells) + 1, fewest))
        axes[name] = through_bounds(nodes, bounds, like.axes[name] if like else None)
    return Mesh(axes, chain, 1.0 if but == AGE else factor)
