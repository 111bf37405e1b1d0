"""The economy at each date of a path."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from solvers.errors import SolveError
from solvers.models import build
from solvers.models.model import Model, State
from solvers.numerics.arrays import Array
from solvers.specs import Spec
from solvers.specs.base import evaluate
from solvers.specs.checks import require_levels
from solvers.specs.dynamics import Shock, Transition
from solvers.specs.paths import lookup, replaced

# For some dates, each shocked parameter's level in each step.
Levels = Callable[[Array], dict[str, Array]]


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

    def first_model(self) -> Model:
        return replace(self, dates=self.dates[:2]).models()[0]

    def models(self) -> list[Model]:
        rest, steps = self.terminal.model, np.diff(self.dates).tolist()
        z_mass = rest.mesh.marginal(self.initial_mass, "z")
        moves_chain = any(
            path.startswith((f"{rest.spec.process_field}.", "parameters.")) for path in self.levels
        )
        is_z_still = not moves_chain and np.abs(z_mass - rest.mesh.chain.stationary).max() < 1e-13
        levels = {path: level.tolist() for path, level in self.levels.items()}
        models = []
        for n, step in enumerate(steps):
            spec, mesh = rest.spec, rest.mesh
            for path, level in levels.items():
                spec = replaced(spec, path, level[n])
            if not is_z_still:
                mesh = mesh.at_date(spec.chain() if moves_chain else mesh.chain, z_mass)
                z_mass = np.linalg.solve(np.eye(len(z_mass)) - step * mesh.chain.generator.T, z_mass)
            models.append(build(spec, mesh))
        for model, following, step in zip(models, [*models[1:], rest], steps, strict=True):
            model.precede(following, step)
        return models


def shock_levels(task: Transition, before: Spec, after: Spec, dates: Array) -> dict[str, Array]:
    levels = {}
    for index, shock in enumerate(task.shocks):
        rest = np.array(lookup(after, shock.parameter))
        if isinstance(shock.path, list):
            levels[shock.parameter] = _listed(
                task, shock, np.array(lookup(before, shock.parameter)), rest, dates
            )
        elif shock.path is not None:
            level = evaluate(shock.path, f"task.shocks.{index}.path", after.parameters, t=dates[:-1])
            require_levels(after, shock.parameter, level.tolist(), ("shocks", index, "path"))
            levels[shock.parameter] = level
        else:
            decay = np.exp(-(shock.reversion or 0) * dates[:-1])
            levels[shock.parameter] = rest + np.multiply.outer(decay, np.array(shock.initial) - rest)
    return levels


def _listed(task: Transition, shock: Shock, first: Array, rest: Array, dates: Array) -> Array:
    """The mean, over each step, of a path that is constant between its own dates."""
    assert isinstance(shock.path, list)
    if shock.times is not None:
        times, levels = np.array([0.0, *shock.times]), np.array([first, *shock.path])
    else:
        times = np.arange(len(shock.path) + 1) * dates[-1] / (task.step_count or 1)
        levels = np.array([*shock.path, rest])
    if shock.times and shock.times[-1] >= dates[-1]:
        raise SolveError.at(
            "task.horizon", f"must be later than the last date of the path of {shock.parameter}."
        )
    gaps = (levels - rest).reshape(len(levels), -1)
    totals = np.vstack([np.zeros(rest.size), (gaps[:-1] * np.diff(times)[:, None]).cumsum(axis=0)])
    accrued = np.transpose([np.interp(dates, times, column) for column in totals.T])
    means: Array = rest + (np.diff(accrued, axis=0) / np.diff(dates)[:, None]).reshape(-1, *rest.shape)
    # Rounding must not take a level past the listed ones, such as a rate of zero.
    return means.clip(levels.min(axis=0), levels.max(axis=0))
