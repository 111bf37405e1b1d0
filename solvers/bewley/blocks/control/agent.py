"""The agent of a `control` spec."""

import math
from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np

from bewley.blocks.agent import Agent, Ahead, Inputs, start_of
from bewley.blocks.control.formulation import Formulation, evaluated
from bewley.blocks.report import Warnings
from bewley.blocks.traps import long_run_within_edges
from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.memo import Memo
from bewley.numerics.formulas.parser import Formula
from bewley.numerics.formulas.split_cells import cell_average, cell_averages, has_threshold
from bewley.numerics.grids.mesh import Mesh, node_velocities
from bewley.numerics.hjb.claims_equilibrium import ClaimsProblem
from bewley.numerics.hjb.control import ControlProblem
from bewley.numerics.hjb.moves_policy import MovesPolicy
from bewley.numerics.hjb.problem import Policy, Problem
from bewley.numerics.hjb.samples import are_finite
from bewley.numerics.hjb.variational_inequality import MovesProblem
from bewley.specs.control import ControlSpec
from bewley_client.results.tree import warning

# Negative rates are warned of where they are at this share of the mass.
_NOT_MONOTONE = 1e-3
# A rate is negative below this share of the largest: anything less is rounding.
_ROUNDING = 1e-9
# So many means take about as much memory at each date as the problem's own tables.
_KEPT_MEANS = 12


class Control(Agent[ControlSpec]):
    def __init__(
        self,
        spec: ControlSpec,
        mesh: Mesh,
        ahead: "Ahead[Control] | None" = None,
        time: Mapping[str, Numeric] | None = None,
    ) -> None:
        """`time` has the date or the age that its formulas read, by name."""
        super().__init__(spec, mesh)
        self.parameters: dict[str, Numeric] = {**spec.parameters, **(time or {})}
        moving = node_velocities(mesh, ahead.agent.mesh, ahead.step) if ahead else ()
        self._velocities = {name: x for name, x in zip(mesh.axes, moving, strict=False) if np.ndim(x)}
        memo = ahead.agent._formulation.memo if ahead else Memo()
        self._formulation: Formulation = Formulation(spec, self.parameters, self._velocities, memo)
        self.rates: list[str] = ahead.agent.rates if ahead else spec.rates

    def steers(self, name: str) -> bool:
        spec, (group, _, own) = self.spec, name.partition(".")
        if spec.controls or spec.claims or self.reads_future(name):
            return True
        if group != "parameters":
            return group not in ("rho", "reward", "jumps", "options", "entry", "means")
        motion = [source for state in spec.states.values() for source in (state.drift, state.volatility)]
        return any(own in spec.formula(source).names for source in (*motion, spec.correlation or 0.0))

    @property
    def reward(self) -> Formula:
        return self._formulation.reward

    @cached_property
    def _problem(self) -> ControlProblem | MovesProblem | ClaimsProblem:
        return self._formulation.problem(self.mesh)

    def facing(self, policy: Policy) -> ControlProblem | MovesProblem:
        """Its own problem, at the claims to which that `policy` responds."""
        if isinstance(self._problem, ClaimsProblem):
            return self._problem.taking(policy.controls[name] for name in self.spec.claims)
        return self._problem

    @property
    def tabulated(self) -> ControlProblem:
        """The part of its problem that the controls solve."""
        problem = self._problem.latest if isinstance(self._problem, ClaimsProblem) else self._problem
        return problem.control if isinstance(problem, MovesProblem) else problem

    def problem(self, inputs: Inputs) -> Problem:
        return self._problem

    def controls(self, policy: Policy) -> dict[str, Array]:
        """The policy's, with each state's own drift in place of that among moving nodes."""
        own = {f"drift_{name}": policy.controls[f"drift_{name}"] + x for name, x in self._velocities.items()}
        return policy.controls | own

    def variables(self, policy: Policy) -> dict[str, Array]:
        own = (*self.spec.controls, *self.spec.claims)
        return self.mesh.variables() | {name: policy.controls[name] for name in own}

    def at(self, policy: Policy, source: float | str, path: str, value: Array | None = None) -> Array:
        """One of the spec's formulas, by node. Where agents act at once it need have no value."""
        known: dict[str, Numeric] = {**self.parameters, **self.variables(policy)}
        if value is not None:
            known.setdefault("v", value)
        x = np.empty(self.mesh.shape)
        x[...] = self.spec.formula(source).fold(known)
        if are_finite(x):
            return x
        acts, is_finite = (
            policy.moving.is_instant if isinstance(policy, MovesPolicy) else None,
            np.isfinite(x),
        )
        if acts is not None and is_finite[~acts].all():
            return np.where(is_finite, x, 0.0)
        return evaluated(self.spec, source, path, self.mesh, known)

    def by_node(self, name: str, policy: Policy, value: Array | None = None) -> Array:
        if name not in self.spec.means:
            return np.full(self.mesh.shape, self.variables(policy)[name])
        source = self.spec.means[name]
        at_nodes = partial(self.at, policy, source, f"means.{name}", value)
        if not has_threshold(formula := self.spec.formula(source)):
            return at_nodes()
        if (x := self._given_means.get(name)) is None:
            known: dict[str, Numeric] = {} if value is None else {"v": value}
            known |= {**self.parameters, **self.variables(policy)}
            x = cell_average(formula, known, self.mesh.ends, self._has_atoms)
        return x.copy() if are_finite(x) else np.where(np.isfinite(x), x, at_nodes())

    @property
    def _has_atoms(self) -> bool:
        """Unless every state has noise everywhere, mass may pile up at an inner node."""
        return any(x.volatility == 0 or isinstance(x.volatility, str) for x in self.spec.states.values())

    @cached_property
    def _given_means(self) -> dict[str, Array]:
        """The first `means` that have a threshold and read no policy. They often share most of their work."""
        known: dict[str, Numeric] = {**self.parameters, **self.mesh.variables()}
        formulas = {name: self.spec.formula(source) for name, source in self.spec.means.items()}
        names = [name for name, x in formulas.items() if has_threshold(x) and x.names <= known.keys()]
        kept = [formulas[name] for name in names[:_KEPT_MEANS]]
        return dict(zip(names, cell_averages(kept, known, self.mesh.ends, self._has_atoms), strict=False))

    def motion(self, policy: Policy, axis: int) -> tuple[Array, Array]:
        name, state = list(self.spec.states.items())[axis]
        volatility = self.at(policy, state.volatility, f"states.{name}.volatility")
        return policy.controls[f"drift_{name}"], volatility**2

    def long_run(self, policy: Policy) -> Array:
        if isinstance(problem := self.facing(policy), MovesProblem) and isinstance(policy, MovesPolicy):
            problem.require_no_free_round(policy)
        start = start_of(self.spec.initial_distribution, self.spec, self.mesh)
        return long_run_within_edges(self.spec, self.mesh, policy, start, partial(self.motion, policy))

    def require_meaning(self, policy: Policy) -> None:
        """Refuse a discount rate or a correlation that leaves its range at the controls that were chosen."""
        spec, ranges = self.spec, dict[str, tuple[float, float, str]]()
        if isinstance(spec.rho, str) and not spec.has_finite_life:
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
