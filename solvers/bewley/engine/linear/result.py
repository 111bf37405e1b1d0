"""What `aggregate_shocks` reports of first-order responses: curves, averages, moments, errors and a simulation."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bewley.blocks.linearization import ROUGHER, Resolution
from bewley.blocks.report import Warnings
from bewley.engine.dynamics.dates import graded
from bewley.engine.linear.verdicts import selected
from bewley.numerics.arrays import Array
from bewley.numerics.linalg.motions import Motion
from bewley.result import Tree, leaves, nest, warning
from bewley.runtime.progress import Monitor, pulse
from bewley.specs import Spec
from bewley.specs.linear import AggregateShocks
from bewley.specs.moving import NO_SLOPE

_DATES, _MOST_LAGS = 80, 500_000
# A fit that is cut short can have a false root, which other shares seldom have.
_OTHER_SHARES = (0.6, 0.8, 0.5, 0.9)

# For each source of error, results on other grids, each with the multiple of its gap that is the error.
Others = Sequence[Sequence[tuple[float, Any]]]


def resolution_for(task: AggregateShocks, spec: Spec) -> Resolution:
    fastest = max(shock.reversion for shock in task.disturbances.values())
    return Resolution.suiting(spec, max(30 * fastest, 300 * spec.discount_rate))


@dataclass(frozen=True)
class Responses:
    levels: dict[str, float]
    """Each series at rest."""
    series: Motion
    shocks: Array
    """How the shocks themselves read the same motion."""
    parts: dict[str, tuple[list[str], Motion]]
    """For each `<agent>.<input>`, the agent's aggregates and their motion with that input alone."""
    noise: Array | float = 0.0
    """For each series, the movement that is only rounding, for a shock of size 1."""
    switched_off: Sequence[complex] = ()
    """The surplus roots that the task's `selection` left out."""

    @cached_property
    def motion(self) -> Motion:
        """The series' motion with rounding taken out, and with the shock itself last if there is one."""
        spread = np.sqrt(np.abs(self.series.passing.covariances().diagonal(axis1=1, axis2=2)))
        spread += np.abs(self.series.lasting.T)
        unit = np.sqrt(replace(self.series, reads=self.shocks).passing.covariances().sum(axis=(1, 2)))
        reads = self.series.reads * (spread > self.noise * unit[:, None]).any(axis=0)[:, None]
        return replace(self.series, reads=np.vstack([reads, self.shocks])[: len(self.names)])

    @property
    def names(self) -> list[str]:
        return [*self.levels, *["shock"] * (len(self.shocks) == 1 and "shock" not in self.levels)]

    def figures(self, task: AggregateShocks, times: Array, *, with_moments: bool = True) -> Tree:
        def by_shock(read: Any) -> tuple[Tree, Tree]:
            """What `read` makes of the series' motion, and of each part's."""
            heads = [f"{name}." for name in task.shocks or ()] or [""]
            whole = [
                (head + name, x)
                for head, rows in zip(heads, read(self.motion), strict=True)
                for name, x in zip(self.names, rows, strict=True)
            ]
            parts = [
                (head + path.replace(".", f".{name}."), x)
                for path, (names, motion) in self.parts.items()
                for head, rows in zip(heads, read(motion), strict=True)
                for name, x in zip(names, rows, strict=True)
            ]
            return nest(whole), {"decomposition": nest(parts)} if parts else {}

        responses, tree = by_shock(lambda motion: motion.at(times))
        tree["responses"] = responses
        if task.averages:
            whole, parts = by_shock(lambda motion: motion.means(np.array(task.averages)))
            tree["averages"] = whole | parts
        return tree | {"moments": self._moments(task)} if with_moments else tree

    def _moments(self, task: AggregateShocks) -> Tree:
        names, by_shock = self.names, self.motion.passing.covariances()
        covariance = by_shock.sum(axis=0)
        lagged = self.motion.passing.autocovariances(np.array(task.lags))
        std = np.sqrt(np.maximum(covariance.diagonal(), 0))
        std[self.motion.lasting.any(axis=1)] = math.nan
        moving = np.flatnonzero(std > 0)
        correlation = (covariance[moving][:, moving] / np.outer(std[moving], std[moving])).clip(-1, 1)
        moved = [names[i] for i in moving]
        tree = {
            "std": dict(zip(names, std.tolist(), strict=True)),
            "correlation": {
                name: dict(zip(moved, row, strict=True))
                for name, row in zip(moved, correlation.tolist(), strict=True)
            },
            "autocorrelation": {names[i]: lagged[i] / std[i] ** 2 for i in moving},
        }
        if task.shocks:
            shares = {names[i]: (by_shock[:, i, i] / std[i] ** 2).clip(0, 1).tolist() for i in moving}
            tree["variance_share"] = {
                name: dict(zip(task.shocks, x, strict=True)) for name, x in shares.items()
            }
        return tree


