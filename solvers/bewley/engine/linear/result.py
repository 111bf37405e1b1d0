"""What `aggregate_shocks` reports: each series' responses, averages, moments and simulation, with their errors.

The economy's series are at the top of a result. Each agent's figures have the same groups under `agents.<name>`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from bewley.blocks.linearization import ROUGHER
from bewley.blocks.report import Warnings
from bewley.engine.dynamics.dates import graded
from bewley.engine.linear.responses import AgeResponses, Responses, Series
from bewley.engine.linear.verdicts import selected
from bewley.numerics.arrays import Array
from bewley.numerics.grids.richardson import with_neighbours
from bewley.runtime.progress import Monitor, pulse
from bewley.specs.linear import AggregateShocks
from bewley.specs.moving import NO_SLOPE
from bewley.system.system import System
from bewley_client.results.tree import Tree, leaves, nest, warning

_Found = TypeVar("_Found")
# By default there are about so many dates. They end when no series has more than this share of its peak to move.
_DATES, _SETTLED = 80, 1e-4
# A fit that is cut short can have a false root, which other shares seldom have.
_OTHER_SHARES = (0.6, 0.8, 0.5, 0.9)
_FITS_TO_COHORTS = 3
# With cohorts, an error of this share of a response's peak is warned of.
_COARSE = 0.1


def errors_of(own: Tree, sources: Sequence[Sequence[tuple[float, Tree]]]) -> Tree:
    """For each figure, the largest estimate from each source of error, added up. It is null where a source has none.

    A source has results on other grids, each with the multiple of its gap that is the error.
    """
    flat = [[(factor, dict(leaves(tree))) for factor, tree in source] for source in sources]

    def error(path: str, x: Array | float) -> Array | float:
        pulse()
        total = 0.0 * x
        for source in flat:
            gaps = [abs(factor * (other.get(path, x) - x)) for factor, other in source]
            total = total + (gaps[0] if len(gaps) == 1 else np.max(gaps or [math.nan], axis=0))
        return total if np.ndim(total) else float(total)

    return nest((path, error(path, x)) for path, x in leaves(own) if not isinstance(x, dict))


def rougher_fits(respond: Callable[[float], _Found], system: System, monitor: Monitor) -> list[_Found]:
    """What is found on the first smaller share of the directions that has a solution, if any has.

    A fit to cohorts errs in waves, which pass through zero. So for them it is found on several.
    """
    found, count = list[_Found](), _FITS_TO_COHORTS if any(x.age_grid for x in system.agents.values()) else 1
    for share in (ROUGHER, *_OTHER_SHARES):
        with monitor.optional():
            found += [respond(share)] if len(found) < count else []
    return found


def reported(
    rest: Tree,
    task: AggregateShocks,
    responses: Responses,
    rougher: list[Responses] | None,
    others: Sequence[Sequence[tuple[float, Responses]]],
) -> Tree:
    """The description of the economy at `rest`, with its `responses`.

    Their errors are the gaps to the `rougher` ones, and to `others` on other grids. Without the first there are none.
    """
    memory = responses.clean.passing.lifetime(_SETTLED) if task.simulate or not task.times else 0.0
    times, lags = np.array(task.times or _default_dates(task, memory)), np.array(task.lags)

    def arrays(each: Responses) -> Tree:
        alike = each.like(responses)
        return {**alike.curves(task, times), "moments": alike.moments(lags)}

    own = arrays(responses)
    moments = {"moments": own.pop("moments")}
    layout = _Layout(task, list(responses.levels), moments["moments"]["std"] > 0)
    if rougher is not None:
        rough = [(1.0, arrays(each)) for each in rougher]
        grids = [[(factor, arrays(each)) for factor, each in source] for source in others]
        # What happens within the time that a lump seems to take may all happen at once.
        lump_time = max((each.lump_time for each in responses.by_age.values()), default=0.0)
        at_once = [(1.0, responses.curves(task, np.maximum(times, lump_time)))] if lump_time and rough else []
        in_time = errors_of(own, [rough + at_once])
        on_grid = errors_of(own, grids) | errors_of(moments, [*grids, rough])
    dates, simulated = responses.simulation(task, memory) if task.simulate else (None, [])
    tree = rest | {"agents": dict(rest["agents"])} if "agents" in rest else dict(rest)
    for owner in dict.fromkeys(["", *(series.owner for series in responses.levels)]):
        groups = layout.groups(owner, own | moments)
        groups["responses"] = {"t": times} | groups["responses"]
        groups["moments"]["lags"] = lags
        place = tree["agents"][owner] if owner else tree
        if rougher is not None:
            errors = layout.groups(owner, in_time)
            groups["time_error"] = errors.pop("responses") | errors
            groups["grid_error"] = place["grid_error"] | layout.groups(owner, on_grid)
        if task.simulate:
            paths = {name: simulated[row] for name, row in layout.rows(owner).items()}
            groups["simulation"] = {"t": dates} | paths
        if owner in responses.by_age:
            groups["by_age"] = {"t": times, "age": responses.by_age[owner].ages} | layout.by_age(
                responses.by_age[owner], times
            )
            if rougher is not None:
                sources = [[(1.0, each) for each in rougher], *others]
                groups["grid_error"]["by_age"] = _errors_by_age(groups["by_age"], owner, sources, layout)
        place |= nest(leaves(groups))  # a name may have a dot, as deviation.k does
    warnings = _warnings(responses, rougher)
    if responses.by_age and rougher:
        curves, *gaps = (each["responses"]["series"] for each in (own, in_time, on_grid))
        warnings += _coarse_ages(responses, curves, np.sum(gaps, axis=0))
    return tree | {"warnings": rest["warnings"] + warnings}


def _coarse_ages(responses: Responses, curves: Array, errors: Array) -> Warnings:
    """Name the economy's series that the steps of age cannot follow. The arrays are by shock, series and date."""
    deviations = np.sqrt(np.abs(responses.clean.passing.covariances().diagonal(axis1=1, axis2=2)))
    peaks = np.fmax(np.abs(curves).max(axis=2), deviations)
    pairs = zip(
        responses.levels,
        (errors.max(axis=2) > _COARSE * peaks).any(axis=0) & responses.is_moving,
        strict=True,
    )
    if not (names := [series.name for series, is_coarse in pairs if is_coarse and not series.owner]):
        return []
    message = (
        f"The responses of {', '.join(names[:6])} may be off by more than {_COARSE:.0%} of their peak at some date, "
        "since the steps of age are long beside how fast they move. See their errors, and read 'averages'."
    )
    return [warning("coarse_steps", message)]


