"""Golosov and Lucas's price setting, as impulse control of the gap between a firm's log price and its ideal."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from bewley.blocks.agent import Behaviour
from bewley.blocks.control.moves_report import policy_of
from bewley.blocks.control.stated import StatedReport
from bewley.blocks.starts import lottery
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.specs.stopping import MenuCostSpec
from bewley_client.results.tree import Tree

# The share by which the frequency and the size of price changes may be off.
_ALLOWED = 2e-3


def _reset_gap(state: Behaviour) -> float:
    """It is the same from every node."""
    return float(np.ravel(policy_of(state).decision.outcomes[0].scope["_gap"])[0])


class MenuCostReport(StatedReport):
    spec: MenuCostSpec

    has_births: ClassVar = False
    undefined: ClassVar = dict.fromkeys(
        ["lower_threshold", "upper_threshold"], "the band reaches the end of the grid"
    )

    def scalars(self, state: Behaviour) -> Tree:
        groups, x, mass = super().scalars(state), self.mesh.first_axis, state.mass[:, 0]
        report, edges = self.as_control(state), self.boundaries(state)[0]
        reset = _reset_gap(state)
        frequency, gap = np.float64(groups["aggregates"]["frequency"]), mass @ x
        change = groups["aggregates"]["price_change"] / frequency
        size, square, increases = (
            report.mean(name, state) / frequency for name in ("_sizes", "_squares", "_increases")
        )
        statistics = {
            "reset_gap": reset,
            "lower_threshold": max(edges[edges < reset].tolist(), default=np.nan),
            "upper_threshold": min(edges[edges > reset].tolist(), default=np.nan),
            "frequency": frequency,
            "mean_change": change,
            "mean_size": size,
            "increase_share": increases,
            "change_deviation": np.sqrt(np.maximum(square - change**2, 0)),
            "mean_gap": gap,
            "gap_deviation": np.sqrt(mass @ (x - gap) ** 2),
            "mean_value": mass @ report.value(state)[:, 0],
        }
        return groups | {"statistics": {name: float(x) for name, x in statistics.items()}}

    def discrepancies(self, state: Behaviour) -> dict[str, float]:
        sides = ["upper" if x > _reset_gap(state) else "lower" for x in self.boundaries(state)[0]]
        layers = self.layers(state).tolist()
        gaps = {f"{side}_threshold": layer for side, layer in zip(sides, layers, strict=True)}
        groups = self.scalars(state)
        paid = groups["aggregates"]["paid_frequency"] / groups["aggregates"]["frequency"]
        gaps["mean_size"] = paid * max(layers, default=0.0)
        # Firms leave from the two nodes around a threshold, which may add step^2/4 to the variance.
        deviation, step = groups["statistics"]["change_deviation"], np.diff(self.mesh.first_axis).min()
        gaps["change_deviation"] = deviation - math.sqrt(max(deviation**2 - step**2 / 4, 0))
        return {f"statistics.{name}": gap for name, gap in gaps.items()}

    def restarts(self, state: Behaviour) -> Array:
        return lottery(_reset_gap(state), self.mesh.first_axis)[:, None]

    def verify(self, state: Behaviour) -> None:
        if not self.spec.free_rate and not self.stops(state).any():
            low, high = self.mesh.first_axis[[0, -1]]
            message = f"no gap from {low:g} to {high:g} is worth the cost of a reset. Widen the grid, or leave it out."
            raise SolveError.at("grid.x", message, "no_solution")

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        return {path: _ALLOWED * scalars[path] for path in ("statistics.frequency", "statistics.mean_size")}
