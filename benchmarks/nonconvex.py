"""The entrepreneurs' equilibrium against the textbook method, and random calibrations of the non-convex models."""

from collections import Counter

import numpy as np

import solvers
from benchmarks import economies, textbook
from benchmarks.timing import RACE, race, seconds, solve_seconds, table
from solvers.result import scalars

CALIBRATIONS = 100
OUTCOMES = ("model", "solved", "refused", "median ms", "true error within twice grid_error")


def textbook_rate(spec: dict) -> float:
    """Bisection on the labour market, with all-or-nothing occupations and no spread."""
    a, z = (
        np.linspace(0, spec["grid"]["a"]["max"], spec["grid"]["a"]["points"])[:, None],
        np.array(spec["ability"]["levels"]),
    )
    savers = textbook.Savers(
        spec["rho"], spec["utility"]["gamma"], a[:, 0], np.array(spec["ability"]["rates"])
    )
    alpha, nu, hours, value = (
        spec["capital_share"],
        spec["returns_to_scale"],
        z ** spec["wage_elasticity"],
        None,
    )

    def excess(r: float) -> float:
        nonlocal value
        rent = r + spec["delta"]
        intensity = (alpha * spec["corporate_tfp"] / rent) ** (1 / (1 - alpha))
        w = (1 - alpha) * spec["corporate_tfp"] * intensity**alpha
        earnings, capital, labor = w * hours + 0 * a, 0 * a, -hours
        for each in spec["technologies"]:
            fixed_k, fixed_l, skill = (
                each.get("fixed_capital", 0),
                each.get("fixed_labor", 0),
                z * each["tfp"],
            )
            ideal = (
                skill
                * nu
                * (alpha / rent) ** (1 - (1 - alpha) * nu)
                * ((1 - alpha) / w) ** ((1 - alpha) * nu)
            ) ** (1 / (1 - nu))
            k = np.clip(spec["leverage"] * a - fixed_k, 0, ideal)
            hired = ((1 - alpha) * nu * skill * k ** (alpha * nu) / w) ** (1 / (1 - (1 - alpha) * nu))
            profit = (
                skill * k ** (alpha * nu) * hired ** ((1 - alpha) * nu)
                - rent * (k + fixed_k)
                - w * (hired + fixed_l)
            )
            better = profit > earnings
            earnings = np.maximum(profit, earnings)
            capital, labor = np.where(better, k + fixed_k, capital), np.where(better, hired + fixed_l, labor)
        value, _, mass = savers.solve(earnings + r * a, value)
        return (mass * ((a - capital) / intensity + labor)).sum()

    return textbook.bisect(excess, 0.0, spec["rho"], 1e-4)


def races():
    spec = economies.reference("entrepreneurs") | {"solver": {"estimate_error": False}}
    found = []
    baseline = seconds(lambda: found.append(textbook_rate(spec)), 1)
    assert abs(found[0] - solvers.solve(spec)["prices.r"]) < 2e-5
    yield race("entrepreneurs 1000 x 40", baseline, solve_seconds(spec, 3))


def honesty(result: solvers.Result, points: int = 301, reference: int = 12_007) -> list[bool]:
    """For each price and aggregate on `points`: is its distance from a far finer grid within twice `grid_error`?"""
    spec, axes = result["spec"], result["spec.grid"]
    tops = {name: {"max": axis.get("max") or axis["nodes"][-1]} for name, axis in axes.items()}
    lows = {name: {"min": axis["min"]} if "min" in axis else {} for name, axis in axes.items()}

    def on(count: int) -> solvers.Result:
        grid = {name: lows[name] | tops[name] | {"points": count, "power": 2} for name in axes}
        return solvers.solve(spec | {"grid": grid, "solver": {"estimate_error": count == points}})

    coarse, fine = on(points), on(reference)
    errors = {
        path: error
        for path, error in scalars(coarse["grid_error"]).items()
        if not path.startswith("statistics")
    }
    return [abs(coarse[path] - fine[path]) <= 2 * error + 1e-9 for path, error in errors.items()]


def random_set(model: str, **sizes: int) -> tuple[object, ...]:
    outcomes, times, checks = Counter(), [], []
    for seed in range(CALIBRATIONS):
        try:
            result = solvers.solve(getattr(economies, f"random_{model}")(seed))
        except solvers.SolveError as error:
            outcomes[f"{error.code} at {error.errors[0]['pointer'] if error.errors else seed}"] += 1
            continue
        times.append(1e3 * result["diagnostics.seconds"])
        checks += honesty(result, **sizes)
    refusals = "; ".join(f"{count} {name}" for name, count in outcomes.items()) or "none"
    return model, len(times), refusals, f"{np.median(times):.0f}", f"{np.mean(checks):.1%}"


def main() -> None:
    table("Occupational choice", RACE, races())
    table(
        f"{CALIBRATIONS} random calibrations each, with no grid",
        OUTCOMES,
        map(random_set, ("growth", "housing", "entrepreneurs")),
    )


if __name__ == "__main__":
    main()
