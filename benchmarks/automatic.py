"""Bewley as it is usually called: with no grid, and with error estimates."""

import subprocess
import sys
from functools import partial

from benchmarks import textbook
from benchmarks.economies import aiyagari
from benchmarks.timing import seconds, solve_seconds, table
from solvers.examples import load_example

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


def main() -> None:
    baseline = seconds(lambda: textbook.Aiyagari(aiyagari(1000, 2)).equilibrium(), 5)
    times = {name: solve_seconds(load_example(name), 3) for name in EXAMPLES}
    rows = [(f"`{name}`", f"{1e3 * taken:,.0f}", f"{taken / baseline:.2g}") for name, taken in times.items()]
    table(
        f"With no grid. One textbook equilibrium takes {1e3 * baseline:.0f} ms",
        ("example", "ms", "textbook equilibria"),
        rows,
    )
    command = [sys.executable, "-m", "bewley", "solve", "aiyagari"]
    print(
        f"\n`bewley solve aiyagari`: {seconds(partial(subprocess.run, command, capture_output=True, check=True)):.1f} s"
    )


if __name__ == "__main__":
    main()
