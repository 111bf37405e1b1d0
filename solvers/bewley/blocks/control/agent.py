"""The agent of a `control` spec."""

import math
from functools import cached_property, partial

import numpy as np

from bewley.blocks.agent import Agent, Ahead, Inputs, start_of
from bewley.blocks.report import Warnings
from bewley.blocks.traps import long_run_within_edges
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import Formula, parse_formula
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.control import ControlProblem
from bewley.numerics.hjb.problem import Policy
from bewley.numerics.hjb.tables import VALUE, Equations, JumpFormulas
from bewley.specs.base import evaluate
from bewley.specs.control import ControlSpec
from bewley_client.results.tree import warning

# Negative rates are warned of where they are at this share of the mass.
_NOT_MONOTONE = 1e-3
# A rate is negative below this share of the largest: anything less is rounding.
_ROUNDING = 1e-9


class Control(Agent[ControlSpec]):
    def __init__(
        self, spec: ControlSpec, mesh: Mesh, ahead: "Ahead[Control] | None" = None, date: float | None = None
    ) -> None:
        super().__init__(spec, mesh)
        self.parameters = spec.parameters | ({} if date is None else {"t": date})

    def _bounds(self, mesh: Mesh) -> dict[str, Array]:
        variables = mesh.variables()
        return {
            name: np.array(
                [
                    evaluate(getattr(control, end), f"controls.{name}.{end}", self.parameters, **variables)
                    for end in ("min", "max")
                ]
            )
            for name, control in self.spec.controls.items()
        }

    @cached_property
    def reward(self) -> Formula:
        """With what a formula for rho discounts beyond the typical rate."""
        spec, reward = self.spec, parse_formula(self.spec.reward)
        if spec.reads_value:
            reward = reward.substituted(lambda name: Formula.of(VALUE if name == "v" else name))
        if isinstance(spec.rho, str):
            reward += (parse_formula(spec.discount_rate) - parse_formula(spec.rho)) * Formula.of(VALUE)
        return reward

    @cached_property
    def tabulated(self) -> ControlProblem:
        spec, states = self.spec, self.spec.states
        volatilities = [parse_formula(state.volatility) for state in states.values()]
        equations = Equations(
            self.reward,
            [parse_formula(state.drift) for state in states.values()],
            volatilities,
            [spec.order(name) == 2 for name in states],
            [parse_formula(control.foc) for control in spec.controls.values() if control.foc is not None],
            self.parameters,
            self._bounds,
            [
                JumpFormulas(
                    parse_formula(jump.rate), [parse_formula(jump.to.get(name, name)) for name in states]
                )
                for jump in spec.jumps or ()
            ],
            parse_formula(spec.correlation) * volatilities[0] * volatilities[1] if spec.correlation else None,
        )
        return ControlProblem(spec.discount_rate, equations, self.mesh)

    def problem(self, inputs: Inputs) -> ControlProblem:
        return self.tabulated

    def variables(self, policy: Policy) -> dict[str, Array]:
        return self.mesh.variables() | {name: policy.controls[name] for name in self.spec.controls}

    def at(self, policy: Policy, source: float | str, path: str) -> Array:
        """One of the spec's formulas, by node."""
        return evaluate(source, path, self.parameters, **self.variables(policy))

    def by_node(self, name: str, policy: Policy) -> Array:
        if name in self.spec.means:
            return self.at(policy, self.spec.means[name], f"means.{name}")
        return np.full(self.mesh.shape, self.variables(policy)[name])

    def motion(self, policy: Policy, axis: int) -> tuple[Array, Array]:
        name, state = list(self.spec.states.items())[axis]
        return policy.controls[f"drift_{name}"], self.at(
            policy, state.volatility, f"states.{name}.volatility"
        ) ** 2

    def long_run(self, policy: Policy) -> Array:
        start = start_of(self.spec.initial_distribution, self.spec, self.mesh)
        return long_run_within_edges(self.spec, self.mesh, policy, start, partial(self.motion, policy))

    def require_meaning(self, policy: Policy) -> None:
        """Refuse a discount rate or a correlation that leaves its range at the controls that were chosen."""
        spec, ranges = self.spec, dict[str, tuple[float, float, str]]()
        if isinstance(spec.rho, str) and not spec.horizon:
            ranges["rho"] = math.ulp(0.0), math.inf, "above 0"
        if spec.correlation:
            ranges["correlation"] = -1, 1, "from -1 to 1"
        for field, (low, high, words) in ranges.items():
            x = self.at(policy, getattr(spec, field), field)
            if (is_outside := (x < low) | (x > high)).any():
                node = int(is_outside.argmax())
                raise SolveError.at(
                    field, f"must be {words}, but is {x.flat[node]:.6g} at {self.mesh.place(node)}."
                )

    def warnings(self, policy: Policy, mass: Array) -> Warnings:
        message = "The value is null at a bound where it is minus infinity. Nobody gets there from inside."
        lost = [warning("undefined_statistic", message)] if self.tabulated.destitute.any() else []
        return self._monotonicity(policy, mass) + lost

    def _monotonicity(self, policy: Policy, mass: Array) -> Warnings:
        if not self.spec.correlation:
            return []
        moves = policy.generator.to_sparse().tocoo()
        is_negative = (moves.row != moves.col) & (moves.data < -_ROUNDING * np.abs(moves.data).max())
        if (share := np.abs(mass).flat[np.unique(moves.row[is_negative])].sum()) < _NOT_MONOTONE:
            return []
        message = (
            f"With this correlation the scheme has negative rates where {share:.1%} of the mass is, so it is not sure "
            "to converge, and a mass may be negative. Give each state a step in proportion to its volatility."
        )
        return [warning("not_monotone", message)]
