"""Bewley as it is usually called: with no grid, and with error estimates."""

import os
import subprocess
import sys
from functools import partial
from tempfile import TemporaryDirectory

from benchmarks import textbook
from benchmarks.economies import aiyagari
from benchmarks.timing import seconds, solve_seconds, table
from bewley.example_specs import load_example

EXAMPLES = (
    "aiyagari",
    "aiyagari_1994",
    "public_debt",
    "life_cycle",
    "two_asset",
    "capital_tax",
    "hank",
    "deficit",
)
# Continuous incomes, whose states the solver chooses too.
INCOMES = {
    "ar1": {"type": "ar1", "persistence": 0.9, "innovation_sd": 0.2},
    "jump_drift": {"type": "jump_drift", "reversion": 0.3, "arrival": 0.2, "sd": 0.7},
}


def with_continuous_income():
    shock = {"parameter": "firm.tfp", "initial": 0.97, "reversion": 0.3}
    economy = {"model": "aiyagari", "rho": 0.05, "utility": {"type": "crra", "gamma": 2}}
    for name, income in INCOMES.items():
        spec = economy | {"income": income, "firm": {"alpha": 0.36, "delta": 0.08}}
        yield f"Aiyagari with `{name}` income", spec
        yield "and a path after a shock", spec | {"task": {"type": "transition", "shocks": [shock]}}


def main() -> None:
    baseline = seconds(lambda: textbook.Aiyagari(aiyagari(1000, 2)).equilibrium(), 5)
    specs = [*((f"`{name}`", load_example(name)) for name in EXAMPLES), *with_continuous_income()]
    times = [(name, solve_seconds(spec, 3)) for name, spec in specs]
    rows = [(name, f"{1e3 * taken:,.0f}", f"{taken / baseline:.2g}") for name, taken in times]
    table(
        f"With no grid. One textbook equilibrium takes {1e3 * baseline:.0f} ms",
        ("example", "ms", "textbook equilibria"),
        rows,
    )
    command = partial(
        subprocess.run, [sys.executable, "-m", "bewley", "solve", "aiyagari"], capture_output=True, check=True
    )
    with TemporaryDirectory() as empty:
        first = seconds(partial(command, env=os.environ | {"NUMBA_CACHE_DIR": empty}), 1)
    print(f"\n`bewley solve aiyagari`: {seconds(command):.1f} s, and {first:.0f} s with nothing compiled")


if __name__ == "__main__":
    main()
