"""How far a path is from its limit in time and on the grid, and whether it has come to rest."""

import numpy as np

from bewley.engine.transition import shocks
from bewley.engine.transition.sweeps import Path
from bewley.numerics.arrays import Array

# A movement below this share of a series' size is noise.
_NOISE = 1e-6
# Where nobody holds an asset, rounding in the total mass still looks like a move by this share of its axis.
_ROUNDING = 1e-10
# A series that moves less than this share of its size is judged as if it moved that much.
_STILL = 1e-2


def gaps(fine: Path, coarse: Path, dates: Array) -> dict[str, Array]:
    """What `fine` gains on longer steps or cells. In a first-order scheme, what it lacks is in proportion."""
    shared = coarse.schedule.dates[:-1]
    return {
        name: np.interp(
            dates, shared, np.interp(shared, fine.schedule.dates[:-1], values) - coarse.series[name]
        )
        for name, values in fine.series.items()
    }


def _sizes(path: Path, rest: dict[str, float]) -> dict[str, float]:
    """Of the main series. A stock that nobody holds is measured against the present value of consumption."""
    model = path.schedule.terminal.model
    least = {model.report.stock: _STILL**2 * abs(rest["consumption"]) / model.spec.discount_rate}
    return {name: max(abs(rest[name]), least.get(name, 1e-300)) for name in model.main_series}


def relative_error(path: Path, errors: dict[str, Array], rest: dict[str, float]) -> tuple[str, float]:
    """The main series with the largest mean error in proportion to its mean distance from rest, and that ratio."""
    ratios = {}
    for name, size in _sizes(path, rest).items():
        movement = np.abs(path.series[name] - rest[name]).mean()
        ratios[name] = float(errors[name].mean() / (movement + _STILL * size))
    worst = max(ratios, key=ratios.__getitem__)
    return worst, ratios[worst]


def unsettled(path: Path, rest: dict[str, float], weight: float) -> tuple[str, float, float]:
    """What is furthest from rest at the horizon, the share of its largest departure that is left, and its score.

    The distribution's share counts with `weight`: its slowest motions hardly move prices.
    """
    terminal = path.schedule.terminal
    mesh, left = terminal.model.mesh, {}
    resting = terminal.policy.generator.long_run(path.final_mass, terminal.model.spec.discount_rate)
    masses = [state.mass for state in path.states[:: max(len(path.states) // 24, 1)]] + [path.final_mass]
    for axis, nodes in mesh.axes.items():
        target = mesh.marginal(resting, axis)
        # The earth mover's distance, which counts how far mass is from its place.
        distances = [
            np.abs((mesh.marginal(mass, axis) - target).cumsum()[:-1]) @ np.diff(nodes) for mass in masses
        ]
        noise = 100 * _NOISE * (target @ (nodes - nodes[0])) + _ROUNDING * (nodes[-1] - nodes[0])
        left[f"the distribution of {axis}"] = distances[-1] / (max(distances) + noise)
    for name, levels in path.schedule.levels.items():
        moved = shocks.departures(levels, terminal.model.spec, name)
        left[name] = moved[-1] / (moved.max() + 1e-300)
    for name, size in _sizes(path, rest).items():
        departures = np.abs(path.series[name] - rest[name])
        ending = departures[-max(len(departures) // 20, 1) :].max()
        left[f"paths.{name}"] = ending / (departures.max() + 0.1 * _STILL * size)
    scores = {
        name: share * (weight if name.startswith("the distribution") else 1) for name, share in left.items()
    }
    worst = max(scores, key=scores.__getitem__)
    return worst, float(left[worst]), float(scores[worst])
