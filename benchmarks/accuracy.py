"""Whether automatic grids are as accurate as they claim, and what accuracy costs."""

import numpy as np

import bewley
from benchmarks.economies import random_economy
from benchmarks.timing import solve_seconds, table
from bewley.models.validation import parse_spec

ECONOMIES = 500

# The lectures' second accuracy experiment gives no calibration, so this one is ours.
DIFFUSION = {
    "model": "household",
    "rho": 0.05,
    "r": 0.04,
    "utility": {"type": "crra", "gamma": 2},
    "income": {
        "type": "ou",
        "mean": 1,
        "reversion": 0.1,
        "volatility": 0.2,
        "grid": {"min": 0.4, "max": 1.6, "points": 40},
    },
    "borrowing_limit": -0.1,
}


def limit(result: bewley.Result, path: str, cells: int) -> float:
    """A scalar's limit in wealth, from two finer solves on a grid half as long again as the result's."""
    spec, axis = result["spec"] | {"solver": {"estimate_error": False}}, result["spec.grid.a"]
    longer = {"max": axis["max"] + (axis["max"] - axis["min"]) / 2, "power": 2, "crowd": axis.get("crowd")}
    coarse, fine = (
        bewley.solve(spec | {"grid": {"a": longer | {"points": n + 1}}})[path] for n in (cells, 2 * cells)
    )
    return 2 * fine - coarse


def random_set():
    rows = []
    for seed in range(ECONOMIES):
        result = bewley.solve(random_economy(seed))
        assert result["distribution.mass"].min() >= 0 and result["diagnostics.residuals.market"] <= 1e-8
        truth = limit(result, "prices.r", min(max(8000, 3 * result["spec.grid.a.points"]), 300_000))
        error, left = abs(result["prices.r"] - truth), abs(result["extrapolated.prices.r"] - truth)
        rows.append((error, left, error / result["grid_error.prices.r"], 1e3 * result["diagnostics.seconds"]))
    names = ("true error of r", "true error of extrapolated r", "true error / grid_error", "milliseconds")
    for name, column, bound in zip(names, np.array(rows).T, (1e-4, 1e-5, 2, 100), strict=True):
        yield (
            name,
            *np.percentile(column, [50, 95, 100]).tolist(),
            f"{np.mean(column <= bound):.1%} within {bound:g}",
        )


def error_against_time():
    # As a fixed chain, so that every error is the wealth grid's alone.
    chain, path = parse_spec(DIFFUSION).chain(), "aggregates.consumption"
    economy = DIFFUSION | {
        "income": {"type": "poisson", "levels": chain.levels.tolist(), "rates": chain.rates.tolist()}
    }
    truth = limit(bewley.solve(economy), path, 6000)
    grids = {f"{n} even points to 50": {"max": 50, "points": n} for n in (300, 3000)}
    grids |= {"300 points to 50, power 2": {"max": 50, "points": 300, "power": 2}, "automatic": {}}
    for label, axis in grids.items():
        spec = economy | {"grid": {"a": axis}}
        result = bewley.solve(spec)
        errors = (
            result[path] - truth,
            result[f"grid_error.{path}"],
            abs(result[f"extrapolated.{path}"] - truth),
        )
        yield label, f"{result[path]:.5f}", *errors, f"{1e3 * solve_seconds(spec, 3):.0f}"


def main() -> None:
    table(f"{ECONOMIES} random economies", ("", "median", "95%", "worst", "share"), random_set())
    header = ("wealth grid", "consumption", "true error", "grid_error", "error of extrapolated", "ms")
    table("Error against time, 40 income states", header, error_against_time())


if __name__ == "__main__":
    main()
