"""A result's state space: its axes, their names, and the part of each that is worth showing."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bewley_client.results.tree import DottedTree

Array = NDArray[Any]
Span = tuple[float, float]

_MEANINGS = {"a": "wealth", "k": "capital", "b": "liquid wealth"}
_MARKS = {
    "steady_states": "steady state",
    "skiba_points": "Skiba point",
    "thresholds": "threshold",
    "exit_threshold": "threshold",
    "lower_threshold": "threshold",
    "upper_threshold": "threshold",
    "reset_gap": "reset",
}
_MOST_LEVELS, _MOST_REGIMES_BY_LEVEL = 5, 3


def find(result: DottedTree, path: str, default: Any = None) -> Any:
    """As `get`, but an undefined field gives the default too."""
    found = result.get(path)
    return default if found is None else found


def agents_of(result: DottedTree) -> dict[str, DottedTree]:
    """An economy's agents, each as a result of its own. Any other model's result is that of its one agent."""
    if result["spec.model"] != "economy":
        return {"": result}
    return {
        name: DottedTree(own | {"spec": result["spec.agents"][name] | {"task": result["spec.task"]}})
        for name, own in find(result, "agents", {}).items()
    }


def snapshot_dates(result: DottedTree) -> Any:
    return next((find(each, "snapshots.t", ()) for each in agents_of(result).values()), ())


def _cell_edges(nodes: Array) -> Array:
    return np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])


@dataclass(frozen=True)
class StateAxis:
    """The grid of one state, and which stretch of it to show."""

    name: str
    label: str
    nodes: Array

    @property
    def edges(self) -> Array:
        """The edges of the cells around the nodes."""
        return _cell_edges(self.nodes)

    def quantiles(self, mass: Array, shares: Any) -> Array:
        """The indices of the nodes at which these shares of the mass are reached."""
        below = np.cumsum(mass)
        return np.asarray(np.searchsorted(below[:-1], np.asarray(shares) * below[-1]))

    def window(
        self, masses: list[Array], marks: list[float], share: float = 0.995, least: float = 0.001
    ) -> Span:
        """Where these distributions and marks are, with a margin. Around a single point, that is all."""
        first, last = float(self.nodes[0]), float(self.nodes[-1])
        ends = [self.nodes[self.quantiles(mass, [least, share])] for mass in masses if mass.sum() > 0]
        points = np.concatenate([*ends, marks])
        if not ends and len(points):
            points = np.append(points, [first, 2 * points.max() - first])
        if not len(points) or np.ptp(np.searchsorted(self.nodes, points)) < 3:
            return first, last
        low, high = points.min(), points.max()
        margin = (0.2 if marks else 0.08) * (high - low)
        start = first if low - first < (high - low) / 4 else low - margin
        return float(start), float(min(high + margin, last))

    def within(self, span: Span, most: int) -> Array:
        """The indices of at most `most` nodes that cover `span`."""
        start = max(int(np.searchsorted(self.nodes, span[0], "right")) - 1, 0)
        stop = min(int(np.searchsorted(self.nodes, span[1])), len(self.nodes) - 1)
        return np.unique(np.linspace(start, stop, most).round().astype(int))


class AgentSpace:
    """One agent's arrays in one layout: dates, one to three states, then the exogenous levels, even if only one.

    With regimes each level is repeated, once for each of them.
    """

    def __init__(self, result: DottedTree) -> None:
        self.result = result
        self.regimes: list[str] = list(find(result, "spec.regimes", ()))
        self.regime_count = len(self.regimes) or 1
        names = list(result["dims"][:-1] if self.regimes else result["dims"])
        own = find(result, "spec.states", {})
        exogenous = len(names) > 1 and names[-1] == "z" and "z" not in own
        self.levels = np.repeat(result["grids.z"] if exogenous else 1.0, self.regime_count)
        meanings = {} if own else dict(_MEANINGS)
        if "b" in names and not own:
            meanings["a"] = "illiquid wealth"
        if find(result, "statistics.reset_gap") is not None:
            meanings["x"] = "price gap"
        if find(result, "statistics.exit_threshold") is not None:
            meanings["x"] = "log productivity"
        self.states = [
            StateAxis(name, f"{meanings.get(name, '')} {name}".strip(), _widest(result, name))
            for name in (names[:-1] if exogenous else names)
        ]
        self.mass = self.array("distribution.mass")

    def shaped(self, values: Array) -> Array:
        """Indexed (date, states..., level). A stationary array has one date."""
        return np.asarray(values, float).reshape(-1, *(len(s.nodes) for s in self.states), len(self.levels))

    def array(self, path: str) -> Array | None:
        """The field at `path`, `shaped`, or None. One with a wealth grid of its own is moved onto the states'."""
        found = find(self.result, path)
        if found is None:
            return None
        group = path.partition(".")[0]
        own = find(self.result, f"{group}.grids.a", find(self.result, "grids.a"))
        axis = next((k for k, state in enumerate(self.states) if state.name == "a"), None)
        if axis is None or np.array_equal(own, self.states[axis].nodes):
            return self.shaped(found)
        dates = np.asarray(found, float).reshape(-1, *np.shape(self.result["value"]))
        rows = np.broadcast_to(own, (len(dates), np.shape(own)[-1]))
        move = _moved_mass if path.endswith("mass") else partial(np.interp, left=np.nan)
        moves = [partial(move, self.states[axis].nodes, nodes) for nodes in rows]
        moved = [np.apply_along_axis(each, axis, values) for each, values in zip(moves, dates, strict=True)]
        return self.shaped(np.array(moved))

    def policies(self, prefix: str = "") -> dict[str, Array]:
        found = {name: self.array(f"{prefix}policies.{name}") for name in self.result[f"{prefix}policies"]}
        return {name: values for name, values in found.items() if values is not None}

    @property
    def stop(self) -> Array | None:
        """Where agents stop. A control problem's own control may have that name too."""
        return None if "spec.controls" in self.result else self.array("policies.stop")

    @property
    def has_moves(self) -> bool:
        """Whether there is more to show than a plain control problem has."""
        spec = self.result["spec"]
        if spec["model"] != "control":
            return False
        is_forced = any("rate" not in jump for jump in spec.get("jumps", ()))
        return is_forced or any(spec.get(field) for field in ("regimes", "options", "claims"))

    def marks(self) -> list[tuple[str, float]]:
        """The notable points of a single state."""
        if len(self.states) > 1 or len(find(self.result, "statistics.threshold_levels", ())):
            return []
        return [
            (label, float(point))
            for name, label in _MARKS.items()
            for point in np.atleast_1d(find(self.result, f"statistics.{name}", []))
            if np.isfinite(point)
        ]

    def window(self, state: int, *masses: Array | None, share: float = 0.995) -> Span:
        marginals = [marginal(date, state) for mass in masses if mass is not None for date in mass]
        return self.states[state].window(marginals, [point for _, point in self.marks()], share)

    def shown_levels(self) -> list[int]:
        """All of a few levels, or some that span the mass of many. With regimes, a low and a high one of each."""
        exogenous, regimes = self._shown_exogenous(), self.shown_regimes()
        if len(regimes) > _MOST_REGIMES_BY_LEVEL:
            exogenous = [exogenous[len(exogenous) // 2]]
        elif self.regimes:
            exogenous = sorted({exogenous[0], exogenous[-1]})
        return [level * self.regime_count + regime for regime in regimes for level in exogenous]

    def _weights(self) -> Array:
        """The mass by exogenous state and regime."""
        mass = np.ones(len(self.levels)) if self.mass is None else marginal(self.mass[0], self.mass.ndim - 2)
        return mass.reshape(-1, self.regime_count)

    def _shown_exogenous(self) -> list[int]:
        weights = self._weights().sum(axis=1)
        if len(weights) <= _MOST_LEVELS:
            return list(range(len(weights)))
        low, high = StateAxis("z", "z", self.levels).quantiles(weights, [0.01, 0.99])
        return sorted(set(np.linspace(low, high, _MOST_LEVELS).round().astype(int).tolist()))

    def shown_regimes(self) -> list[int]:
        """The fullest, in the spec's order."""
        return sorted(np.argsort(-self._weights().sum(axis=0), kind="stable")[:_MOST_LEVELS].tolist())

    def middle_level(self) -> int:
        """A middle exogenous state, in the fullest regime."""
        exogenous = self._shown_exogenous()
        return exogenous[len(exogenous) // 2] * self.regime_count + int(self._weights().sum(axis=0).argmax())

    def sliced(self, title: str, values: Array, level: int) -> tuple[str, Array]:
        """Values over the first two states, at a `level` and at any third's median; and a title that says so."""
        parts, values = [title], values[..., level]
        for third in self.states[2:]:
            weights = np.ones(len(third.nodes)) if self.mass is None else marginal(self.mass[0], 2)
            node = int(third.quantiles(weights, 0.5))
            parts.append(f"{third.name} = {round(float(third.nodes[node]), 12) + 0.0:.3g}")
            values = values[..., node]
        return ", ".join(filter(None, [*parts, self.level_label(level)])), values

    def level_label(self, level: int) -> str:
        regime = [self.regimes[level % self.regime_count][:20]] if self.regimes else []
        if len(self.levels) == self.regime_count:
            return "".join(regime)
        task, shocks = self.result["spec.task"], find(self.result, "spec.task.shocks", ())
        shocked = [shock["parameter"] for shock in shocks if isinstance(shock, dict)]
        is_moved = any(".levels" in path for path in (*task.get("changes", ()), *shocked))
        return ", ".join([*regime, f"z = {self.levels[level]:.3g}" + (" before" if is_moved else "")])


def _widest(result: DottedTree, name: str) -> Array:
    """Where the borrowing limit moves, each end has its own nodes. All is drawn on those that start lowest."""
    own = np.asarray(result["grids"][name])
    after = np.asarray(find(result, f"after.grids.{name}", own))
    return after if after[0] < own[0] else own


def _moved_mass(new: Array, old: Array, mass: Array) -> Array:
    """The `mass` on the `old` nodes, shared among the cells of the `new` ones."""
    below = np.interp(_cell_edges(new)[1:-1], _cell_edges(old), np.r_[0, mass.cumsum()])
    return np.asarray(np.diff(np.r_[0, below, mass.sum()]))


def marginal(mass: Array, axis: int) -> Array:
    return np.asarray(np.nansum(mass, axis=tuple(other for other in range(mass.ndim) if other != axis)))
