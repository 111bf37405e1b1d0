"""What stating a problem in formulas costs, and stopping as the grid grows."""

from functools import partial

import bewley
from benchmarks.economies import AS_CONTROL, as_control, reference
from benchmarks.timing import paired, solve_seconds, table


def against_built_in():
    for name, drift in AS_CONTROL.items():
        specs = reference(name), as_control(reference(name), drift)
        built_in, stated, cost = paired(*(partial(bewley.solve, spec) for spec in specs), 30)
        yield name, f"{1e3 * built_in:.1f}", f"{1e3 * stated:.1f}", f"{cost:.1f}x"


def stopping():
    for points in (10_000, 100_000, 1_000_000):
        spec = reference("option") | {"grid": {"x": {"min": 0, "max": 1, "points": points}}}
        counts = bewley.solve(spec)["diagnostics.iterations"]
        yield f"{points:,}", solve_seconds(spec, 3), counts["hjb"] / counts["agents"]


def main() -> None:
    table(
        "`control` against built-in models, with errors",
        ("case", "built in, ms", "control, ms", "cost"),
        against_built_in(),
    )
    table("Stopping, with errors", ("points", "seconds", "iterations a grid"), stopping())


if __name__ == "__main__":
    main()
