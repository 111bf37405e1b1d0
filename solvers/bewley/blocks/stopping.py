"""When to stop, with no threshold rule assumed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from bewley.blocks.agent import Agent, Behaviour, Inputs, start_of
from bewley.blocks.report import MOST_TRACKED, Report, Summarised, Warnings
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.grids.absorbing_edges import Edge, absorbing, without_steps_to
from bewley.numerics.grids.axes import bracket
from bewley.numerics.hjb.complementarity import AT_ONCE, StoppingProblem, diffusion
from bewley.numerics.hjb.problem import Policy
from bewley.numerics.markov.entry_exit import NEVER
from bewley.numerics.markov.one_axis import OneAxisGenerator
from bewley.numerics.markov.simulation import Law
from bewley.specs.distributions import Mass, Point, Uniform
from bewley.specs.grid import Crowd
from bewley.specs.stopping import StoppingSpec
from bewley_client.results.tree import Tree, warning

# The payoffs are read at so many points between nodes. A spike sticks out by this share of their range.
_SCANNED, _SPIKE = 200_000, 0.1
# Nodes crowd around it over this share of its cell.
_SPIKE_WIDTH = 1 / 4
# Nodes crowd at about so many thresholds at most, where the state's reach is less than this share of the axis.
_MOST_CROWDS, _NARROW = 8, 1 / 20
# A crowd this narrow makes nodes geometric toward its place.
_GEOMETRIC = 1e-300
# The motion at an end is read this share of a cell inside it.
_JUST_INSIDE = 1e-6
# In units of 1/rho. A longer wait for stopping is only the time that a far end takes to turn the state back.
_EVER = 1e6
# An end moves the stopping region if it could change the choice at more nodes than this.
_NODES_IN_DOUBT = 4
# A threshold's error is measured against the state's reach, or this share of the axis if that is less.
_MOST_REACH = 1 / 5
# The mean time to stop may be off by this multiple of the value's share. It counts between these multiples of 1/rho.
_TIME_ALLOWED, _SHORTEST, _LONGEST = 5, 1e-2, 100
_ADVICE = "Unless that bound is part of the economics, move it further out."


class Stopping(Agent[StoppingSpec]):
    def problem(self, inputs: Inputs) -> StoppingProblem:
        spec, mesh = self.spec, self.mesh
        profit, drift, volatility, scrap = (
            spec.on(field, mesh.first_axis, mesh.chain.levels)
            for field in ("profit", "drift", "volatility", "scrap")
        )
        return StoppingProblem(
            spec.discount_rate,
            mesh,
            diffusion(mesh, drift, volatility),
            profit,
            scrap,
            lambda other: Stopping(spec, other).problem(inputs),
        )

    def long_run(self, policy: Policy) -> Array:
        return start_of(self.spec.initial_distribution or Uniform(type="uniform"), self.spec, self.mesh)


class StopReport(Report):
    """What the reports of those who may stop share."""

    stepped = ("stop",)

    def policies(self, state: Behaviour) -> dict[str, Array]:
        return {"stop": state.policy.controls["stop"].astype(int)}

    def residuals(self, state: Behaviour) -> dict[str, float]:
        return {}

    def boundaries(self, state: Behaviour) -> tuple[Array, np.ndarray]:
        """Halfway between each node that stops and a neighbour that does not; and the exogenous state of each."""
        states, below = np.diff(state.policy.controls["stop"], axis=0).T.nonzero()
        return (self.mesh.first_axis[below] + self.mesh.first_axis[below + 1]) / 2, states


class RenewalReport(StopReport, ABC):
    """Those who stop are replaced, by entrants or by themselves at another place."""

    @abstractmethod
    def drift_and_volatility(self, x: Array) -> tuple[Array, Array]: ...

    def law(self, state: Behaviour, columns: Mapping[str, Array]) -> Law:
        law = super().law(state, columns)
        drift, volatility = self.drift_and_volatility(columns["x"])
        # Where agents stop, the generator's rate stands for "at once".
        by_chance = float(np.min(law.leaving))
        return replace(
            law, drifts=[drift], volatilities=[volatility], leaving=by_chance, stops=columns["stop"] > 0
        )


class StoppingReport(StopReport):
    agent: Stopping
    spec: StoppingSpec

    undefined: ClassVar = {
        "mean_time_to_stop": "from some of the starting points it may never be best to stop"
    }

    @property
    def tracked(self) -> tuple[str, ...]:
        return () if self.spec.exogenous else ("thresholds",)

    def arrays(self, state: Behaviour) -> Tree:
        """A state's mass only says where agents start."""
        return {name: group for name, group in super().arrays(state).items() if name != "distribution"}

    def widest(self, state: Behaviour) -> Array:
        return 0 * state.mass

    def scalars(self, state: Behaviour) -> Tree:
        statistics = {
            "mean_value": float(np.vdot(state.value[0], state.mass)),
            "stopping_share": float(np.vdot(state.policy.controls["stop"], state.mass)),
        }
        return {"prices": {}, "aggregates": {}, "statistics": statistics}

    def _reach(self, x: Array) -> Array:
        """How far the state moves from each `x` while the future still counts, or the whole axis if that is less."""
        spec, whole = self.spec, float(np.ptp(self.mesh.first_axis))
        drift, noise = (
            np.abs(spec.on(name, x, self.mesh.chain.levels)).max(axis=1) for name in ("drift", "volatility")
        )
        reach = drift / spec.discount_rate + noise / math.sqrt(2 * spec.discount_rate)
        bounded: Array = np.where(reach > 0, np.minimum(reach, whole), whole)
        return bounded

    @cached_property
    def _spikes(self) -> list[Crowd]:
        """Where the profit or the scrap value has a peak or a pit that lies wholly between two nodes."""
        x, z, spikes = self.mesh.first_axis, self.mesh.chain.levels, []
        between = x[:-1, None] + np.diff(x)[:, None] * np.linspace(
            0, 1, max(_SCANNED // (len(x) * len(z)), 2)
        )
        for field in ("profit", "scrap"):
            scope = self.spec.parameters | {"x": between[..., None], "z": z}
            values = np.nan_to_num(parse_formula(getattr(self.spec, field)).raw(scope), posinf=0, neginf=0)
            beyond = np.abs(
                values - values.clip(*np.sort(values[:, [0, -1], None].swapaxes(0, 1), axis=0))
            ).max(axis=2)
            cell, place = np.unravel_index(beyond.argmax(), beyond.shape)
            if beyond.max() > _SPIKE * np.ptp(values):
                spikes.append(
                    Crowd(at=float(between[cell, place]), width=_SPIKE_WIDTH * float(x[cell + 1] - x[cell]))
                )
        return spikes

    def _landmarks(self, state: Behaviour) -> Array:
        """The thresholds, and the point where agents start."""
        start = self.spec.initial_distribution
        return np.append(self.boundaries(state)[0], [start.at["x"]] if isinstance(start, Point) else [])

    def occupied_cells(self, state: Behaviour, axis: str) -> float:
        if self._spikes:
            return 0
        x, places = self.mesh.first_axis, self._landmarks(state)
        steps = np.diff(x)[bracket(x, places)[0]]
        return float(np.min(np.minimum(self._reach(places), self._apart(places)) / steps, initial=math.inf))

    def _apart(self, places: Array) -> Array:
        """How far each place is from the nearer end, unless it is on one."""
        gaps = np.minimum(places - self.mesh.first_axis[0], self.mesh.first_axis[-1] - places)
        return np.where(gaps > 0, gaps, math.inf)

    def crowd(self, state: Behaviour, axis: str) -> list[Crowd]:
        places = np.sort(self._landmarks(state))
        widths, crowds = np.minimum(self._reach(places), 2 * self._apart(places)), list[Crowd]()
        for at, width in zip(places.tolist(), widths.tolist(), strict=True):
            is_new = not crowds or at - crowds[-1].at > 2 * crowds[-1].width
            if is_new and width < _NARROW * np.ptp(self.mesh.first_axis):
                crowds.append(Crowd(at=at, width=width))
        # On the way to a stop, the state can spend long at every small distance from an end that it never reaches.
        x = self.mesh.first_axis
        ends = self._never_reached(state) if self._time_to_stop(state)[1] > 0 else []
        return (
            self._spikes
            + crowds[:: len(crowds) // _MOST_CROWDS + 1]
            + [Crowd(at=float(x[end.layer()]), width=_GEOMETRIC) for end in ends]
        )

    def _never_reached(self, state: Behaviour) -> list[Edge]:
        """The ends at which the state would stand still for ever, but from which it tends away."""
        spec = self.spec
        x = self.mesh.first_axis
        chain = self.mesh.chain
        motion = self.agent.problem(state.inputs).motion
        edges = []
        for edge in absorbing(np.array([motion.down, motion.up])):
            end, inner = x[edge.layer()], x[edge.layer(1)]
            # Formulas can be asked closer to the end than any node lies.
            close = np.array([end, end + _JUST_INSIDE * (inner - end)])
            drift, volatility = (
                spec.on(name, close[1:], chain.levels)[0] for name in ("drift", "volatility")
            )
            is_stopped = state.policy.controls["stop"][edge.layer()].all()
            if not is_stopped and edge.repels(np.sort(close), drift, volatility**2, chain.stationary):
                edges.append(edge)
        return edges

    def _time_to_stop(self, state: Behaviour) -> tuple[Array, float]:
        """The expected time to stop by node, and its mean.

        An even start puts nobody on an end that is never reached.
        """
        generator = state.policy.generator
        edges = self._never_reached(state)
        weights = state.mass.copy()
        assert isinstance(generator, OneAxisGenerator)
        down, up = without_steps_to(np.array([generator.down, generator.up]), edges)
        going_on = 1 - state.policy.controls["stop"]
        time = (
            replace(generator, down=down, up=up).factorise(NEVER * self.spec.discount_rate).solve(going_on)
            * going_on
        )
        time[time * self.spec.discount_rate > _EVER] = math.nan
        for edge in edges if not isinstance(self.spec.initial_distribution, Mass) else ():
            if weights[edge.layer(1)].any():
                weights[edge.layer(1)] += weights[edge.layer()]
                weights[edge.layer()] = 0
        return time, float(time[weights > 0] @ weights[weights > 0])

    def stationary_statistics(self, state: Behaviour) -> Tree:
        (time, mean_time), (thresholds, states) = self._time_to_stop(state), self.boundaries(state)
        return {
            "mean_time_to_stop": mean_time,
            "time_to_stop": self.shown(time),
            "thresholds": thresholds,
        } | ({"threshold_levels": self.mesh.chain.levels[states]} if self.spec.exogenous else {})

    def array_errors(self, own: Summarised, other: Summarised | None, factor: float) -> tuple[Tree, Warnings]:
        if not self.spec.exogenous:
            return {}, []
        theirs = other.groups["statistics"] if other else None
        return {
            "statistics": {"thresholds": self._threshold_errors(own.groups["statistics"], theirs, factor)}
        }, []

    def _threshold_errors(self, own: Tree, other: Tree | None, factor: float) -> Array:
        """With a second state: the gap to each one's match on the other grid, plus half a step."""
        x, places = self.mesh.first_axis, own["thresholds"]
        if other is None:
            return np.full(len(places), math.nan)
        is_match = own["threshold_levels"][:, None] == other["threshold_levels"]
        distances = np.abs(places[:, None] - other["thresholds"])
        gaps = distances.min(axis=1, initial=np.inf, where=is_match)
        return np.where(gaps < np.inf, factor * gaps + np.diff(x)[bracket(x, places)[0]] / 2, math.nan)

    def warnings(self, state: Behaviour) -> Warnings:
        warnings = [
            warning(
                code, f"x reflects at grid.x.{field}, and {effect}. grid_error does not count that. {_ADVICE}"
            )
            for end, field, code in ((0, "min", "lower_bound_binds"), (-1, "max", "upper_bound_binds"))
            if (effect := self._effect_of_end(state, end))
        ]
        if np.isnan(self._time_to_stop(state)[0]).any():
            message = "statistics.time_to_stop is null at the nodes from which it may never be best to stop."
            warnings.append(warning("undefined_statistic", message))
        return warnings

    def _effect_of_end(self, state: Behaviour, end: int) -> str | None:
        """What depends on the reflection at an end, if anything does."""
        spec = self.spec
        x = self.mesh.first_axis
        value = state.value[0]
        stop = state.policy.controls["stop"] > 0
        drift, volatility = (
            spec.on(name, x[[end]], self.mesh.chain.levels)[0] for name in ("drift", "volatility")
        )
        reflects = np.zeros(self.mesh.shape, dtype=bool)
        is_turned = (volatility != 0) | (drift * (1 if end else -1) > 0)
        reflects[end] = is_turned & ~stop[end]
        if (is_turned & stop[end] & ~stop[min(2, len(x) - 1) * (-1 if end else 1) + end]).any():
            return "it stops only at that very end, so without it the threshold would lie further out, or nowhere"
        if not reflects.any():
            return None
        problem, rate = self.agent.problem(state.inputs), AT_ONCE * spec.discount_rate
        until_there = replace(problem.motion, away=np.where(stop | reflects, rate, 0.0))
        # The value at the end is taken to be wrong by as much as it differs from the value here.
        discounted = until_there.factorise(spec.discount_rate)
        doubt = np.abs(discounted.solve(rate * reflects * value) - value * discounted.solve(rate * reflects))
        if spec.initial_distribution and not isinstance(spec.initial_distribution, Uniform):
            moved, share = np.vdot(doubt, state.mass), self.relative_allowance
            if moved > share * np.vdot(np.abs(value), state.mass):
                return f"that may put mean_value off by {moved:.2g} or more"
            time, mean_time = self._time_to_stop(state)
            from_there = until_there.factorise(NEVER * spec.discount_rate).solve(
                rate * reflects * np.nan_to_num(time)
            )
            if (after := np.vdot(from_there, state.mass)) > _TIME_ALLOWED * share * mean_time:
                return f"{after / mean_time:.1%} of the mean time to stop comes after that, so it may be infinite"
        in_doubt = ((doubt > -problem.gain(state.value)) & ~stop).sum(axis=0)[stop.any(axis=0)]
        return "that moves the stopping region" if in_doubt.max(initial=0) > _NODES_IN_DOUBT else None

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        share, whole = self.relative_allowance, float(np.ptp(self.mesh.first_axis))
        rho, allowed = self.spec.discount_rate, {}
        if self.tracked:
            reaches = self._reach(self.boundaries(state)[0][:MOST_TRACKED])
            for k, reach in enumerate(reaches.tolist()):
                allowed[f"statistics.thresholds.{k}"] = share * min(_MOST_REACH * whole, reach)
        allowed["statistics.mean_value"] = share * (abs(scalars["statistics.mean_value"]) or 1.0)
        time = scalars["statistics.mean_time_to_stop"]
        if 0 < time < _LONGEST / rho:
            allowed["statistics.mean_time_to_stop"] = _TIME_ALLOWED * share * max(time, _SHORTEST / rho)
        return allowed
