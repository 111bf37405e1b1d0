"""The economy at each date of a path."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bewley.blocks.block import Ahead
from bewley.models.model import Model, State
from bewley.models.registry import build
from bewley.numerics.arrays import Array
from bewley.specs.paths import lookup, replaced


def dated_specs(rest: Any, levels: dict[str, Array], count: int) -> list[Any]:
    """The spec at each of the first so many dates. Where no parameter is away from `rest`, it is that same object."""
    specs = [rest] * count
    for path, level in levels.items():
        resting = lookup(rest, path)
        specs = [
            spec if x == resting else replaced(spec, path, x)
            for spec, x in zip(specs, level[:count].tolist(), strict=True)
        ]
    return specs


@dataclass(frozen=True)
class Schedule:
    """All that is given about a path, which ends at rest in `terminal`."""

    dates: Array
    levels: dict[str, Array]
    initial_mass: Array
    terminal: State
    is_implicit: bool

    def scaled(self, share: float) -> "Schedule":
        """The path with this share of every departure from rest."""
        levels = {}
        for path, level in self.levels.items():
            rest = np.array(lookup(self.terminal.model.spec, path))
            levels[path] = rest + share * (level - rest)
        mass = (1 - share) * self.terminal.mass + share * self.initial_mass
        return Schedule(self.dates, levels, mass, self.terminal, self.is_implicit)

    @cached_property
    def has_spot_price(self) -> bool:
        return self.terminal.has_spot_price()

    @property
    def clears_ahead(self) -> bool:
        """Whether a step's price clears the market for the distribution that ends the step.

        For the one that begins it, long steps would overshoot and oscillate like a cobweb.
        """
        return self.is_implicit or not self.has_spot_price

    def first_model(self) -> Model:
        return replace(self, dates=self.dates[:3]).models()[0]

    def models(self) -> list[Model]:
        """By date. The last dates, at which everything is back at rest, share one."""
        rest, steps = self.terminal.model, np.diff(self.dates).tolist()
        z_mass = rest.mesh.marginal(self.initial_mass, "z")
        moves_chain = rest.spec.moves_chain(self.levels)
        is_z_still = not moves_chain and np.abs(z_mass - rest.mesh.chain.stationary).max() < 1e-13
        specs, meshes = dated_specs(rest.spec, self.levels, len(steps)), []
        for spec, step in zip(specs, steps, strict=True):
            mesh = rest.mesh
            if not is_z_still:
                mesh = mesh.at_date(spec.chain() if moves_chain else mesh.chain, z_mass)
                z_mass = np.linalg.solve(np.eye(len(z_mass)) - step * mesh.chain.generator.T, z_mass)
            meshes.append(mesh.starting_at(spec.limit) if "borrowing_limit" in self.levels else mesh)
        models, at_rest, is_calm = [rest], (rest.agent, self.terminal.inputs), True
        for spec, mesh, step in reversed(list(zip(specs, meshes, steps, strict=True))):
            is_calm = is_calm and spec is rest.spec and mesh is rest.mesh
            is_shared = is_calm and len(models) > 1
            models.append(
                models[-1] if is_shared else build(spec, mesh, Ahead(models[-1].agent, step, at_rest))
            )
        return models[:0:-1]
