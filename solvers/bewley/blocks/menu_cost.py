"""Golosov and Lucas's price setting, as impulse control of the gap between a firm's log price and its ideal."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from bewley.blocks.agent import Agent, Behaviour, Inputs
from bewley.blocks.report import BINDING, Warnings
from bewley.blocks.stopping import RenewalReport
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.complementarity import ResettingProblem, diffusion
from bewley.numerics.markov.entry_exit import RenewingOneAxis
from bewley.specs.stopping import MenuCostSpec
from bewley_client.results.tree import Tree, warning

# The share by which the frequency and the size of price changes may be off.
_ALLOWED = 2e-3


class PriceSetter(Agent[MenuCostSpec]):
    def problem(self, inputs: Inputs) -> ResettingProblem:
        spec, mesh, ones = self.spec, self.mesh, np.ones(self.mesh.shape)
        motion = diffusion(mesh, -spec.inflation * ones, spec.volatility * ones, central=True)
        loss = -spec.curvature * mesh.first_axis[:, None] ** 2
        return ResettingProblem(
            spec.discount_rate,
            mesh,
            motion,
            loss,
            -spec.cost * ones,
            lambda other: PriceSetter(spec, other).problem(inputs),
            spec.free_rate,
        )


class MenuCostReport(RenewalReport):
    spec: MenuCostSpec

    has_births: ClassVar = False
    undefined: ClassVar = dict.fromkeys(
        ["lower_threshold", "upper_threshold"], "the band reaches the end of the grid"
    )

    def scalars(self, state: Behaviour) -> Tree:
        generator, x, mass = state.policy.generator, self.mesh.first_axis, state.mass[:, 0]
        assert isinstance(generator, RenewingOneAxis) and generator.away is not None
        reset, edges = float(x[generator.births.argmax()]), self.boundaries(state)[0]
        changes, flows = reset - x, generator.away[:, 0] * mass
        weights = flows / flows.sum()
        spread = changes - weights @ changes
        statistics = {
            "reset_gap": reset,
            "lower_threshold": max(edges[edges < reset].tolist(), default=np.nan),
            "upper_threshold": min(edges[edges > reset].tolist(), default=np.nan),
            "frequency": flows.sum(),
            "mean_change": weights @ changes,
            "mean_size": weights @ np.abs(changes),
            "increase_share": weights[changes > 0].sum(),
            "change_deviation": np.sqrt(weights @ spread**2),
            "mean_gap": mass @ x,
            "gap_deviation": np.sqrt(mass @ (x - mass @ x) ** 2),
            "mean_value": mass @ state.value[0, :, 0],
        }
        return {
            "prices": {},
            "aggregates": {},
            "statistics": {name: float(x) for name, x in statistics.items()},
        }

    def drift_and_volatility(self, x: Array) -> tuple[Array, Array]:
        return np.full(x.shape, -self.spec.inflation), np.full(x.shape, self.spec.volatility)

    def verify(self, state: Behaviour) -> None:
        if not self.spec.free_rate and not state.policy.controls["stop"].any():
            low, high = self.mesh.first_axis[[0, -1]]
            message = f"no gap from {low:g} to {high:g} is worth the cost of a reset. Widen the grid, or leave it out."
            raise SolveError.at("grid.x", message, "no_solution")

    def warnings(self, state: Behaviour) -> Warnings:
        if state.mass[0, 0] < BINDING:
            return []
        return [
            warning(
                "lower_bound_binds",
                "The band reaches the bottom of the grid. Lower grid.x.min, or leave it out.",
            )
        ]

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        return {path: _ALLOWED * scalars[path] for path in ("statistics.frequency", "statistics.mean_size")}
