"""What a second idle core is worth to one solve."""

import os
from functools import partial
from unittest.mock import patch

import bewley
from benchmarks.automatic import with_continuous_income
from benchmarks.timing import paired, table
from bewley.example_specs import load_example


def jobs():
    """Each with its number of repeats."""
    household, hank = load_example("two_asset"), load_example("kmv")
    income = {"type": "ar1", "persistence": 0.9, "innovation_sd": 0.2, "grid": {"points": 9}}
    shock = {"parameter": "w", "size": -0.05, "reversion": 0.5}
    yield "`two_asset`", household, 21
    yield "with nine income states", household | {"income": income}, 5
    yield (
        "with two, and a path after a shock",
        household | {"task": {"type": "transition", "shocks": [shock]}},
        11,
    )
    yield "`kmv` at rest", hank | {"task": {"type": "stationary"}}, 5
    yield "`kmv`", hank, 3
    yield "`hank`", load_example("hank"), 21
    yield "with `solver.accuracy` at 1e-6", load_example("hank") | {"solver": {"accuracy": 1e-6}}, 7
    yield *list(with_continuous_income())[2], 3


def solve_on(count: int, spec: dict) -> None:
    with patch.dict(os.environ, NUMBA_NUM_THREADS=str(count)):
        bewley.solve(spec)


def rows():
    for name, spec, repeats in jobs():
        two, one, gain = paired(partial(solve_on, 2, spec), partial(solve_on, 1, spec), repeats)
        yield name, one, two, f"{gain:.2f}x"


def main() -> None:
    table("One core against two, with no grid", ("job", "one core, s", "two cores, s", "gain"), rows())


if __name__ == "__main__":
    main()
