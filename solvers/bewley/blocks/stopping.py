"""When to stop, with no threshold rule assumed."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from bewley.blocks.agent import Behaviour
from bewley.blocks.control.moves_report import policy_of
from bewley.blocks.control.stated import Stated, StatedReport
from bewley.blocks.report import MOST_TRACKED, Summarised, Warnings
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.grids.absorbing_edges import Edge, absorbing
from bewley.numerics.grids.axes import bracket
from bewley.numerics.hjb.problem import Policy
from bewley.numerics.markov.entry_exit import NEVER
from bewley.numerics.markov.jumps import JumpGenerator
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
# An end moves the stopping region if it could change the choice at more nodes than this, or within so many
# times a threshold's allowed error.
_NODES_IN_DOUBT = 4
# A threshold's error is measured against the state's reach, or this share of the axis if that is less.
_MOST_REACH = 1 / 5
# The mean time to stop may be off by this multiple of the value's share. It counts between these multiples of 1/rho.
_TIME_ALLOWED, _SHORTEST, _LONGEST = 5, 1e-2, 100
_ADVICE = "Unless that bound is part of the economics, move it further out."


class ReplacedReport(StatedReport):
    def stationary_statistics(self, state: Behaviour) -> Tree:
        thresholds, states = self.boundaries(state)
        levels = {"threshold_levels": self.mesh.chain.levels[states]} if self.spec.process else {}
        return {"thresholds": thresholds} | levels

    @property
    def tracked(self) -> tuple[str, ...]:
        return () if self.spec.process else ("thresholds",)

    def discrepancies(self, state: Behaviour) -> dict[str, float]:
        layers = self.layers(state)[:MOST_TRACKED].tolist() if self.tracked else []
        return {f"statistics.thresholds.{k}": layer for k, layer in enumerate(layers)}


class Stopping(Stated[StoppingSpec]):
    def long_run(self, policy: Policy) -> Array:
        """Nobody is replaced, so its mass only says where agents start."""
        return self.births(self.mesh)


class StoppingReport(ReplacedReport):
    spec: StoppingSpec

    undefined: ClassVar = {
        "mean_time_to_stop": "from some of the starting points it may never be best to stop"
    }

    def policies(self, state: Behaviour) -> dict[str, Array]:
        """Where the value is the scrap value. A threshold may lie up to half a step inside that region."""
        return {"stop": (policy_of(state).decision.taken >= 0).reshape(self.mesh.shape).astype(int)}

    def residuals(self, state: Behaviour) -> dict[str, float]:
        return {}

    def arrays(self, state: Behaviour) -> Tree:
        return {name: group for name, group in super().arrays(state).items() if name != "distribution"}

    def widest(self, state: Behaviour) -> Array:
        return 0 * state.mass

    def scalars(self, state: Behaviour) -> Tree:
        statistics = {
            "mean_value": float(np.vdot(state.value[0], state.mass)),
            "stopping_share": float(np.vdot(1 - policy_of(state).waits, state.mass)),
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
        edges = []
        for edge in absorbing(policy_of(state).decision.waiting.rates):
            end, inner = x[edge.layer()], x[edge.layer(1)]
            # Formulas can be asked closer to the end than any node lies.
            close = np.array([end, end + _JUST_INSIDE * (inner - end)])
            drift, volatility = (
                spec.on(name, close[1:], chain.levels)[0] for name in ("drift", "volatility")
            )
            is_stopped = self.stops(state)[edge.layer()].all()
            if not is_stopped and edge.repels(np.sort(close), drift, volatility**2, chain.stationary):
                edges.append(edge)
        return edges

    def _time_to_stop(self, state: Behaviour) -> tuple[Array, float]:
        """The expected time to stop by node, and its mean.

        An even start puts nobody on an end that is never reached.
        """
        edges, weights = self._never_reached(state), state.mass.copy()
        factors = _generator(state, edges).factorise(NEVER * self.spec.discount_rate)
        time = factors.solve(np.where(self.stops(state), 0.0, 1.0))
        time[time * self.spec.discount_rate > _EVER] = math.nan
        for edge in edges if not isinstance(self.spec.initial_distribution, Mass) else ():
            if weights[edge.layer(1)].any():
                weights[edge.layer(1)] += weights[edge.layer()]
                weights[edge.layer()] = 0
        return time, float(time[weights > 0] @ weights[weights > 0])

    def stationary_statistics(self, state: Behaviour) -> Tree:
        time, mean = self._time_to_stop(state)
        return {"mean_time_to_stop": mean, "time_to_stop": self.shown(time)} | super().stationary_statistics(
            state
        )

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
        stop = self.stops(state)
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
        moving, is_over = _generator(state, []), stop | reflects
        exits = np.where(is_over, 1.0, 0.0 if moving.exits is None else moving.exits)
        until_there = replace(moving, exits=exits, is_instant=is_over)
        # The value at the end is taken to be wrong by as much as it differs from the value here.
        discounted = until_there.factorise(spec.discount_rate)
        doubt = np.abs(
            discounted.solve(np.where(reflects, value, 0.0))
            - value * discounted.solve(np.where(reflects, 1.0, 0.0))
        )
        if spec.initial_distribution and not isinstance(spec.initial_distribution, Uniform):
            moved, share = np.vdot(doubt, state.mass), self.relative_allowance
            if moved > share * np.vdot(np.abs(value), state.mass):
                return f"that may put mean_value off by {moved:.2g} or more"
            time, mean_time = self._time_to_stop(state)
            from_there = until_there.factorise(NEVER * spec.discount_rate).solve(
                reflects * np.nan_to_num(time)
            )
            if (after := np.vdot(from_there, state.mass)) > _TIME_ALLOWED * share * mean_time:
                return f"{after / mean_time:.1%} of the mean time to stop comes after that, so it may be infinite"
        return "that moves the stopping region" if self._moves_region(state, doubt) else None

    def _moves_region(self, state: Behaviour, doubt: Array) -> bool:
        """Whether that `doubt` in the value could change the choice at several nodes, or shift a threshold."""
        x, stop, (places, states) = self.mesh.first_axis, self.stops(state), self.boundaries(state)
        premium = -policy_of(state).decision.gains[0].reshape(stop.shape)
        if ((doubt > premium) & ~stop).sum(axis=0)[stop.any(axis=0)].max(initial=0) > _NODES_IN_DOUBT:
            return True
        # From a threshold the doubt grows as a line, and the premium of waiting as a parabola. They cross so far out.
        below = bracket(x, places)[0]
        inside = np.where(stop[below, states], below + 2, below - 1).clip(0, len(x) - 1)
        crossing = np.abs(x[inside] - places) * doubt[inside, states]
        return bool(
            (crossing > _NODES_IN_DOUBT * self._allowed_shift(places) * premium[inside, states]).any()
        )

    def _allowed_shift(self, places: Array) -> Array:
        return self.relative_allowance * np.minimum(
            _MOST_REACH * np.ptp(self.mesh.first_axis), self._reach(places)
        )

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        share, rho = self.relative_allowance, self.spec.discount_rate
        shifts = (
            self._allowed_shift(self.boundaries(state)[0][:MOST_TRACKED]).tolist() if self.tracked else []
        )
        allowed = {f"statistics.thresholds.{k}": shift for k, shift in enumerate(shifts)}
        allowed["statistics.mean_value"] = share * (abs(scalars["statistics.mean_value"]) or 1.0)
        time = scalars["statistics.mean_time_to_stop"]
        if 0 < time < _LONGEST / rho:
            allowed["statistics.mean_time_to_stop"] = _TIME_ALLOWED * share * max(time, _SHORTEST / rho)
        return allowed


def _generator(state: Behaviour, closed: list[Edge]) -> JumpGenerator:
    """The policy's, without steps to those `closed` edges."""
    assert state.policy.with_closed_edges
    generator = state.policy.with_closed_edges(closed)
    assert isinstance(generator, JumpGenerator)
    return generator
