"""Stationary equilibria against the textbook method, and their cost as the grid grows."""

import bewley
from benchmarks import textbook
from benchmarks.economies import aiyagari, without
from benchmarks.timing import RACE, alone, race, seconds, solve_seconds, table


def races():
    cases = [(f"Aiyagari {n} x {m}", aiyagari(n, m), None) for n, m in [(1000, 2), (500, 7), (100, 40)]]
    lectures = aiyagari(1000, 2)
    cases.append(("1000 x 2, gamma 1.5", lectures | {"utility": {"type": "crra", "gamma": 1.5}}, None))
    cases.append(("no grid, with errors, against 1000 x 2", lectures, without(lectures, "grid", "solver")))
    for label, spec, automatic in cases:
        assert abs(textbook.Aiyagari(spec).equilibrium() - bewley.solve(spec)["prices.r"]) < 1e-6
        baseline = seconds(lambda spec=spec: textbook.Aiyagari(spec).equilibrium())
        yield race(label, baseline, solve_seconds(automatic or spec))


def cost_of_hours():
    fixed = aiyagari(1000, 2) | {
        "firm": {"alpha": 1 / 3, "delta": 0.05},
        "grid": {"a": {"max": 100, "points": 1000}},
    }
    for label, taxes in [("no taxes", {}), ("a labour tax", {"labor": 0.2})]:
        times = [
            solve_seconds(fixed | {"taxes": taxes} | block) for block in ({}, {"labor": {"frisch": 0.5}})
        ]
        yield label, *(f"{1e3 * taken:.1f}" for taken in times), f"{times[1] / times[0]:.1f}x"


def growth_with_size():
    for points in (10_000, 100_000, 1_000_000):
        taken, peak = alone(without(aiyagari(points, 2), "solver"))
        yield f"{points:,} x 2", taken, f"{peak:.0f}"


def main() -> None:
    table("Stationary equilibria", RACE, races())
    table("Chosen hours, 1000 x 2", ("economy", "fixed, ms", "chosen, ms", "cost"), cost_of_hours())
    table("Size, with error estimates", ("grid", "seconds", "peak MB"), growth_with_size())


if __name__ == "__main__":
    main()
