"""A control problem with moves and a horizon: a variational inequality at each date, and the count of its moves."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy

from bewley.blocks.agent import Behaviour, Inputs, Passage
from bewley.blocks.ages import aged
from bewley.blocks.control import flows
from bewley.blocks.control.horizon import ControlStage, FiniteControl
from bewley.blocks.control.horizon_report import FiniteControlReport
from bewley.blocks.control.last_moment import MOMENT, last_moment
from bewley.blocks.control.moves_report import MovesReport, options_taken, where_defined
from bewley.numerics.arrays import Array
from bewley.numerics.grids.values import Value
from bewley.numerics.hjb.moves_policy import MovesPolicy
from bewley.numerics.hjb.variational_inequality import MovesProblem
from bewley.runtime.progress import Monitor
from bewley_client.results.tree import Tree

# A move counts as made, and a regime as held, by at least this share of the agents.
_RARE = 1e-2
# The name under which `flows` counts exits.
_EXITS = "entry"


def _policy(stage: ControlStage) -> MovesPolicy:
    assert isinstance(stage.policy, MovesPolicy)
    return stage.policy


class FiniteMoves(FiniteControl):
    """Those who exit are not replaced. Instant moves are made at t = 0 and at the horizon too, each time in a lump."""

    _closing: MovesPolicy | None = None

    def _value_at_horizon(self, monitor: Monitor) -> Value:
        """After its instant moves. Else it would jump in the last step, which no step of second order can follow."""
        terminal = super()._value_at_horizon(monitor)
        if not self.spec.has_instant_moves:
            return terminal
        moment = MOMENT * float(self.ages[-1] - self.ages[-2])
        value, self._closing = last_moment(self.problem({}, -1), terminal, moment, monitor)
        return value

    def step_back(
        self, age: int, later: ControlStage | None, inputs: Inputs, monitor: Monitor
    ) -> ControlStage:
        stage = super().step_back(age, later, inputs, monitor)
        stage.has_noise = True  # so that no start is taken for one path, which knows no moves
        return stage

    def opening(self, first: ControlStage) -> flows.Lump:
        return flows.Lump(_policy(first), self.start, 1.0)

    def closing(self, last: ControlStage, mass: Array) -> flows.Lump:
        return flows.Lump(self._closing or _policy(last), mass, _policy(last).waits)

    def newborn(self, first: ControlStage) -> Array:
        return np.asarray(self.opening(first).mass)


class FiniteMovesReport(FiniteControlReport):
    """Means are sums over those who remain, for each agent who started."""

    agent: FiniteMoves

    @cached_property
    def _at_rest(self) -> MovesReport:
        """It knows how arrays with regimes are laid out."""
        return MovesReport(self.agent.at_date(0))

    def grids(self) -> Tree:
        return {"t": self.agent.t} | self._at_rest.grids()

    def shown(self, array: Array) -> Array:
        return self._at_rest.shown(array)

    def policies(self, state: Behaviour) -> dict[str, Array]:
        """Those of the nearest stage, since they jump."""
        agent, stages = self.agent, aged(state, ControlStage).stages
        nearest = agent.borders[1:-1].searchsorted(np.minimum(agent.t, agent.t[-1] - agent.last_stretch))
        by_date = []
        for stage in (stages[k] for k in nearest):
            own = stage.controls | options_taken(stage.agent, _policy(stage))
            by_date.append(where_defined(stage.agent, _policy(stage), own))
        return {name: self.shown(np.array([each[name] for each in by_date])) for name in by_date[0]}

    def arrays(self, state: Behaviour) -> Tree:
        arrays = super().arrays(state)
        return arrays | {
            "value": np.where(self.shown(self.mesh.is_inside.astype(np.float64)), arrays["value"], math.nan)
        }

    def _ends(self, state: Behaviour) -> tuple[Array, Array]:
        dated = aged(state, ControlStage)
        return dated.born, self.agent.closing(dated.stages[-1], dated.leavers).mass

    def output(self, name: str, state: Behaviour) -> Array:
        if name in self.spec.rates:
            stages = aged(state, ControlStage).stages
            return np.array([flows.tally(self.spec, name, _policy(x)).while_waiting for x in stages])
        return super().output(name, state)

    def _by_node(self, stage: ControlStage, name: str) -> Array:
        is_mass = name == "mass" and self.spec.has_exits
        return np.ones(self.mesh.shape) if is_mass else super()._by_node(stage, name)

    def _profile(self, state: Behaviour, name: str) -> Array:
        dated = aged(state, ControlStage)
        if name not in dated.profiles:
            stages = zip(dated.stages, dated.cohorts, self.agent.spans, strict=True)
            dated.profiles[name] = np.array([self._in_stage(name, *each) for each in stages])
        return dated.profiles[name]

    def _in_stage(self, name: str, stage: ControlStage, mass: Array, span: float) -> float:
        if name in self.spec.rates:
            return self._rate(name, stage, mass, span)
        return float(np.vdot(self._by_node(stage, name), mass))

    def _rate(self, name: str, stage: ControlStage, mass: Array, span: float) -> float:
        assert stage.entering is not None
        return flows.rate(self.spec, name, _policy(stage), mass, Passage(stage.entering, mass, span))

    def _impact(self, state: Behaviour, name: str) -> float:
        return self.agent.opening(aged(state, ControlStage).stages[0]).total(self.spec, name)

    def _by_period(self, state: Behaviour, name: str) -> tuple[Array, Array]:
        """What a rate adds up to in the time that is nearest each date, and that time's length.

        So no lump falls between two dates. The one at the horizon is the last date's: as steps shorten, the line
        between it and the rush just before it moves only as their root.
        """
        dated, agent, t = aged(state, ControlStage), self.agent, self.agent.t
        so_far = np.r_[0, np.cumsum(agent.spans * self._profile(state, name))]
        borders = np.r_[0, (t[1:] + t[:-1]) / 2, t[-1]]
        sums = np.diff(np.interp(borders, agent.borders, so_far))
        sums[-1] += agent.closing(dated.stages[-1], dated.leavers).total(self.spec, name)
        return sums, np.diff(borders)

    def _path(self, state: Behaviour, name: str) -> tuple[Array, float]:
        if name not in self.spec.rates:
            return super()._path(state, name)
        sums, lengths = self._by_period(state, name)
        return sums / lengths, 0.0

    def lasting_error(self, state: Behaviour, path: str) -> Array:
        """Just before the horizon a threshold falls back on a node, so half of those beside it are in doubt."""
        dated, name, error = (
            aged(state, ControlStage),
            path.removeprefix("paths."),
            super().lasting_error(state, path),
        )
        near = int(self.agent.ages.searchsorted(self.agent.t[-1] - self.agent.last_stretch))
        around = (3,) * len(self.mesh.axes) + (1,)
        is_near = scipy.ndimage.minimum_filter(_policy(dated.stages[near]).waits, around) < 1
        doubtful = float(np.vdot(is_near, dated.cohorts[near])) / 2
        if name in self.spec.regimes or (name == "mass" and self.spec.has_exits):
            error[-1] += doubtful
        elif any(name == each.name and each.move.rate is None for each in self.spec.moves):
            error[-1] += doubtful / self._by_period(state, name)[1][-1]
        return error

    def mean(self, name: str, state: Behaviour) -> float:
        if name not in self.spec.rates:
            return super().mean(name, state)
        return float((self._impact(state, name) + self._by_period(state, name)[0].sum()) / self.agent.t[-1])

    def scalars(self, state: Behaviour) -> Tree:
        scalars = super().scalars(state)
        if self.spec.initial_distribution and self.spec.lumps:
            scalars["statistics"]["impact"] = {name: self._impact(state, name) for name in self.spec.lumps}
        return scalars

    def discrepancies(self, state: Behaviour) -> dict[str, Array | float]:
        """The simulation that checks other paths knows no moves."""
        return {}

    def verify(self, state: Behaviour) -> None:
        super().verify(state)
        for stage in aged(state, ControlStage).stages[: -1 : len(self.agent.ages) // 8 + 1]:
            problem = stage.agent.problem({})
            assert isinstance(problem, MovesProblem)
            problem.require_no_free_round(_policy(stage))

    def residuals(self, state: Behaviour) -> dict[str, float]:
        """Those who remain and those who have left make up all who started."""
        dated, left = aged(state, ControlStage), 0.0
        for stage, mass, span in zip(dated.stages, dated.cohorts, self.agent.spans, strict=True):
            left += span * self._rate(_EXITS, stage, mass, span) if self.spec.has_exits else 0.0
        return {"forward": abs(float(dated.leavers.sum() - dated.born.sum() + left))}

    def is_erratic(self, state: Behaviour) -> bool:
        return True

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        """A rate by date has none, since it may be infinite. The regimes and the mass that it moves have theirs."""
        allowed = super().allowances(state, scalars)
        if not self.spec.initial_distribution:
            return allowed
        sizes = dict.fromkeys(self.spec.regimes, _RARE) | ({"mass": 1.0} if self.spec.has_exits else {})
        for name, size in sizes.items():
            for path in (f"aggregates.{name}", f"paths.{name}"):
                allowed[path] = max(allowed[path] if allowed[path] < math.inf else 0.0, self._share * size)
        for name in self.spec.rates:
            gross = abs(self._impact(state, name)) + np.abs(self._by_period(state, name)[0]).sum()
            least = _RARE * any(name == each.name for each in self.spec.moves)
            allowed[f"aggregates.{name}"] = (
                float(self._share * max(gross, least) / self.agent.t[-1]) or math.inf
            )
        return allowed
