"""Reforms in economies of overlapping generations, against a solver in discrete time that shares no code."""

import numpy as np

from benchmarks.tally import NOISE, Row, Tally
from benchmarks.textbook_generations import Generations, Policy, limit

TIMES, BIRTHS, AGES = [0, 4, 8, 20, 40], [-48, -32, -16, 0, 16], [8, 24, 36, 52]
SERIES = ("K", "L", "C", "r", "tax")
_POLICIES = ("replacement", "retirement", "tfp", "debt", "price")


def _shock(name: str, policy: Policy) -> list[dict]:
    old, new, after, over = policy
    if old == new or not (after or over):
        return []
    if not over:
        return [{"parameter": f"parameters.{name}", "path": [old, new], "times": [0, after]}]
    return [
        {
            "parameter": f"parameters.{name}",
            "path": f"{old} + ({new - old})*min(max((t - {after})/{over}, 0), 1)",
        }
    ]


def stated(e: Generations, **task) -> dict:
    """The same economy as a spec. Households count their wealth in consumption, whose price has the tax in it."""
    policies = {name: getattr(e, name) for name in _POLICIES}
    skill, deaths = f"exp({e.hump[0]}*age - {e.hump[1]}*age^2)", f"{e.frailty[0]}*exp({e.frailty[1]}*age)"
    sums = {"people": "1", "wealth": "a", "eaten": "consumption", "estates": f"{deaths}*a"}
    sums |= {
        "retired": "(age >= retirement)",
        "work": f"(age < retirement)*z*{skill}" + "*labor" * bool(e.frisch),
    }
    household = {
        "model": "household",
        "rho": e.rho,
        "r": "r - d(price)/price",
        "w": "(1 - tax)*wage/price",
        "transfer": "inheritance/price",
        "revaluation": {"a": "a*rest(price)/price"},
        "utility": {"type": "crra", "gamma": e.gamma},
        "income": {"type": "poisson", "levels": list(e.levels), "rates": np.array(e.rates).tolist()},
        "death": {"rate": deaths, "annuities": False},
        "life_cycle": {
            "length": e.life,
            "earnings": skill,
            "retirement": {"age": "retirement", "pension": "replacement*wage/price"},
        },
        "means": {name: f"{x}*exp(-n*age)" for name, x in sums.items()},
    } | ({"labor": {"frisch": e.frisch}} if e.frisch else {})
    return {
        "model": "economy",
        "parameters": {"alpha": e.alpha, "delta": e.delta, "n": e.n, "G": e.spending}
        | {name: policy.old for name, policy in policies.items()},
        "agents": {"hh": household},
        "variables": {"K": 7, "L": 1.1, "tax": 0.1, "inheritance": 0.05},
        "definitions": {
            "Y": "tfp*K^alpha*L^(1 - alpha)",
            "r": "alpha*Y/K - delta",
            "wage": "(1 - alpha)*Y/L",
            "C": "hh.eaten/hh.people",
            "pensions": "replacement*wage*hh.retired/hh.people",
        },
        "equations": {
            "capital": "K + debt = price*hh.wealth/hh.people",
            "labour": "L = hh.work/hh.people",
            "budget": "tax*wage*L + (price - 1)*C + d(debt) = pensions + G + (r - n)*debt",
            "estates": "inheritance = price*hh.estates/hh.people",
        },
        "checks": {"goods": "Y = C + G + d(K) + (delta + n)*K"},
        "task": {
            "type": "transition",
            "changes": {f"parameters.{name}": x.new for name, x in policies.items() if x.new != x.old},
            "shocks": [shock for name, policy in policies.items() for shock in _shock(name, policy)],
            **task,
        },
    }


def drawn(seed: int) -> Generations:
    """In turn: a cut in pensions, an announced one, later retirement, debt, a tax on consumption, and productivity."""
    random = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return round(float(random.uniform(low, high)), 4)

    spread, switching, pension, age = (
        between(0.2, 0.5),
        between(0.05, 0.3),
        between(0.3, 0.55),
        between(40, 46),
    )
    e = Generations(
        life=float(random.choice([56, 60, 64])),
        rho=between(0, 0.03),
        gamma=between(1.3, 3),
        frisch=between(0.3, 1) if random.uniform() < 0.5 else None,
        levels=(1 - spread, 1 + spread),
        rates=((0.0, switching), (switching, 0.0)),
        frailty=(between(0.0002, 0.0008), 0.08),
        n=between(0, 0.015),
        spending=between(0, 0.3),
        replacement=Policy(pension, pension),
        retirement=Policy(age, age),
    )
    reforms = [
        {"replacement": Policy(pension, between(0, 0.2))},
        {"replacement": Policy(pension, between(0.1, 0.2), after=12)},
        {"retirement": Policy(age, age + between(2, 4), after=2, over=16)},
        {"debt": Policy(0.3, between(0.8, 1.5), over=12)},
        {"price": Policy(1.0, between(1.05, 1.15))},
        {"tfp": Policy(1.0, between(0.9, 0.97))},
    ]
    return e._replace(**reforms[seed % len(reforms)])


def compared(result) -> dict[str, tuple]:
    """By its name in `limit`: each figure of a result, and its error."""
    found = {}
    for name in SERIES:
        found[name] = (
            result[f"deviations.{name}"],
            result[f"time_error.{name}"] + result[f"grid_error.deviations.{name}"],
        )
        found[f"rest.{name}"] = result[f"aggregates.{name}"], result[f"grid_error.aggregates.{name}"]
    agent = result["agents.hh"]
    found["gain"] = agent["welfare"]["by_cohort"]["gain"], agent["grid_error"]["welfare"]["by_cohort"]["gain"]
    tables = (each["deviations"]["consumption"] for each in (agent["by_age"], agent["grid_error"]["by_age"]))
    found["by_age"] = tuple(
        np.array([np.interp(AGES, agent["by_age"]["age"], x) for x in table]) for table in tables
    )
    return found


def _reforms(seeds: range) -> Tally:
    tally = Tally()
    for seed in seeds:
        e, label = drawn(seed), f"generations:{seed}"
        if (result := tally.solve(label, stated(e, times=TIMES, cohorts=BIRTHS))) is None:
            continue
        rough, truth = limit(e, (2, 1, 0.5), 50, 128, TIMES, BIRTHS, AGES)
        for name, (x, error) in compared(result).items():
            # What is left of the truth's error is of second order: a third of the gap to the rougher one.
            own, movement = np.abs(truth[name] - rough[name]) / 3, float(np.abs(truth[name]).max())
            misses = np.ravel(x - truth[name])
            ratios = tally.add(
                misses, np.ravel(error), NOISE, np.ravel(own), movement * (movement > 10 * NOISE)
            )
            if ratios.max() > 2:
                tally.shortfalls.append(
                    f"{label}: {name} misses by {ratios.round(1).tolist()} times its error"
                )
    return tally


ROWS = {"generations": Row(_reforms, 8)}
