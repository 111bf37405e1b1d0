"""An economy at rest: its unknowns, its equations, and the agents' inputs that they move."""

from collections.abc import Iterator, Mapping

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.formulas.derivatives import FIXED, Dual
from solvers.progress import Monitor
from solvers.specs import Spec
from solvers.specs.dynamics import Transition
from solvers.specs.general.names import defined
from solvers.specs.general.system import System
from solvers.specs.paths import replaced
from solvers.specs.savers import SaverSpec


class Rest:
    """The unknowns are the variables, any calibrated parameters, and the agents' aggregates that equations read.

    `fixed` has new values of parameters and, in a new long run, those of rest(x).
    """

    def __init__(
        self, system: System, monitor: Monitor, fixed: Mapping[str, float] = FIXED, *, calibrates: bool = True
    ) -> None:
        self.system, self.monitor, self.fixed, names = system, monitor, fixed, system.names
        self.equations = {f"equations.{name}": each for name, each in names.equations.items()}
        self.equations |= system.targets if calibrates else {}
        self.calibrated = system.calibrated if calibrates else {}
        self.own = [*system.spec.variables, *self.calibrated]
        read = [name for each in self.equations.values() for name in each.names]
        read += [name for each in system.members.values() for name in each.reads]
        needed = names.closure(read, fixed)
        self.means = [name for name in names.aggregates if name in needed]
        self.unknowns = [*self.own, *self.means]
        self.order = names.order(read, fixed)
        self.inputs = {
            agent: [name for name in each.reads if not names.closure([name], fixed).isdisjoint(self.unknowns)]
            for agent, each in system.members.items()
        }
        """For each agent, the names that it reads and that the unknowns move."""
        self.own_levels = {
            agent: [
                name for name in each.reads if not names.closure([name]).isdisjoint([*self.unknowns, *fixed])
            ]
            for agent, each in system.members.items()
        }
        """With those that are `fixed` here, which a model that was built for another rest would have wrong."""
        self.outputs = {
            agent: [name for name in self.means if names.aggregates[name][0] == agent]
            for agent in system.members
        }
        self.still = system.scope(fixed)
        self.columns = {name: index for index, name in enumerate(self.unknowns)}
        self.typical = np.array([self._typical(name) for name in self.unknowns])

    def _typical(self, name: str) -> float:
        low, high = self.system.ranges.get(name, (0.0, 0.0))
        return abs(self.system.guess.get(name, 0.0)) or high - low or 1.0

    def starts(self) -> Iterator[Array]:
        for point in self.system.starts(dict.fromkeys(self.system.feedback(), 1.0)):
            yield np.array([point.get(name, 1.0) for name in self.unknowns])

    def scope(self, point: Array) -> dict[str, Dual]:
        return defined(
            self.order,
            self.still | {name: (x, {name: 1.0}) for name, x in zip(self.unknowns, point, strict=True)},
        )

    def gradient(self, slopes: Mapping[str, float]) -> Array:
        row = np.zeros(len(self.unknowns))
        for name, slope in slopes.items():
            row[self.columns[name]] = slope
        return row

    def specs(self, point: Array) -> dict[str, Spec]:
        """The agents there, with the grids that they were given and the economy's accuracy."""
        values = {name: x for name, (x, _) in self.scope(point).items()}
        solver = self.system.spec.solver
        specs = {}
        for name, member in self.system.members.items():
            spec = member.moved(self.system.agents[name], member.levels(values))
            options = spec.solver.model_copy(
                update=solver.model_dump(include={"accuracy", "estimate_error", "tolerance"})
            )
            specs[name] = replaced(spec, "solver", options)
            if self.system.spec.task.type == "panel":
                specs[name] = replaced(specs[name], "task", self.system.spec.task)
            # Otherwise a small shock would leave those at their target wealth living hand to mouth.
            is_free = (
                isinstance(spec, SaverSpec) and spec.is_smooth and not (spec.differences or spec.grid.a.size)
            )
            if is_free and isinstance(self.system.spec.task, Transition):
                specs[name] = replaced(specs[name], "differences", "central")
        return specs
