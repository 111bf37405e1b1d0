"""The entrepreneurs' equilibrium against the textbook method."""

import numpy as np

import bewley
from benchmarks import economies, textbook
from benchmarks.timing import RACE, race, seconds, solve_seconds, table


def textbook_rate(spec: dict) -> float:
    """Bisection on the labour market, with all-or-nothing occupations and no spread."""
    a = np.linspace(0, spec["grid"]["a"]["max"], spec["grid"]["a"]["points"])[:, None]
    z = np.array(spec["ability"]["levels"])
    savers = textbook.Savers(
        spec["rho"], spec["utility"]["gamma"], a[:, 0], np.array(spec["ability"]["rates"])
    )
    alpha = spec["capital_share"]
    nu = spec["returns_to_scale"]
    hours = z ** spec["wage_elasticity"]
    value = None

    def excess(r: float) -> float:
        nonlocal value
        rent = r + spec["delta"]
        intensity = (alpha * spec["corporate_tfp"] / rent) ** (1 / (1 - alpha))
        w = (1 - alpha) * spec["corporate_tfp"] * intensity**alpha
        earnings, capital, labor = w * hours + 0 * a, 0 * a, -hours
        for each in spec["technologies"]:
            fixed_k = each.get("fixed_capital", 0)
            fixed_l = each.get("fixed_labor", 0)
            skill = z * each["tfp"]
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
    assert abs(found[0] - bewley.solve(spec)["prices.r"]) < 2e-5
    yield race("entrepreneurs 1000 x 40", baseline, solve_seconds(spec, 3))


def main() -> None:
    table("Occupational choice", RACE, races())


if __name__ == "__main__":
    main()
