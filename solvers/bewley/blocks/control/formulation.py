"""From a `control` spec to its problem on a mesh."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bewley.blocks.control.arrivals import picked_on_arrival
from bewley.blocks.control.claims import claims_of, claims_read
from bewley.blocks.control.entry import entrants_of
from bewley.blocks.control.moves import never
from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.memo import Memo
from bewley.numerics.formulas.parser import Formula
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import read_on
from bewley.numerics.hjb.claims_equilibrium import ClaimsProblem
from bewley.numerics.hjb.control import ControlProblem
from bewley.numerics.hjb.moves import MoveFormulas
from bewley.numerics.hjb.moves_policy import Entrants
from bewley.numerics.hjb.tables import VALUE, ControlBounds, Equations
from bewley.numerics.hjb.variational_inequality import MovesProblem
from bewley.specs.control import ControlSpec


def evaluated(
    spec: ControlSpec, source: float | str, path: str, mesh: Mesh, known: Mapping[str, Numeric]
) -> Array:
    """One of the spec's formulas, by node. It must be finite within each regime's bounds."""
    x = np.empty(mesh.shape)
    x[...] = spec.formula(source).fold(known)
    if not (is_finite := np.isfinite(x)).all():
        if (is_wrong := ~is_finite & mesh.is_inside).any():
            node = int(is_wrong.argmax())
            raise SolveError.at(path, f"the formula gives {x.flat[node]} at {mesh.place(node)}.")
        x[~is_finite] = 0.0
    return x


@dataclass
class Formulation:
    """A `spec` at one date, on which the nodes of some axes move at those `velocities`.

    Its problems refer to it, and it to none of them, so that a date's arrays are freed as soon as it is dropped.
    """

    spec: ControlSpec
    parameters: Mapping[str, Numeric]
    velocities: Mapping[str, Numeric]
    memo: Memo

    def _bounds(self, names: Set[str], known: Mapping[str, Numeric], mesh: Mesh) -> ControlBounds:
        spec, known = self.spec, {**known, **mesh.variables()}
        ends = {name: {"min": x.min, "max": x.max} for name, x in spec.controls.items() if name in names}

        def by_node(name: str) -> Array:
            return np.array(
                [evaluated(spec, x, f"controls.{name}.{end}", mesh, known) for end, x in ends[name].items()]
            )

        def box() -> ControlBounds:
            return ControlBounds.of({name: by_node(name) for name in ends}, mesh)

        formulas = [spec.formula(source) for each in ends.values() for source in each.values()]
        read = [name for formula in formulas for name in formula.names]
        return self.memo.reused("bounds", (mesh, list(ends), formulas), read, known, box)

    @cached_property
    def reward(self) -> Formula:
        """With what a formula for rho discounts beyond the typical rate."""
        spec, reward = self.spec, self.spec.formula(self.spec.reward)
        if spec.reads_value:
            reward = reward.substituted(lambda name: Formula.of(VALUE if name == "v" else name))
        if isinstance(spec.rho, str) and not spec.formula(spec.rho).names <= spec.parameters.keys():
            reward += (Formula.number(spec.discount_rate) - spec.formula(spec.rho)) * Formula.of(VALUE)
        return reward

    def _equations(self, known: Mapping[str, Numeric], reward: Formula, controls: Set[str]) -> Equations:
        spec, states = self.spec, self.spec.states
        volatilities = [spec.formula(state.volatility) for state in states.values()]
        drifts = {name: spec.formula(state.drift) for name, state in states.items()}
        # Nodes move with the bounds, so staying at one takes that much drift.
        for name, velocity in self.velocities.items():
            drifts[name] -= Formula.of(f" velocity {name}")
            known = {**known, f" velocity {name}": velocity}
        return Equations(
            reward,
            list(drifts.values()),
            volatilities,
            [spec.order(name) == 2 for name in states],
            [spec.formula(control.foc) for control in spec.controls.values() if control.foc is not None],
            known,
            frozenset(controls),
            partial(self._bounds, controls, known),
            spec.formula(spec.correlation) * volatilities[0] * volatilities[1] if spec.correlation else None,
            self.memo,
        )

    @cached_property
    def _moves(self) -> tuple[Formula, list[MoveFormulas], set[str]]:
        spec, reward = self.spec, self.reward
        given = (
            reward,
            spec.jumps,
            spec.options,
            spec.states,
            spec.controls,
            spec.definitions,
            spec.correlation,
        )
        read = spec.parameters if spec.controls and spec.jumps else {}
        return self.memo.reused("moves", given, read, read, partial(picked_on_arrival, spec, reward))

    def entrants(self, mesh: Mesh, known: Mapping[str, Numeric]) -> Entrants | None:
        return entrants_of(self.spec, mesh, known, self.memo)

    def given(self, claims: Mapping[str, Array], mesh: Mesh, has_options: bool = True) -> MovesProblem:
        """Its problem on a `mesh`, where it takes the `claims` as given by node."""
        spec, known = self.spec, dict[str, Numeric]({**self.parameters, **claims})
        reward, moves, picked = self._moves
        moves = [x if has_options or not x.is_option else never(x) for x in moves]
        # A cohort is joined by nobody as it ages.
        entrants = None if spec.lifetime else self.entrants(mesh, {**known, **mesh.variables()})

        def on_mesh(other: Mesh) -> MovesProblem:
            return self.given(
                {name: read_on(x, mesh, other) for name, x in claims.items()}, other, has_options
            )

        return MovesProblem(
            spec.discount_rate,
            self._equations(known, reward, spec.controls.keys() - picked),
            mesh,
            moves,
            entrants,
            claims,
            on_mesh,
        )

    def problem(self, mesh: Mesh) -> ControlProblem | MovesProblem | ClaimsProblem:
        spec = self.spec
        if spec.claims:
            own = claims_of(spec), claims_read(spec)
            return ClaimsProblem(spec.discount_rate, mesh, *own, self.parameters, self.given)
        if spec.has_moves:
            return self.given({}, mesh)
        return ControlProblem(
            spec.discount_rate, self._equations(self.parameters, self.reward, spec.controls.keys()), mesh
        )
