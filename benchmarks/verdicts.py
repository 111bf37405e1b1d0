"""Whether the verdict on determinacy is the same on every wealth grid, and in both dynamic tasks.

python -m benchmarks.verdicts [FIRST [END]] runs some of the seeds.
"""

import json
import sys
from collections import Counter
from itertools import product
from typing import NamedTuple

import bewley
from benchmarks.dynamics.experiments import Draws, short
from benchmarks.dynamics.households import savers
from benchmarks.economies import Spec
from benchmarks.timing import table
from bewley.specs.paths import replaced
from bewley.warmup import warm_up

ECONOMIES = 200
POINTS = (100, 200, 400, 800, 1600, 3200)
TASKS = ("aggregate_shocks", "transition")
VERDICTS = ("solved", "indeterminate", "no_solution")
# An economy is on the boundary if this share of change in a coefficient alters the verdict of the finest grid.
MARGIN = 0.02
_TIME_LIMIT = 30


class Drawn(NamedTuple):
    spec: Spec
    shocked: str
    """A parameter that is positive."""
    coefficients: dict[str, float]
    """By path, those that decide the verdict."""


def _economy(hh: Spec, parameters: dict[str, float], **fields: object) -> Spec:
    return {
        "model": "economy",
        "parameters": parameters,
        "agents": {"hh": hh | {"model": "household"}},
        **fields,
    }


def _room(draw: Draws, hh: Spec) -> float:
    """A borrowing limit, from next to nothing to two years of the lowest income."""
    return -short(hh["income"]["levels"][0] * draw.log(0.03, 2))


def huggett(draw: Draws) -> Drawn:
    """The supply of bonds may be negative, and where it is negative enough there are many paths."""
    hh = savers(draw, is_mild=True)[0]
    limit = _room(draw, hh)
    supply = short(limit * draw.pick((0, draw(0, 0.7), -draw.log(0.1, 3)))) + 0.0
    spec = {"model": "huggett", **hh, "borrowing_limit": limit, "bond_supply": supply}
    return Drawn(spec, "income.levels.1", {"bond_supply": supply, "borrowing_limit": limit})


def taxed_bonds(draw: Draws) -> Drawn:
    """A fixed debt, whose interest is paid by equal taxes."""
    hh = savers(draw)[0]
    limit, debt = _room(draw, hh), draw.pick((0, draw.log(0.05, 3)))
    hh |= {"r": "r", "w": "w", "transfer": "-r*B", "borrowing_limit": limit}
    spec = _economy(hh, {"B": debt, "w": 1}, variables={"r": 0}, equations={"bonds": "hh.assets = B"})
    return Drawn(spec, "parameters.w", {"parameters.B": debt, "agents.hh.borrowing_limit": limit})


def _repayment(draw: Draws) -> float:
    """How taxes rise with debt: fast, at about the rate of interest, or not at all."""
    return draw.pick((draw.log(0.05, 1), draw.log(0.05, 1), draw(0, 0.05), -draw(0, 0.05)))


def fiscal_rule(draw: Draws) -> Drawn:
    """Flexible prices, and a debt that taxes on wages may or may not bring back."""
    hh = savers(draw)[0] | {"r": "r", "w": "Y - T"}
    p = {"Y": 1, "B_star": draw.log(0.2, 3), "repay": _repayment(draw)}
    spec = _economy(
        hh,
        p,
        variables={"r": 0, "B": p["B_star"]},
        predetermined=["B"],
        definitions={"T": "rest(r)*B_star + repay*(B - B_star)"},
        equations={"bonds": "hh.assets = B", "budget": "d(B) = r*B - T"},
    )
    return Drawn(spec, "parameters.Y", {"parameters.repay": p["repay"]})


