"""A control problem that the user states in formulas."""

import math
from functools import cached_property

import numpy as np

from solvers.errors import SolveError
from solvers.models.model import BINDING, State, Unresolved, Warnings
from solvers.models.traps import MayTrap
from solvers.numerics.arrays import Array
from solvers.numerics.control import ControlProblem, Equations
from solvers.numerics.formulas import parse_formula
from solvers.numerics.grids import cell_widths
from solvers.numerics.mesh import Mesh
from solvers.result import Tree, warning
from solvers.specs.base import evaluate
from solvers.specs.control import ControlSpec

# A first-order condition is wrong if a search improves the Hamiltonian by more than this share.
_WRONG_RULE = 1e-7
# By the number of states: the fewest cells to a standard deviation at which error estimates hold.
_CELLS_A_DEVIATION = {1: 8.0, 2: 1.5}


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
        return ControlProblem(spec.discount_rate, equations, self.mesh)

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

    def _variables(self, state: State) -> dict[str, Array]:
        return self.mesh.variables() | {name: state.policy.controls[name] for name in self.spec.controls}

    def scalars(self, state: State) -> Tree:
        spec, by_node = self.spec, self._variables(state)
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

    def _noise(self, state: State) -> dict[str, np.ndarray]:
        """Where each state has noise of its own under the policy, with that state's axis first."""
        spec, known = self.spec, self._variables(state)
        return {
            name: np.broadcast_to(
                evaluate(x.volatility, f"states.{name}.volatility", spec.parameters, **known) != 0,
                self.mesh.shape,
            ).swapaxes(0, axis)
            for axis, (name, x) in enumerate(spec.states.items())
        }

    def warnings(self, state: State) -> Warnings:
        warnings = []
        for axis, (name, noise) in enumerate(self._noise(state).items()):
            mass, drift = (x.swapaxes(0, axis) for x in (state.mass, state.policy.controls[f"drift_{name}"]))
            if (reflected := mass[0][noise[0]].sum()) > BINDING:
                message = (
                    f"A mass of {reflected:.3g} sits at states.{name}.min. With noise there the state reflects: it is "
                    "pushed back at no cost, whatever the drift, and the policy makes use of that. Unless that is "
                    "part of the economics, lower the bound, or let the volatility vanish at it."
                )
                warnings.append(warning("lower_bound_binds", message))
            for end, inner, field in ((0, 1, "min"), (-1, -2, "max")):
                if (caught := mass[end][noise[inner] & ~noise[end] & (drift[end] == 0)].sum()) > BINDING:
                    message = (
                        f"A mass of {caught:.3g} rests at states.{name}.{field}, where the noise and the drift vanish. "
                        "On a grid, those who only come close are caught too. If that point is never truly reached, "
                        "write the state in logs, or move the bound off it."
                    )
                    warnings.append(warning("absorbing_state", message))
        return warnings

    def unresolved(self, state: State) -> Unresolved | None:
        found = []
        for axis, (name, noise) in enumerate(self._noise(state).items()):
            x, mass = self.mesh.axes[name], self.mesh.marginal(state.mass, name)
            # Mass on an end has its own warnings, and no grid would spread it.
            if state.mass.swapaxes(0, axis)[noise].sum() > 0.99 and mass[1:-1].sum() > 0.9:
                spread = math.sqrt(mass @ (x - mass @ x) ** 2) / float(mass @ cell_widths(x)) + 1e-3
                message = (
                    f"The standard deviation of {name} is only {spread:.2g} grid steps. Narrow its range."
                )
                found.append(Unresolved(_CELLS_A_DEVIATION[len(self.mesh.axes)] / spread, message))
        return max((each for each in found if each.factor > 1), default=None)

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        share = self.relative_allowance * (1 if len(self.spec.states) == 1 else 10)
        allowed = {}
        for name, x in self.spec.states.items():
            # A mean that is close to one end is not excused by the other end being far.
            room = min(scalars[f"aggregates.{name}"] - x.min, x.max - scalars[f"aggregates.{name}"])
            allowed[f"aggregates.{name}"] = (
                share * (x.max - x.min) * min(max(10 * room / (x.max - x.min), 0.01), 1)
            )
        return allowed
