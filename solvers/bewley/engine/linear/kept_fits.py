"""Agents' linearizations, kept for another solve of a study whose parameters leave those agents' rest alone."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bewley.blocks.linearization import Linearization, Resolution
from bewley.engine.dynamics.equations import Dynamics
from bewley.engine.linear.agents import LinearAgent
from bewley.engine.warm_start import Slot, warm_start
from bewley.numerics.arrays import Array
from bewley.specs.paths import entries

# Two solves of one steady state agree to about this share. A search's shortest step moves a rest far more.
_SAME, _NEAR_ZERO = 1e-7, 1e-10
# A fit reaches 20 to 30 times the fastest shock's rate, so it still serves shocks that are this many times faster.
_FASTER = 2.0
_NOT_THE_AGENTS = {"task", "solver", "calibration", "description"}


@dataclass(frozen=True, eq=False)
class FitKey:
    """All on which a linearization depends: what must be `equal`, and `numbers` that must be nearly so."""

    equal: object
    numbers: Array
    fastest: float

    @classmethod
    def of(cls, dynamics: Dynamics, agent: str, resolution: Resolution, asked: object) -> "FitKey":
        """`asked` has whatever else the fit is made for, such as its outputs."""
        member, rest = dynamics.system.members[agent], dynamics.steady
        state, spec = rest.states[agent], dynamics.system.agents[agent]
        given = entries(spec.model_dump(exclude=_NOT_THE_AGENTS))
        fixed = {path: x for path, x in given if path not in member.fields}
        equal = agent, fixed, dict(member.fields), list(dynamics.inputs[agent]), state.mass.shape, asked
        numbers = [[rest.values[name] for name in sorted(member.reads)], *state.mesh.axes.values()]
        return cls(equal, np.concatenate([*numbers, np.ravel(state.mesh.chain.levels)]), resolution.fastest)

    def serves(self, other: "FitKey") -> bool:
        return (
            self.equal == other.equal
            and other.fastest <= _FASTER * self.fastest
            and np.allclose(self.numbers, other.numbers, _SAME, _NEAR_ZERO)
        )


FITS = Slot[Mapping[FitKey, Linearization]]()


def recalled_fit(key: FitKey, dynamics: Dynamics) -> Linearization | None:
    for earlier, fit in (FITS.recall() or {}).items():
        if earlier.serves(key):
            keep_fit(earlier, fit)
            return fit.copy(dynamics.steady.problem.monitor)
    return None


def keep_fit(key: FitKey, fit: LinearAgent) -> None:
    """That of cohorts is not kept: it goes on fitting as it is used, so a trial would depend on those before it."""
    if isinstance(fit, Linearization):
        warm_start().kept.setdefault(FITS, {})[key] = fit
