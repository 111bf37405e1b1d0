"""Seeded random mixes of savers' blocks, and what each block costs."""

import numpy as np

from benchmarks.economies import Spec, log_uniform, random_income
from benchmarks.timing import solve_seconds, table
from bewley.example_specs import load_example
from bewley.warmup import warm_up

MODELS = ("household", "aiyagari", "huggett", "household", "risky_asset", "life_cycle", "housing")


def _blocks(rng: np.random.Generator, rho: float, is_finite: bool) -> dict[str, Spec]:
    kind = "ghh" if rng.random() < 0.5 else "separable"
    cap = {"max_hours": rng.uniform(0.8, 1.5)} if rng.random() < 0.4 else {}
    deaths = [log_uniform(rng, 0.005, 0.04), "0.02/(1 + z)", "0.001*exp(0.06*age)"][
        rng.integers(2 + is_finite)
    ]
    transfers = ["0.1", "0.2*(z < 1)", "0.1 - 0.005*max(a, 0)", "0.05*z - 0.002*a"]
    return {
        "labor": {
            "labor": {"type": kind, "frisch": rng.uniform(0.3, 1.2), "weight": rng.uniform(0.6, 1.5)} | cap
        },
        "tax": {"tax": {"rate": rng.uniform(0, 0.3), "progressivity": rng.uniform(0, 0.25)}},
        "transfer": {"transfer": transfers[rng.integers(4)]},
        "death": {"death": {"rate": deaths, "annuities": bool(rng.random() < 0.5)}},
        "rho": {"rho": f"{rho:.4f}*(1 + {rng.uniform(0.05, 0.3):.2f}*(z < 1))"},
        "utility": {
            "utility": {"type": "epstein_zin", "gamma": rng.uniform(1, 8), "ies": rng.uniform(0.4, 1.6)}
        },
    }


def random_mix(seed: int) -> Spec:
    """A saver with no grid, and each block with a chance of two in five."""
    rng, kind = np.random.default_rng(seed), MODELS[seed % len(MODELS)]
    rho, has_debt = log_uniform(rng, 0.03, 0.08), rng.random() < 0.5 or kind == "huggett"
    spec = {
        "model": kind if kind in ("aiyagari", "huggett", "housing") else "household",
        "rho": rho,
        "utility": {"type": "crra", "gamma": float(rng.choice([1, 2, rng.uniform(0.7, 5)]))},
        "income": random_income(rng, int(rng.integers(2, 5))),
        "borrowing_limit": -rng.uniform(0.1, 0.6) * has_debt,
    }
    spread = rng.uniform(0.005, 0.05) * (has_debt and rng.random() < 0.5)
    if kind in ("aiyagari", "huggett"):
        spec["borrowing_spread"] = spread
    else:
        spec["r"] = rho * rng.uniform(0.1, 0.8)
        spec["r_borrow"] = spec["r"] + spread
    if kind == "aiyagari":
        spec["firm"] = {"alpha": rng.uniform(0.25, 0.4), "delta": rng.uniform(0.04, 0.1)}
    elif kind == "huggett":
        spec["bond_supply"] = rng.uniform(0, 2)
    elif kind == "housing":
        spec["housing"] = {
            "price": 5,
            "down_payment": 0.3,
            "min_size": 0.5,
            "max_size": 3,
            "services": "0.5*sqrt(h)",
        }
    elif kind == "life_cycle":
        spec["life_cycle"] = {"length": 60, "steps": 120, "retirement": {"age": 45, "pension": 0.4}}
    if kind == "risky_asset" or (kind == "life_cycle" and rng.random() < 0.3):
        spec["r"] = spec["r_borrow"] = 0.3 * spec["r"]
        spec["risky_asset"] = {
            "mean_return": spec["r"] + rng.uniform(0.01, 0.025),
            "volatility": rng.uniform(0.15, 0.3),
        }
    for block in _blocks(rng, rho, kind == "life_cycle").values():
        spec |= block if rng.random() < 0.4 else {}
    if spec["utility"]["type"] == "epstein_zin" and "labor" in spec:
        spec["labor"] = spec["labor"] | {"type": "ghh"}
    return spec


BLOCKS: dict[str, Spec] = {
    "transfer": {"transfer": "0.1*(z < 1) - 0.002*a"},
    "tax": {"tax": {"rate": 0.2, "progressivity": 0.15}},
    "r_borrow": {"r_borrow": 0.08},
    "death": {"death": {"rate": 0.02}},
    "rho by state": {"rho": "0.05 + 0.01*(z < 1)"},
    "separable hours": {"labor": {"frisch": 0.5}},
    "max_hours": {"labor": {"frisch": 0.5, "max_hours": 1}},
    "GHH hours": {"labor": {"type": "ghh", "frisch": 0.5}},
    "Epstein-Zin": {"utility": {"type": "epstein_zin", "gamma": 6, "ies": 0.5}},
    "means": {"means": {"debt": "max(-a, 0)"}},
    "mpc_gift": {"statistics": {"mpc_gift": 0.1}},
}


def main() -> None:
    warm_up()
    income = {"type": "poisson", "levels": [0.5, 1.5], "rates": [[0, 0.4], [0.2, 0]]}
    free = load_example("household") | {
        "rho": 0.05,
        "r": 0.03,
        "income": income,
        "borrowing_limit": -1,
        "grid": {},
    }
    plain = [free | {"grid": {"a": {"max": 40, "points": 4000, "power": 2}}}, free]
    rows = (
        (name, *(solve_seconds(spec | block, 9) / solve_seconds(spec, 9) for spec in plain))
        for name, block in BLOCKS.items()
    )
    table("A household with one block, over one without", ("block", "4,000 points", "automatic grid"), rows)


if __name__ == "__main__":
    main()
