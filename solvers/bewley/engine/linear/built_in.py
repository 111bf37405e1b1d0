"""The first-order responses of a built-in economy."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from bewley.engine.linear.determinacy import confirmed
from bewley.engine.linear.inputs import equations_by_node, parameter_input, unknown_input
from bewley.engine.linear.linearization import NUDGE, Input, Linearization, Moved
from bewley.engine.linear.result import Responses, resolution_for
from bewley.engine.linear.state_space import Experiments, Solved, StateSpace
from bewley.engine.linear.verdicts import Makeup
from bewley.engine.transition.sweeps import by_name
from bewley.models.model import State
from bewley.models.registry import build
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.motions import Motion
from bewley.runtime.progress import Monitor
from bewley.specs.linear import AggregateShocks
from bewley.specs.moving import thresholds
from bewley.specs.paths import lookup

# A series that moves by less than this share of its size, for a shock of size 1, moves by rounding.
_STILL = 1e-5


class BuiltIn:
    """Its unknowns are joined by the mean of z, which the economy reads apart from the distribution."""

    def __init__(self, rest: State, task: AggregateShocks, monitor: Monitor) -> None:
        self._rest, self._shocks, spec = rest, list(task.disturbances.values()), rest.model.spec
        self._unknowns = [*rest.model.economy.unknowns, "the mean of z"]
        inputs = [unknown_input(rest, index) for index in range(len(rest.unknowns))]
        inputs += [Input(self._with_mean_z, rest.mesh.mean_z)]
        inputs += [parameter_input(rest, shock.parameter, shock.reversion) for shock in self._shocks]
        self._units = [lookup(spec, each.parameter) if each.form == "log" else 1.0 for each in self._shocks]
        self._levels, nothing = by_name(rest.scalars()), 0 * rest.mass
        # A statistic's slope in each node's mass is not known, so it is measured later, along the moments.
        functions = [
            *equations_by_node(rest),
            nothing + rest.mesh.chain.levels,
            *[nothing] * len(self._levels),
        ]
        self._linearization = Linearization(
            rest, inputs, functions, self._measure, resolution_for(task, spec), monitor
        )
        self.undefined = thresholds(spec, [shock.parameter for shock in self._shocks])
        self._is_minimal = task.selection == "minimal"
        first = confirmed(self._closed, [self._linearization])
        self._linearization.follow(lambda rate: self._transform(first, rate))

    def _measure(self, state: State) -> Array:
        scalars = by_name(state.scalars())
        mean_z = state.mesh.marginal(state.mass, "z") @ state.mesh.chain.levels
        return np.array([*state.equations(), mean_z, *(scalars.get(name, math.nan) for name in self._levels)])

    def _with_mean_z(self, size: float) -> Moved:
        model = self._rest.model
        mesh = model.mesh.at_date(model.mesh.chain, model.mesh.chain.stationary)
        mesh.mean_z += size
        return Moved(build(model.spec, mesh), self._rest.unknowns)

    def _closed(self, share: float) -> StateSpace:
        agent = self._linearization.reduced(share)
        reversions = [shock.reversion for shock in self._shocks]
        rho, starts = (
            self._rest.model.spec.discount_rate,
            np.diag([shock.volatility for shock in self._shocks]),
        )
        # A market that a fast root makes indeterminate in earnest has been refused by its own test.
        experiments = Experiments(
            reversions, starts, 10 * rho, math.inf if self._is_minimal else 20 * rho, self._is_minimal
        )
        space = StateSpace(dict.fromkeys(self._unknowns, 1.0), experiments, {"": agent}, Makeup())
        unknowns = np.stack(list(space.variables.values()), axis=1)
        inputs = np.concatenate([unknowns, np.array(self._units)[:, None] * space.shocks], axis=1)
        outputs = space.join("", inputs, np.zeros((len(agent.forward), len(reversions))))[
            :, : len(self._unknowns)
        ]
        outputs[:, -1] -= unknowns[:, -1]
        space.require("the markets", outputs)
        return space

    @staticmethod
    def _transform(solved: Solved, rate: float) -> Array:
        joined, saddle = solved.space.agents[""], solved.saddle
        rows = solved.rows(np.concatenate([joined.inputs, joined.values], axis=1))
        return np.asarray(
            rows @ np.linalg.solve(rate * np.eye(len(saddle.matrix)) - saddle.matrix, saddle.starts)
        )

    @cached_property
    def _by_moment(self) -> Array:
        rest, moments, slopes = self._rest, self._linearization.moments, []
        still = self._measure(rest)
        for change in (moments.basis * self._linearization.weights).reshape(-1, *rest.mass.shape):
            size = NUDGE / np.abs(change).sum()
            slopes.append((self._measure(replace(rest, mass=rest.mass + size * change)) - still) / size)
        return np.reshape(slopes, (-1, len(still))).T

    def responses(self, share: float = 1.0) -> Responses:
        solved, levels = self._closed(share).solve(), self._levels
        joined = solved.space.agents[""]
        forms = joined.agent.at_once @ joined.values + joined.agent.direct @ joined.inputs
        forms += self._by_moment[:, : joined.moments.shape[1]] @ joined.moments
        rows = solved.rows(forms)[len(self._unknowns) :]
        is_kept = np.array([name not in self.undefined for name in levels]) & np.isfinite(rows.sum(axis=1))
        levels = {name: x for (name, x), kept in zip(levels.items(), is_kept, strict=True) if kept}
        motion = Motion(solved.saddle.matrix, solved.saddle.starts, rows[is_kept], solved.saddle.lasting)
        aggregates = self._rest.scalars()["aggregates"]
        extent = np.nanmax(np.abs(list(aggregates.values())))
        sizes = np.array([abs(x) + 1e-2 * extent * (name in aggregates) for name, x in levels.items()])
        shocks = solved.rows(solved.space.shocks)
        return Responses(levels, motion, shocks, {}, _STILL * sizes, solved.saddle.switched_off)
