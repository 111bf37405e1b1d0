"""What is reported of an agent, and how accurately. A report reads a solution, and takes no part in finding it."""

import math
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from bewley.blocks.agent import Behaviour, utility_of
from bewley.blocks.grid_advice import GridAdvice
from bewley.blocks.landing import Landing
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.formulas.split_cells import cell_average, has_threshold
from bewley.numerics.grids.axes import cell_widths
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.utility import Utility
from bewley.numerics.markov.entry_exit import Renewing
from bewley.numerics.markov.forward_steps import Drawing
from bewley.numerics.markov.generators import Generator
from bewley.numerics.markov.kolmogorov_forward import imbalance
from bewley.numerics.markov.simulation import Law, drifts_of
from bewley.specs.base import evaluate
from bewley.specs.processes import Diffusive
from bewley_client.results.tree import Tree

Warnings = list[dict[str, str]]

# More mass than this on an end of an axis changes the answer.
BINDING = 1e-6
# More mass than this at one inner node is a pile, whose place the grid decides.
PILE = 5e-3
MOST_TRACKED = 20
# A stock's size is at least this share of the present value of the agent's spending.
_LEAST_STOCK = 1e-4


class Summarised(Protocol):
    """A steady `state`, with the `groups` of its result."""

    @property
    def state(self) -> Behaviour: ...

    @property
    def groups(self) -> Tree: ...


class Histories(NamedTuple):
    """The making of a panel."""

    columns: dict[str, Array]
    """The states and the policies by node, at its first date or age."""
    draw: Callable[[Array, Array, Drawing], np.ndarray | None]
    """For the dates, fill in a table by column, date and agent. Returns where the newborn take a row, if they do."""


