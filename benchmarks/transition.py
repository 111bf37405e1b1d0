"""An MIT shock against the textbook relaxation, and a path's memory as it grows."""

import numpy as np

from benchmarks import textbook
from benchmarks.economies import aiyagari
from benchmarks.timing import RACE, alone, race, seconds, solve_seconds, table
from bewley.example_specs import load_example

# The sweeps that the relaxation needs to reach 1e-5. Bewley is timed to 1e-8.
SWEEPS = 60


def shocked(points: int, steps: int) -> dict:
    shock = {"parameter": "firm.tfp", "initial": 0.097, "reversion": 0.2}
    return aiyagari(points, 2) | {
        "task": {"type": "transition", "horizon": 200, "steps": steps, "shocks": [shock]}
    }


def races():
    economy = textbook.Aiyagari(aiyagari(1000, 2))
    economy.equilibrium()
    tfp = 0.1 - 0.003 * np.exp(-0.1 * np.arange(400))
    sweep = seconds(lambda: economy.sweep(np.full(400, economy.per_worker), tfp, 0.5))
    yield race(
        f"1000 x 2, 400 dates; baseline: {SWEEPS} times one sweep",
        SWEEPS * sweep,
        solve_seconds(shocked(1000, 400), 5),
    )


def growth_with_size():
    for points, steps in [(1000, 400), (10_000, 400), (10_000, 1200)]:
        taken, peak = alone(shocked(points, steps))
        yield f"{points:,} x 2 x {steps:,}", taken, f"{peak:.0f}"
    deficit = load_example("deficit")
    for steps in (200, 2000):
        taken, peak = alone(deficit | {"task": deficit["task"] | {"steps": steps}})
        yield f"`deficit`, {steps:,} dates, with errors", taken, f"{peak:.0f}"


def main() -> None:
    table("MIT shock", RACE, races())
    table("Size of a path", ("nodes x dates", "seconds", "peak MB"), growth_with_size())


if __name__ == "__main__":
    main()
