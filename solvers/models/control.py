"""A control problem that the user states in formulas."""

from functools import cached_property

import numpy as np

from solvers.errors import SolveError
from solvers.models.model import State
from solvers.models.traps import MayTrap
from solvers.numerics.arrays import Array
from solvers.numerics.control import ControlProblem, Equations
from solvers.numerics.formulas import parse_formula
from solvers.numerics.mesh import Mesh
from solvers.result import Tree
from solvers.specs.base import evaluate
from solvers.specs.control import ControlSpec

# A first-order condition is wrong if a search improves the Hamiltonian by more than this share.
_WRONG_RULE = 1e-7


class Control(MayTrap):
    spec: ControlSpec

    def __init__(self, spec: ControlSpec, mesh: Mesh) -> None:
        super().__init__(spec, mesh)
        self.tracked = ("steady_states", "skiba_points") if len(spec.states) == 1 else ()

    def _bounds(self, mesh: Mesh) -> dict[str, Array]:
        spec, variables = self.spec, mesh.variables()
        return {
            name: np.array(
                [
                    evaluate(getattr(control, end), f"controls.{name}.{end}", spec.parameters, **variables)
                    for end in ("min", "max")
                ]
            )
            for name, control in spec.controls.items()
        }

    @cached_property
    def _problem(self) -> ControlProblem:
        spec, states = self.spec, self.spec.states.values()
        equations = Equations(
            parse_formula(spec.reward),
            [parse_formula(state.drift) for state in states],
            [parse_formula(state.volatility) for state in states],
            [parse_formula(control.foc) for control in spec.controls.values() if control.foc is not None],
            spec.parameters,
            self._bounds,
        )
        return ControlProblem(spec.rho, equations, self.mesh)

    def problem(self, price: float) -> ControlProblem:
        return self._problem

    def verify(self, state: State) -> None:
        if all(control.foc is None for control in self.spec.controls.values()):
            return
        searched = self._problem.without_rules().best_response(state.value)
        if searched.error > max(_WRONG_RULE, self.spec.solver.tolerance):
            node = np.abs(searched.residual / searched.scale).argmax()
            pairs = {
                name: (state.policy.controls[name].flat[node], searched.controls[name].flat[node])
                for name in self.spec.controls
            }
            name = max(
                pairs,
                key=lambda name: abs(pairs[name][0] - pairs[name][1]) / (sum(map(abs, pairs[name])) + 1e-300),
            )
            (given, better), place = pairs[name], self.mesh.place(int(node))
            message = f"is not the maximum: at {place} it gives {given:.6g}, but {better:.6g} is better."
            raise SolveError.at(("controls", name, "foc"), message)

    def policies(self, state: State) -> dict[str, Array]:
        return state.policy.controls

    def scalars(self, state: State) -> Tree:
        spec = self.spec
        by_node = self.mesh.variables() | {name: state.policy.controls[name] for name in spec.controls}
        by_node |= {
            name: evaluate(source, f"means.{name}", spec.parameters, **by_node)
            for name, source in spec.means.items()
        }
        means = {
            name: float((x * state.mass).sum())
            for name, x in by_node.items()
            if name != "z" or spec.exogenous
        }
        return {
            "prices": {},
            "aggregates": means,
            "statistics": {"mean_value": float(np.vdot(state.value[0], state.mass))},
        }

    def stationary_statistics(self, state: State) -> Tree:
        return (
            self.turning_points(state.policy.controls[f"drift_{next(iter(self.spec.states))}"])
            if self.tracked
            else {}
        )

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        share = self.relative_allowance * (1 if len(self.spec.states) == 1 else 10)
        return {f"aggregates.{name}": share * (x.max - x.min) for name, x in self.spec.states.items()}