class Report(GridAdvice):
    """The results of one agent on one mesh. As it stands it shows the means of the spec's `outputs`, and the controls.

    Most models write only the first three methods: `scalars`, `policies` and `allowances`. A subclass narrows the types
    of `agent` and `spec` to its own. An array "by node" has the shape of the mesh, or broadcasts to it: one axis for
    each controlled state, and a last one for the exogenous chain.
    """

    stock: ClassVar[str] = "assets"
    """The aggregate that the agent accumulates, by whose path time steps are judged."""
    flow: ClassVar[str] = "consumption"
    """The aggregate that it spends, if it has that: it is judged too, and gives the scale of a stock near zero."""
    undefined: ClassVar[dict[str, str]] = {}
    """Why a statistic can be NaN, by its name."""
    stepped: ClassVar[tuple[str, ...]] = ()
    """The policies that jump, and have no values in between."""
    has_births: ClassVar[bool] = True
    """Whether those who leave and come back are other agents."""

    def scalars(self, state: Behaviour) -> Tree:
        """The `prices`, `aggregates` and `statistics` that exist at every date, each by name."""
        names = [name for name in self.spec.outputs if name not in (self.spec.means or ())]
        return {
            "prices": {},
            "aggregates": {name: self.mean(name, state) for name in names},
            "statistics": {},
        }

    def policies(self, state: Behaviour) -> dict[str, Array]:
        """By name, each by node."""
        return state.policy.controls

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        """The errors that the default accuracy allows in the `scalars` and the `series`, by dotted path.

        The first must also extrapolate well. By default they are a share of each output's root mean square.
        """
        allowed = {}
        for name in self.spec.outputs:
            size = math.sqrt(np.vdot(self.output(name, state) ** 2, state.mass))
            allowed[f"aggregates.{name}"] = self.relative_allowance * size or math.inf
        return allowed

    # Outputs, which an economy reads.

    def output(self, name: str, state: Behaviour) -> Array:
        """By node, what one of the spec's `outputs` is the mean of."""
        if name not in (self.spec.means or ()):
            return self.agent.output(name, state)
        return self.averaged(name, self.columns_of(self.mesh, self.policies(state)), self.mesh.ends)

    def mean(self, name: str, state: Behaviour) -> float:
        return float(np.vdot(self.output(name, state), state.mass))

    def means(self, state: Behaviour) -> dict[str, float]:
        """Those of the formulas in the spec's `means`, unless they are among the `scalars` already."""
        return {name: self.mean(name, state) for name in self.spec.means or ()}

    # The rest of a result.

    def stationary_statistics(self, state: Behaviour) -> Tree:
        """Further `statistics`, which only an economy at rest has."""
        return {}

    def grids(self) -> dict[str, Array]:
        """The nodes of each axis of the `arrays`, in order."""
        return self.mesh.axes | ({"z": self._z} if self.spec.process else {})

    @property
    def _z(self) -> Array:
        return self.mesh.chain.levels[:: len(self.mesh.regimes) or 1]

    def arrays(self, state: Behaviour) -> Tree:
        """The `value`, the `policies` and the `distribution`, as they are `shown`."""
        return {
            "value": self.shown(state.value[0]),
            "policies": {name: self.shown(policy) for name, policy in self.policies(state).items()},
            "distribution": {"mass": self.shown(state.mass), "density": self.shown(self.density(state.mass))},
        }

    def details(self, state: Behaviour) -> tuple[Tree, Warnings]:
        """More fields of the stationary `distribution`."""
        return {}, []

    def consumption_value(self, state: Behaviour) -> tuple[Utility, Array, Array | float]:
        """For welfare: the utility function, the part of the value that is due to consumption, and its discount."""
        assert self.spec.preferences is not None
        return utility_of(self.spec.preferences), state.value[0], self.spec.discount_rate

    # What may be wrong with it.

    def cohort_welfare(
        self, before: Behaviour, first: Behaviour, landing: Landing, figures: Mapping[str, Array]
    ) -> tuple[Tree, Warnings] | None:
        """Where cohorts overlap, their gains from a path that has those `figures` by date, and that `first` state."""
        return None

    def by_age(self, state: Behaviour) -> dict[str, Array]:
        """Where cohorts overlap: some values of `age`, and its outputs' means among those who are that old."""
        return {}

    def watched(self, groups: Tree, rate: float) -> dict[str, float]:
        """The aggregates by whose paths time steps are judged, with their sizes at a rest that has those `groups`."""
        own = groups["aggregates"]
        least = _LEAST_STOCK * abs(own.get(self.flow, 0.0)) / rate
        return {name: max(abs(own[name]), least) for name in (self.stock, self.flow) if name in own}

    def verify(self, state: Behaviour) -> None:
        """Raise SolveError if the solution shows a fault in the spec."""

    def warnings(self, state: Behaviour) -> Warnings:
        return []

    def residuals(self, state: Behaviour) -> dict[str, float]:
        """Those of its equations, beside the HJB equation's."""
        return {"forward": imbalance(state.policy.generator, state.mass)}

    def array_errors(self, own: Summarised, other: Summarised | None, factor: float) -> tuple[Tree, Warnings]:
        """By group and name, the errors of arrays: `factor` times their change on an `other` grid, if there is one."""
        return {}, []

    def why_undefined(self, name: str, state: Behaviour) -> str:
        return self.undefined.get(name, "it is beyond floating-point numbers")

    # Single agents, for a panel and for mobility.

    def wealth(self) -> Array:
        """By node, what agents are ranked by."""
        return next(iter(self.mesh.variables().values()))

    def motion(self, state: Behaviour) -> Generator:
        """The generator of which the distribution is at rest."""
        return state.policy.generator

    def law(self, state: Behaviour, columns: Mapping[str, Array]) -> Law:
        """How the states move in continuous time. A generator has more risk, since it moves a node at a time.

        The `columns` are the states and the policies, by node. By default the states have no noise, and their drift is
        the generator's, or the policy `drift_<state>`.
        """
        mesh, generator = state.mesh, self.motion(state)
        plain = zip(mesh.axes, drifts_of(generator, mesh), strict=True)
        drifts = [columns.get(f"drift_{name}", drift) for name, drift in plain]
        if not isinstance(generator, Renewing):
            return Law(mesh, drifts)
        assert generator.away is not None
        return Law(mesh, drifts, leaving=generator.away, births=generator.births)

    def histories(self, state: Behaviour) -> Histories | None:
        """How they are followed, unless one `law` holds for all of them at all times."""
        return None

    # Helpers, which no model need write.

    def columns_of(self, mesh: Mesh, policies: dict[str, Array]) -> dict[str, Array]:
        """By node, the states that the model has, and then the `policies`."""
        states = mesh.variables()
        return {name: x for name, x in states.items() if name in mesh.axes or self.spec.process} | policies

    def averaged(self, name: str, known: Mapping[str, Array], ends: np.ndarray) -> Array:
        """One of the spec's `means`, averaged over each node's cell."""
        source, parameters = (self.spec.means or {})[name], self.spec.parameters
        at_nodes, formula = evaluate(source, f"means.{name}", parameters, **known), parse_formula(source)
        return cell_average(formula, {**parameters, **known}, ends) if has_threshold(formula) else at_nodes

    def shown(self, array: Array) -> Array:
        """An array by node as results show it: without the last axis, where there is no exogenous state."""
        return array if self.spec.process else array[..., 0]

    def density(self, mass: Array) -> Array:
        """Mass per unit of each continuous state."""
        axes = list(self.mesh.axes.values())
        if isinstance(self.spec.process, Diffusive):
            axes.append(self._z)
        shape, mass = mass.shape, mass.reshape(*mass.shape[:-1], len(self._z), -1)
        for index, nodes in enumerate(axes):
            # NumPy is slow to broadcast over a short last axis.
            widths = cell_widths(nodes).repeat(math.prod(mass.shape[index + 1 :]))
            mass = mass / widths.reshape(mass.shape[index:])
        return mass.reshape(shape)
