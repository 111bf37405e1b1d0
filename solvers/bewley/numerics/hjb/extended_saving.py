"""The saving problem with its extensions: discounting by state, death, a risky asset, a Pareto tail, Epstein-Zin.

Each adds its own term to the plain problem's residual, and its own rates to the generator.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.axes import spread
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, rises_of, shifted
from bewley.numerics.hjb.epstein_zin import RecursiveUtility
from bewley.numerics.hjb.problem import Policy, Problem
from bewley.numerics.hjb.residuals import SLACK, scaled_error
from bewley.numerics.hjb.upwind_saving import SavingProblem
from bewley.numerics.markov.entry_exit import RenewingOneAxis
from bewley.numerics.markov.one_axis import OneAxisGenerator


class Risk(NamedTuple):
    """A holding k, between 0 and wealth above the limit, adds premium k dt + sqrt(variance) k dW to wealth."""

    premium: float
    variance: float


class ParetoTail(NamedTuple):
    """What lies above the top of the grid, where the last node stands for a Pareto tail."""

    exponent: float
    consumption: Array
    """By state, as a share of wealth plus `human_wealth`."""
    human_wealth: float


@dataclass
class ExtendedSavingProblem(Problem):
    """A `Problem` that extends `saving`. `discounts` and `deaths` are rates by state. `risk` adds a control."""

    saving: SavingProblem
    """Its rho is the least of the `discounts`."""
    discounts: Array
    deaths: Array | None = None
    risk: Risk | None = None
    beyond: ParetoTail | None = None
    recursion: RecursiveUtility | None = None
    later: RecursiveUtility | None = None
    """That of the next date or age."""

    def __post_init__(self) -> None:
        self.rho, self.mesh = self.saving.rho, self.saving.mesh
        self.consumption_floor = self.saving.consumption_floor

    def first_guess(self) -> Value:
        return self.saving.first_guess()

    def margin(self, floor: float = -np.inf) -> float:
        return self.saving.margin(floor)

    def coarsened(self) -> Self | None:
        saving = self.saving.coarsened()
        return replace(self, saving=saving) if saving else None

    def inherited(self, later: Value) -> Value:
        return self.recursion.inherited(self.later, later, self.mesh.first_axis) if self.recursion else later

    @cached_property
    def _open(self) -> tuple[SavingProblem, Array]:
        """The problem with one more node, and the rise in the value up to it, which is Merton's."""
        assert self.beyond is not None
        a, income = self.mesh.first_axis, self.saving.income
        step = a[-1] - a[-2]
        mesh = Mesh({"a": np.append(a, 2 * a[-1] - a[-2])}, self.mesh.chain)
        consumption = self.beyond.consumption * (a[-1] + step / 2 + self.beyond.human_wealth)
        longer = replace(self.saving, mesh=mesh, income=np.vstack([income, 2 * income[-1] - income[-2]]))
        return longer, step * self.saving.utility.marginal(consumption)

    def best_response(self, value: Value) -> Policy:
        saving, count = self.saving, len(value[0])
        if self.beyond:
            saving, rise = self._open
            value = np.concatenate([value, shifted(np.ascontiguousarray(value[:, -1:]), rise[None])], axis=1)
        policy, chain = saving.best_response(value), self.mesh.chain
        line, rises = policy.generator, rises_of(value)
        assert isinstance(line, OneAxisGenerator)
        controls = {name: x[:count] for name, x in policy.controls.items()}
        level = value[0, :count]
        sure = OneAxisGenerator(line.down[:count], line.up[:count], chain)
        risky = np.zeros((2, *level.shape))
        residual = policy.residual[:count]
        scale = policy.scale[:count]
        worth = np.zeros(level.shape)
        if self.risk:
            gains, losses = self.recursion.gaps(value[0], rises) if self.recursion else (rises, rises)
            controls["risky"] = _hold(self.risk, saving.mesh.first_axis, gains, losses, risky, worth, scale)
        sure.up[-1] = risky[1, -1] = 0
        extra = np.tile(self.discounts - self.rho, (count, 1))
        if self.recursion:
            worth += self.recursion.jumps(level, chain.generator)
            residual -= level @ chain.generator.T
        residual += worth - extra * level
        scheme = OneAxisGenerator(sure.down + risky[0], sure.up + risky[1], chain, extra)
        alive, error = self._survivors(scheme), scaled_error(residual, scale)
        return Policy(
            controls,
            self._renewed(alive) if self.deaths is not None else alive,
            residual,
            scale,
            error,
            policy.is_sound and error < np.inf,
            self.recursion.scheme(level, sure, risky, worth, extra) if self.recursion else scheme,
            alive=alive,
        )

    def _survivors(self, scheme: OneAxisGenerator) -> OneAxisGenerator:
        """The last node holds the whole tail, so agents stay there as much longer as the tail outweighs its cell."""
        down, a = scheme.down, self.mesh.first_axis
        if self.beyond:
            down = down.copy()
            down[-1] /= 0.5 + (a[-1] + self.beyond.human_wealth) / (self.beyond.exponent * (a[-1] - a[-2]))
        return OneAxisGenerator(down, scheme.up, scheme.chain)

    @cached_property
    def _turnover(self) -> tuple[Array, Array]:
        """The rates of death, and the distribution of the newborn."""
        assert self.deaths is not None
        births = spread(self.mesh.chain.stationary[None], np.zeros(1), self.mesh.first_axis)
        return np.tile(self.deaths, (len(births), 1)), births

    def _renewed(self, alive: OneAxisGenerator) -> RenewingOneAxis:
        deaths, births = self._turnover
        return RenewingOneAxis(alive.down, alive.up, alive.chain, deaths, births=births)


def _hold(
    risk: Risk, a: Array, gains: Array, losses: Array, rates: Array, worth: Array, scale: Array
) -> Array:
    """Merton's risky holding, premium v_a / (-variance v_aa), within its bounds. It fills in its `rates` and `worth`.

    `gains` and `losses` are what each step of wealth is worth, going up and down. The holding is upwinded apart from
    consumption, so each is chosen alone, and exactly.
    """
    steps, inner = np.diff(a)[:, None], slice(1, len(a) - 1)
    above = gains[1:] / steps[1:]
    below = losses[:-1] / steps[:-1]
    spans = steps[1:] + steps[:-1]
    bend, most = 2 * (below - above) / spans, (a[inner] - a[0])[:, None]
    holding = np.zeros(worth.shape)
    holding[inner] = np.where(
        bend > 0, np.minimum(max(risk.premium, 0) * above / (risk.variance * bend), most), most
    )
    holding *= risk.premium > 0
    noise, gain = risk.variance * holding[inner] ** 2 / spans, risk.premium * holding[inner]
    rates[0, inner], rates[1, inner] = noise / steps[:-1], (noise + gain) / steps[1:]
    worth[inner] = gain * above - noise * spans * bend / 2
    scale[inner] += (gain + SLACK * noise) * above
    return holding