def errors_of(own: Tree, sources: Others) -> Tree:
    """For each figure, the largest estimate from each source, added up. It is null where a source has none."""
    flat = [[(factor, dict(leaves(tree))) for factor, tree in source] for source in sources]

    def error(path: str, x: Any) -> Any:
        pulse()
        total = 0.0 * x
        for source in flat:
            gaps = [abs(factor * (other.get(path, x) - x)) for factor, other in source]
            total = total + (gaps[0] if len(gaps) == 1 else np.max(gaps or [math.nan], axis=0))
        return total if np.ndim(total) else float(total)

    return nest((path, error(path, x)) for path, x in leaves(own) if not isinstance(x, dict))


def rougher_fits(respond: Callable[[float], Responses], monitor: Monitor) -> list[Responses]:
    """The responses on the first smaller share of the directions that has a solution, if any has."""
    for share in (ROUGHER, *_OTHER_SHARES):
        with monitor.optional():
            return [respond(share)]
    return []


def reported(
    rest: Tree,
    task: AggregateShocks,
    responses: Responses,
    rougher: list[Responses] | None,
    others: Others,
    undefined: Iterable[str],
) -> Tree:
    """The description of the economy at `rest`, with its `responses`. Without `rougher` ones, it has no errors."""
    fastest = max(shock.reversion for shock in task.disturbances.values())
    memory = responses.motion.passing.lifetime(1e-4) if task.simulate or not task.times else 0.0
    times = (
        np.array(task.times)
        if task.times
        else graded(memory, _DATES, min(1 / (3 * fastest), memory / 100))[:-1]
    )
    figures = responses.figures(task, times)
    tree = (
        rest
        | figures
        | {
            "responses": {"t": times} | figures["responses"],
            "moments": figures["moments"] | {"lags": np.array(task.lags)},
        }
    )
    if rougher is not None:
        curves = {name: group for name, group in figures.items() if name != "moments"}
        rough = [(1.0, each.figures(task, times)) for each in rougher]
        in_time = errors_of(curves, [rough])
        tree["time_error"] = {name: x for name, x in in_time.items() if name != "responses"} | in_time[
            "responses"
        ]
        sources = [[(factor, each.figures(task, times)) for factor, each in source] for source in others]
        moments = errors_of({"moments": figures["moments"]}, [*sources, rough])
        tree["grid_error"] = rest["grid_error"] | errors_of(curves, sources) | moments
    if task.simulate:
        tree["simulation"] = _simulation(task, responses, memory)
    warnings = rest["warnings"] + _undefined(list(undefined)) + selected(responses.switched_off)
    if lasting := [
        name for name, x in zip(responses.names, responses.motion.lasting, strict=True) if x.any()
    ]:
        message = (
            f"Null for the moments of {', '.join(lasting)}: the economy has a unit root, so shocks move them for ever "
            "and their variance is infinite. A simulation starts them from rest."
        )
        warnings.append(warning("undefined_statistic", message))
    if rougher == []:
        message = "Null for time_error and the moments' errors: no rougher fit of the agents had a solution."
        warnings.append(warning("undefined_statistic", message))
    return tree | {"warnings": warnings}


def _undefined(names: list[str]) -> Warnings:
    return (
        [warning("undefined_statistic", f"No response for {', '.join(names)}: {NO_SLOPE}")] if names else []
    )


def _simulation(task: AggregateShocks, responses: Responses, memory: float) -> Tree:
    """Levels from t = 0, which is itself a draw from the ergodic distribution."""
    from scipy.signal import fftconvolve  # slow to import, and seldom needed

    assert task.simulate is not None
    step, random = task.simulation_step, np.random.default_rng(task.simulate.seed)
    count = int(task.simulate.horizon / step + 1e-9) + 1
    lags = min(math.ceil(memory / step), _MOST_LAGS)
    series = {name: np.full(count, responses.levels.get(name, 0.0)) for name in responses.names}
    batches = np.array_split((np.arange(lags) + 0.5) * step, lags // 5000 + 1)
    passing = np.concatenate([responses.motion.passing.at(batch) for batch in batches], axis=2)
    for kernels, effects in zip(passing, responses.motion.lasting.T, strict=True):
        noise = random.normal(0, math.sqrt(step), count + lags - 1)
        walk = np.append(0, noise[lags:].cumsum())
        for name, kernel, effect in zip(responses.names, kernels, effects, strict=True):
            series[name] += fftconvolve(noise, kernel, "valid") + effect * walk
    return {"t": step * np.arange(count), **series}
