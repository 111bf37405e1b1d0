"""What is reported of a control problem without a horizon."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import scipy

from bewley.blocks.agent import Behaviour
from bewley.blocks.control.agent import Control
from bewley.blocks.control.law import controlled
from bewley.blocks.grid_advice import Unresolved
from bewley.blocks.report import BINDING, PILE, Report, Summarised, Warnings
from bewley.blocks.traps import TrapReport
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.richardson import with_neighbours
from bewley.numerics.grids.values import interpolated
from bewley.numerics.markov.simulation import Law
from bewley.specs.control import ControlSpec
from bewley.specs.grid import Crowd
from bewley_client.results.tree import Tree, warning

# A first-order condition is wrong where a search improves the Hamiltonian by more than this share, and is refused
# if that is so at this share of the nodes. The answer never rests on it.
_WRONG_RULE, _OFTEN = 1e-8, 0.25
# The share of a variance that a bound may cut off without a warning.
_CUT = 0.01
# Everyone is ruined if they end within so many cells of a bound where the value is minus infinity. Policies then
# converge slowly, and get so many nodes.
_RUIN_CELLS, _RUIN_NODES = 3, 10_000
# A mean may be off by this multiple of the usual share, and with two states by this share.
_LOOSER, _ALLOWED_ON_PLANE = 5, 2.5e-2
# A mean's size is at most so many deviations beyond its own level, and between these shares of its state's range.
_MOST_DEVIATIONS, _LEAST_SIZE, _MOST_SIZE = 10, 1e-4, 1 / 5
# A deviation counts as at least this share of that size.
_LEAST_SPREAD = 1e-2


class ControlReport(TrapReport):
    agent: Control
    spec: ControlSpec

    undefined: ClassVar = {"mean_value": "the state ends at a bound where the value is minus infinity"}

    @property
    def tracked(self) -> tuple[str, ...]:
        return ("steady_states", "skiba_points") if len(self.spec.states) == 1 and not self.spec.moves else ()

    def means(self, state: Behaviour) -> dict[str, float]:
        """They are among its scalars already, since their spread sets their allowance."""
        return {}

    def watched(self, groups: Tree, rate: float) -> dict[str, float]:
        """Each state's mean, beside its spread, and each regime's mass."""
        own, mass = groups["aggregates"], groups["aggregates"].get("mass", 1.0)
        sizes = {name: max(abs(own[name]), mass * x) for name, x in groups["statistics"]["deviation"].items()}
        return sizes | dict.fromkeys(self.spec.regimes, mass)

    def verify(self, state: Behaviour) -> None:
        self.agent.require_meaning(state.policy)
        if all(control.foc is None for control in self.spec.controls.values()):
            return
        problem = self.agent.facing(state.policy)
        ruled, searched = (problem.waiting(state.value[:2], trusts_rules=each) for each in (True, False))
        assert ruled and searched
        loss = (searched.residual - ruled.residual) / searched.scale
        if np.mean(loss > _WRONG_RULE) > _OFTEN:
            node = loss.argmax()
            pairs = {
                name: (ruled.controls[name].flat[node], searched.controls[name].flat[node])
                for name in self.spec.controls
            }
            name = max(
                pairs,
                key=lambda name: abs(pairs[name][0] - pairs[name][1]) / (sum(map(abs, pairs[name])) + 1e-300),
            )
            (given, better), place = pairs[name], self.mesh.place(int(node))
            message = f"is not the maximum: at {place} it gives {given:.6g}, but {better:.6g} is better."
            raise SolveError.at(("controls", name, "foc"), message)

    def law(self, state: Behaviour, columns: Mapping[str, Array]) -> Law:
        return controlled(self.spec, state.mesh, columns)

    def arrays(self, state: Behaviour) -> Tree:
        value = np.where(self.agent.tabulated.destitute, math.nan, state.value[0])
        return super().arrays(state) | {"value": self.shown(value)}

    def output(self, name: str, state: Behaviour) -> Array:
        return self.agent.by_node(name, state.policy, self.value(state))

    def value(self, state: Behaviour) -> Array:
        return np.asarray(state.value[0])

    def is_erratic(self, state: Behaviour) -> bool:
        """False where the value is concave and noise spreads the mass: then no policy jumps and nobody piles up."""
        mesh, spec = self.mesh, self.spec
        if spec.moves or not self.has_risk or not self.agent.tabulated.has_closed_form:
            return True
        for axis, (name, nodes) in enumerate(mesh.axes.items()):
            slopes = np.diff(state.value[0], axis=axis).swapaxes(axis, -1) / np.diff(nodes)
            still = mesh.marginal(state.mass * (np.add(*state.policy.generator.moves(axis)) == 0), name)[1:-1]
            is_bent = (np.diff(slopes) > 0).any() and not self.agent.motion(state.policy, axis)[1].all()
            # Central differences give way to upwind ones at places that move with the grid.
            if is_bent or still.max(initial=0) > PILE or spec.order(name) > len(mesh.axes):
                return True
        return False

    def _deviation(self, name: str, state: Behaviour) -> float:
        x, shares = self.output(name, state), state.mass / state.mass.sum()
        return math.sqrt(max(np.vdot((x - np.vdot(x, shares)) ** 2, shares), 0))

    def scalars(self, state: Behaviour) -> Tree:
        means = {name: self.mean(name, state) for name in self.spec.outputs}
        is_lost = state.mass[self.agent.tabulated.destitute].sum() > BINDING
        statistics = {
            "mean_value": math.nan
            if is_lost
            else float(np.vdot(self.value(state), state.mass) / state.mass.sum()),
            "deviation": {name: self._deviation(name, state) for name in self.spec.states},
        }
        return {"prices": {}, "aggregates": means, "statistics": statistics}

    def stationary_statistics(self, state: Behaviour) -> Tree:
        return (
            self.turning_points(state.policy.controls[f"drift_{next(iter(self.spec.states))}"])
            if self.tracked
            else {}
        )

    @property
    def has_risk(self) -> bool:
        return super().has_risk or self.agent.tabulated.has_noise or bool(self.spec.moves)

    def _is_ruined(self, state: Behaviour) -> bool:
        """Then the long run says nothing of the grid, and the policies on the way there are the answer."""
        return (
            len(self.mesh.axes) == 1
            and bool(self.agent.tabulated.destitute.any())
            and self.occupied_cells(state, next(iter(self.mesh.axes))) < _RUIN_CELLS
        )

    def crowd(self, state: Behaviour, axis: str) -> list[Crowd]:
        return [] if self._is_ruined(state) else super().crowd(state, axis)

    def unresolved(self, state: Behaviour) -> Unresolved | None:
        if not self._is_ruined(state) or len(state.mass) >= _RUIN_NODES:
            return None
        message = "Everyone ends at a bound, near which policies converge slowly. Read grid_error.policies."
        return Unresolved(_RUIN_NODES / len(state.mass), message)

    def array_errors(self, own: Summarised, other: Summarised | None, factor: float) -> tuple[Tree, Warnings]:
        """Those of the controls."""
        if other is None or other.state.mass.shape[-1] != own.state.mass.shape[-1]:
            return {}, []
        source, target = list(other.state.mesh.axes.values()), list(self.mesh.axes.values())
        errors = {}
        for name in self.spec.controls:
            by_state = np.moveaxis(other.state.policy.controls[name], -1, 0)
            theirs = np.moveaxis(interpolated(by_state, source, target), 0, -1)
            gaps = with_neighbours(
                np.abs(own.state.policy.controls[name] - theirs), tuple(range(len(target)))
            )
            errors[name] = self.shown(factor * gaps)
        return {"policies": errors}, []

    def classes(self, state: Behaviour) -> np.ndarray:
        """The recurrent classes, with those that touch as one: around a steady state, each node can hold still."""
        labels = super().classes(state)
        if len(self.mesh.axes) == 1:
            return labels
        recurs = labels >= 0
        patches, count = scipy.ndimage.label(recurs.any(axis=-1), np.ones([3] * len(self.mesh.axes)))
        # Jumps can join patches that lie apart into one class.
        pairs = np.broadcast_to(patches[..., None], labels.shape)[recurs] - 1, count + labels[recurs]
        size = count + labels.max() + 1
        links = scipy.sparse.coo_array((np.ones(len(pairs[0])), pairs), shape=(size, size))
        _, joined = scipy.sparse.csgraph.connected_components(links, directed=False)
        return np.where(recurs, joined[count + labels], -1)

    def warnings(self, state: Behaviour) -> Warnings:
        warnings = self.agent.warnings(state.policy, state.mass)
        for axis, name in enumerate(self.spec.states):
            mass, drift, variance = (
                x.swapaxes(0, axis) for x in (state.mass, *self.agent.motion(state.policy, axis))
            )
            warnings += reflection(name, float(mass[0][variance[0] > 0].sum()))
            for end, inner, field in ((0, 1, "min"), (-1, -2, "max")):
                is_still = (variance[inner] > 0) & (variance[end] == 0) & (drift[end] == 0)
                is_still = is_still.all(axis=-1)  # or another exogenous state leads away
                if (caught := mass[end][is_still].sum()) > BINDING:
                    message = (
                        f"A mass of {caught:.3g} rests at states.{name}.{field}, where the noise and the drift vanish: "
                        "it starts there, or tends there for ever. To follow it on the way, write the state in logs."
                    )
                    warnings.append(warning("absorbing_state", message))
            warnings += self._cut_tail(state, axis, name)
        return warnings

    def _cut_tail(self, state: Behaviour, axis: int, name: str) -> Warnings:
        """A bound with next to no mass can still cut off a fat tail that carries much of a mean or a variance."""
        x, mass, warnings = self.mesh.axes[name], self.mesh.marginal(state.mass, name) / state.mass.sum(), []
        mean, spread = mass @ x, self._deviation(name, state)
        for end, inner, field, code in (
            (0, 1, "min", "lower_bound_binds"),
            (-1, -2, "max", "upper_bound_binds"),
        ):
            # What would lie beyond, if the density went on for as far again.
            reach = abs(x[end] - mean)
            is_cut = self.agent.motion(state.policy, axis)[1].swapaxes(0, axis)[end].any()
            beyond = mass[end] * reach / abs(x[end] - x[inner])
            if is_cut and mass[end] <= BINDING and beyond * reach**2 > _CUT * spread**2:
                message = (
                    f"The distribution of {name} has a fat tail, which states.{name}.{field} cuts off. Its deviation, "
                    "and perhaps its mean, depend on that bound, and may be infinite without it."
                )
                warnings.append(warning(code, message))
        return warnings

    def policies(self, state: Behaviour) -> dict[str, Array]:
        return self.agent.controls(state.policy)

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        mass, allowed = float(state.mass.sum()), dict[str, float]()
        share = share_allowed(self)
        for name in self.spec.states:
            spread = scalars[f"statistics.deviation.{name}"]
            size = size_of_state(self.spec, name, scalars[f"aggregates.{name}"] / mass, spread)
            allowed[f"aggregates.{name}"] = share * size * mass
            if self.has_risk:
                allowed[f"statistics.deviation.{name}"] = share * max(spread, _LEAST_SPREAD * size)
        for name in self.spec.means:
            size = max(abs(scalars[f"aggregates.{name}"]), self._deviation(name, state) * mass)
            allowed[f"aggregates.{name}"] = share * size if size and self.has_risk else math.inf
        return allowed


def share_allowed(report: Report) -> float:
    """That of its size by which a mean may be off."""
    return _LOOSER * report.relative_allowance if len(report.mesh.axes) == 1 else _ALLOWED_ON_PLANE


def size_of_state(spec: ControlSpec, name: str, mean: float, spread: float) -> float:
    """A state's mean is judged against the `spread` around it, or its distance from the nearer bound if greater."""
    low, high = spec.span(name)
    room = min(mean - low, high - mean, abs(mean) + _MOST_DEVIATIONS * spread, _MOST_SIZE * (high - low))
    return max(room, spread, _LEAST_SIZE * (high - low))


def reflection(name: str, mass: float) -> Warnings:
    """Of the `mass` that noise pushes back from the min of the state `name`."""
    message = (
        f"A mass of {mass:.3g} sits at states.{name}.min. With noise there the state reflects: it is "
        "pushed back at no cost, whatever the drift, and the policy makes use of that. Unless that is "
        "part of the economics, lower the bound, or let the volatility vanish at it."
    )
    return [warning("lower_bound_binds", message)] if mass > BINDING else []