def hank(draw: Draws) -> Drawn:
    """Each of the Taylor rule and the fiscal rule may be active or passive. Output at rest clears the bond market."""
    hh = savers(draw)[0] | {"r": "r", "w": "Y - T"}
    p = {"r_star": short(hh["rho"] * draw(0.1, 0.7)), "kappa": draw.log(0.03, 0.5), "B_star": 1, "G": 0.1}
    p |= {"phi": draw.pick((draw(0, 1), draw(0.8, 1.3), draw(1, 3))), "repay": _repayment(draw)}
    spec = _economy(
        hh,
        p,
        variables={"Y": 1, "pi": 0, "B": 1},
        predetermined=["B"],
        definitions={"r": "r_star + (phi - 1)*pi", "T": "rest(G) + r_star*B_star + repay*(B - B_star)"},
        equations={
            "bonds": "hh.assets = B",
            "phillips": "d(pi) = r_star*pi - kappa*(Y/rest(Y) - 1)",
            "budget": "d(B) = r*B + G - T",
        },
    )
    return Drawn(spec, "parameters.G", {f"parameters.{name}": p[name] for name in ("phi", "repay")})


SHAPES = (huggett, hank, taxed_bonds, hank, fiscal_rule)


def random_economy(seed: int) -> Drawn:
    return SHAPES[seed % len(SHAPES)](Draws(seed))


def posed(economy: Drawn, task: str, points: int) -> Spec:
    """The economy on that many points, with a shock of a thousandth."""
    shock = {"parameter": economy.shocked, "reversion": 0.5}
    fields = (
        {"shocks": [shock | {"size": 1e-3}]}
        if task == "transition"
        else shock | {"volatility": 1e-3, "times": [1]}
    )
    spec = economy.spec | {"task": {"type": task, **fields}}
    spec |= {"solver": {"estimate_error": False, "time_limit": _TIME_LIMIT}}
    grid = {"grid": {"a": {"points": points}}}
    return spec | ({"agents": {"hh": spec["agents"]["hh"] | grid}} if "agents" in spec else grid)


class _Accepted(Exception):
    """A transition has passed its test of determinacy, so the path itself need not be found."""


def _stop_at_the_path(progress: bewley.Progress) -> None:
    if progress.stage == "path":
        raise _Accepted


def verdict(spec: Spec) -> str:
    try:
        bewley.solve(spec, _stop_at_the_path)
    except bewley.SolveError as error:
        return error.code
    except _Accepted:
        pass
    return "solved"


def _flips(economy: Drawn, usual: str) -> list[str]:
    """The small changes in a coefficient that give another of the `VERDICTS` than `usual`, on the finest grid."""
    flips = []
    for (path, x), share in product(economy.coefficients.items(), (-MARGIN, MARGIN)):
        moved = replaced(posed(economy, TASKS[0], POINTS[-1]), path, x * (1 + share))
        if x and (other := verdict(moved)) != usual and other in VERDICTS:
            flips.append(f"{path} {share:+.0%} is {other}")
    return flips


def main(first: int = 0, end: int = ECONOMIES) -> None:
    warm_up()
    counts, shortfalls = {shape.__name__: Counter[str]() for shape in SHAPES}, []
    for seed in range(first, end):
        economy, name = random_economy(seed), SHAPES[seed % len(SHAPES)].__name__
        found = {task: [verdict(posed(economy, task, points)) for points in POINTS] for task in TASKS}
        finest = found[TASKS[0]][-1]
        is_same = all(each == finest for by_grid in found.values() for each in by_grid)
        flips = [] if is_same else _flips(economy, finest)
        outcome = (
            (finest if finest in VERDICTS else "other")
            if is_same
            else "on the boundary"
            if flips
            else "differs"
        )
        counts[name][outcome] += 1
        if outcome not in VERDICTS:
            lines = [f"{task}: {', '.join(by_grid)}" for task, by_grid in found.items()]
            shortfalls.append(
                "\n  ".join([f"{seed}, {name}: {outcome}", *lines, *flips, json.dumps(economy.spec)])
            )
    outcomes = (*VERDICTS, "other", "on the boundary", "differs")
    header = (
        "economies",
        *(f"always {each}" for each in outcomes[:4]),
        "differs, on the boundary",
        "differs elsewhere",
    )
    rows = [(name, *(count[each] for each in outcomes)) for name, count in counts.items()]
    table(f"Verdicts on {POINTS[0]:,} to {POINTS[-1]:,} points, in both tasks", header, rows)
    print("\nWhat falls short, by seed:", *shortfalls, sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