def _errors_by_age(
    own: Tree, owner: str, sources: Sequence[Sequence[tuple[float, Responses]]], layout: "_Layout"
) -> Tree:
    """From the steps, the fit and the grids together. A gap can pass through zero, so the next ages count too."""
    tables = {group: own[group] for group in ("responses", "decomposition")}
    others = [
        [
            (factor, layout.by_age(each.by_age[owner]._replace(ages=own["age"]), own["t"]))
            for factor, each in source
        ]
        for source in sources
    ]
    return nest((path, with_neighbours(x, (1,))) for path, x in leaves(errors_of(tables, others)))


def _default_dates(task: AggregateShocks, memory: float) -> list[float]:
    """Closest at first, where the fastest shock fades."""
    fastest = max(shock.reversion for shock in task.disturbances.values())
    dates: list[float] = graded(memory, _DATES, min(1 / (3 * fastest), memory / 100))[:-1].tolist()
    return dates


class _Layout:
    """Puts names on the arrays of `Responses`, or on their errors. Only a series that `has_variance` has ratios."""

    def __init__(self, task: AggregateShocks, series: list[Series], has_variance: np.ndarray) -> None:
        self._shocks, self._series, self._has_variance = list(task.shocks or ()), series, has_variance

    def rows(self, owner: str) -> dict[str, int]:
        return {each.name: row for row, each in enumerate(self._series) if each.owner == owner}

    def groups(self, owner: str, arrays: Tree) -> Tree:
        tree = {"responses": self._curves(owner, arrays["responses"])}
        tree |= self._decomposition(owner, arrays["responses"])
        if "averages" in arrays:
            tree["averages"] = self._curves(owner, arrays["averages"])
            tree["averages"] |= self._decomposition(owner, arrays["averages"])
        if "moments" in arrays:
            tree["moments"] = self._moments(owner, arrays["moments"])
        return tree

    def by_age(self, agent: AgeResponses, times: Array) -> Tree:
        """Its tables, each by time and age."""
        found, rows = agent.read(times, agent.ages), agent.outputs
        responses = [{name: x[:, row].sum(axis=0) for name, row in rows.items()} for x in found]
        parts = [
            {name: dict(zip(agent.parts, x[:, rows[name]], strict=False)) for name in agent.split}
            for x in found
        ]
        return {"responses": self._by_shock(responses), "decomposition": self._by_shock(parts)}

    def _by_shock(self, trees: list[Tree]) -> Tree:
        return dict(zip(self._shocks, trees, strict=True)) if self._shocks else trees[0]

    def _curves(self, owner: str, curves: Tree) -> Tree:
        rows = self.rows(owner)
        return self._by_shock([{name: x[row] for name, row in rows.items()} for x in curves["series"]])

    def _decomposition(self, owner: str, curves: Tree) -> Tree:
        parts = [(path, x) for path, x in leaves(curves) if path != "series"]
        if owner or not parts:
            return {}
        shocks = range(len(curves["series"]))
        return {"decomposition": self._by_shock([nest((path, x[k]) for path, x in parts) for k in shocks])}

    def _moments(self, owner: str, moments: Mapping[str, Array]) -> Tree:
        def moving(owner: str) -> dict[str, int]:
            return {name: row for name, row in self.rows(owner).items() if self._has_variance[row]}

        def table(matrix: Array, columns: Mapping[str, int]) -> Tree:
            picked = matrix[:, list(columns.values())]
            return {name: dict(zip(columns, picked[row].tolist(), strict=True)) for name, row in own.items()}

        own = moving(owner)
        tree: Tree = {
            "std": {name: float(moments["std"][row]) for name, row in self.rows(owner).items()},
            "correlation": table(moments["correlation"], own),
            "autocorrelation": {name: moments["autocorrelation"][row] for name, row in own.items()},
        }
        if owner:
            tree["correlation_with_economy"] = table(moments["correlation"], moving(""))
        if self._shocks:
            shocks = {name: column for column, name in enumerate(self._shocks)}
            tree["variance_share"] = table(moments["variance_share"], shocks)
        return tree


def _warnings(responses: Responses, rougher: list[Responses] | None) -> Warnings:
    def null(message: str) -> Warnings:
        return [warning("undefined_statistic", message)]

    warnings = Warnings()
    if responses.undefined:
        warnings += null(f"No response for {', '.join(responses.undefined)}: {NO_SLOPE}")
    warnings += selected(responses.switched_off)
    effects = zip(responses.levels, responses.clean.lasting, strict=True)
    if lasting := [".".join(filter(None, series)) for series, effect in effects if effect.any()]:
        warnings += null(
            f"Null for the moments of {', '.join(lasting)}: the economy has a unit root, so shocks move them for ever "
            "and their variance is infinite. A simulation starts them from rest."
        )
    pairs = zip(responses.levels, responses.is_rough, strict=True)
    if rough := [".".join(filter(None, series)) for series, is_rough in pairs if is_rough]:
        warnings += null(
            f"Null at t = 0, and for the moments, of {', '.join(rough)}: a shock moves a threshold at once, so the "
            "rate of crossing it starts out infinite, and so is its variance. Read its 'averages'."
        )
    if rougher == []:
        warnings += null(
            "Null for time_error and the moments' errors: no rougher fit of the agents had a solution."
        )
    return warnings
