"""The model `economy`: against the built-in models, and against sequence-jacobian's HANK models.

sequence-jacobian (Auclert, Bardóczy, Rognlie and Straub) is in discrete time. Ours are its examples' economies in
continuous time, with the same calibration, targets, nodes and shock, so the answers differ a little. Each side starts
from a model that has solved nothing. Ours always includes its steady state, and theirs never does.
"""

from contextlib import redirect_stdout

import numpy as np
from sequence_jacobian.examples import hank, two_asset

import bewley
from benchmarks.timing import RACE, race, seconds, solve_seconds, table
from bewley.example_specs import load_example

DATES, REVERSION, CUT = 300, -np.log(0.61), -0.0025
NO_ERRORS = {"solver": {"estimate_error": False}}


def written_out(spec: dict) -> dict:
    """A `huggett` or `aiyagari` spec as an `economy`."""
    own = {
        name: spec[name] for name in ("rho", "utility", "income", "borrowing_limit", "grid") if name in spec
    }
    economy = {"model": "economy", "solver": spec.get("solver", {})}
    if spec["model"] == "huggett":
        agents = {"hh": own | {"model": "household", "r": "r"}}
        return economy | {"agents": agents, "variables": {"r": 0.02}, "equations": {"bonds": "hh.assets = 0"}}
    return economy | {
        "agents": {"hh": own | {"model": "household", "r": "r", "w": "w"}},
        "parameters": spec["firm"] | {"L": float(np.mean(spec["income"]["levels"]))},
        "variables": {"K": 0.4},
        "definitions": {"Y": "tfp*K^alpha*L^(1 - alpha)", "r": "alpha*Y/K - delta", "w": "(1 - alpha)*Y/L"},
        "equations": {"capital": "hh.assets = K"},
    }


def costs():
    firms, bonds = load_example("aiyagari"), load_example("huggett") | {"bond_supply": 0}
    given = {"grid": {"a": {"max": 5, "points": 1000, "power": 2}}}
    for spec, shock, name in ((firms, "firm.tfp", "parameters.tfp"), (bonds, "rho", "agents.hh.rho")):
        for label, changes in (
            ("no grid", {}),
            ("1000 x 2", given),
            ("1000 x 2, no errors", given | NO_ERRORS),
        ):
            times = [solve_seconds(each) for each in (spec | changes, written_out(spec | changes))]
            yield (
                f"{spec['model']} at rest, {label}",
                *(f"{1e3 * t:.1f}" for t in times),
                f"{times[1] / times[0]:.1f}x",
            )
        for label, changes, steps in (
            ("no grid", {}, {}),
            ("1000 x 2 x 400, no errors", given | NO_ERRORS, {"horizon": 200, "steps": 400}),
        ):
            tasks = [
                {
                    "task": {
                        "type": "transition",
                        "shocks": [{"parameter": path, "size": -0.03, "reversion": 0.2}],
                    }
                    | steps
                }
                for path in (shock, name)
            ]
            times = [
                solve_seconds(spec | changes | tasks[0], 3),
                solve_seconds(written_out(spec | changes) | tasks[1], 3),
            ]
            yield (
                f"{spec['model']} path, {label}",
                *(f"{1e3 * t:.0f}" for t in times),
                f"{times[1] / times[0]:.1f}x",
            )


def income_of(steady) -> dict:
    grids = steady.internals["hh"]
    return {"type": "markov", "levels": grids["e_grid"].tolist(), "probabilities": grids["Pi"].tolist()}


def one_asset(steady) -> dict:
    names = ("rstar", "B", "mu", "kappa", "phi", "Z")
    household = {
        "model": "household",
        "rho": 0.014,
        "r": "r",
        "w": "w",
        "utility": {"type": "crra", "gamma": 1 / steady["eis"]},
        "labor": {"frisch": steady["frisch"], "weight": 0.8},
        "income": income_of(steady),
        "transfer": "(dividend - tax)*z",
        "grid": {"a": {"max": 150, "points": 500, "power": 2}},
    }
    return NO_ERRORS | {
        "model": "economy",
        "parameters": {name: float(steady[name]) for name in names},
        "agents": {"hh": household},
        "variables": {"w": 0.8, "Y": 1, "pi": 0},
        "definitions": {
            "L": "Y/Z",
            "dividend": "Y - w*L - mu/(mu - 1)/(2*kappa)*pi^2*Y",
            "r": "rstar + (phi - 1)*pi",
            "tax": "r*B",
            "C": "hh.consumption",
        },
        "equations": {
            "assets": "hh.assets = B",
            "labor": "hh.labor = L",
            "phillips": "(r - d(Y)/Y)*pi = kappa*(w/Z - 1/mu) + d(pi)",
        },
        "calibration": {
            "unknowns": {"agents.hh.rho": [0.006, 0.04], "agents.hh.labor.weight": [0.3, 2]},
            "targets": {"aggregates.Y": 1, "aggregates.pi": 0},
        },
    }


def two_assets(steady) -> dict:
    """Its cost of adjusting has a + chi0 where ours has max(a, chi_floor)."""
    names = "rstar Bg G omega delta epsI alpha Z mup muw kappap kappaw phi vphi pshare".split()  # noqa: SIM905
    household = {
        "model": "two_asset",
        "rho": 0.024,
        "utility": {"type": "crra", "gamma": 1 / steady["eis"]},
        "income": income_of(steady),
        "w": "pay",
        "r_a": "r",
        "r_b": "r - omega",
        "chi0": 0,
        "chi1": 6.5,
        "chi_floor": steady["chi0"],
        "means": {"uce": "z/consumption^2"},
        "revaluation": {"a": "a*(1 + pshare*(p/rest(p) - 1))"},
        "grid": {"b": {"max": 30, "points": 50, "power": 2.5}, "a": {"max": 90, "points": 70, "power": 1.5}},
    }
    return NO_ERRORS | {
        "model": "economy",
        "parameters": {name: float(steady[name]) for name in names},
        "agents": {"hh": household},
        "variables": {"Y": 1, "w": 0.66, "K": 10, "Q": 1, "p": 11.2, "pi": 0, "piw": 0},
        "predetermined": ["K", "w"],
        "definitions": {
            "N": "(Y/Z/K^alpha)^(1/(1 - alpha))",
            "mc": "w*N/(1 - alpha)/Y",
            # Its nominal rate is set a quarter ahead. Without that lag, investment makes the economy indeterminate.
            "r": "rstar + (phi - 1)*pi - d(pi)",
            "pay": "w*N - r*Bg - G",
            "growth": "delta*epsI*(Q - 1)",
            "I": "(delta + growth + growth^2/(2*delta*epsI))*K",
            "dividend": "Y - w*N - I - mup/(mup - 1)/(2*kappap)*pi^2*Y",
        },
        "equations": {
            "capital": "d(K) = growth*K",
            "investment": "r*Q = (alpha*mc*Y - I)/K + growth*Q + d(Q)",
            "equity": "r*p = dividend + d(p)",
            "prices": "(r - d(Y)/Y)*pi = kappap*(mc - 1/mup) + d(pi)",
            "real_wage": "d(w) = (piw - pi)*w",
            "wages": "0.024*piw = kappaw*(vphi*N^2 - pay*hh.uce/muw) + d(piw)",
            "assets": "hh.assets = p + Bg",
        },
        "calibration": {
            "unknowns": {
                "agents.hh.rho": [0.014, 0.04],
                "agents.hh.chi1": [1, 20],
                "parameters.vphi": [0.5, 4],
            },
            "targets": {"aggregates.Y": 1, "aggregates.pi": 0, "agents.hh.aggregates.liquid": steady["Bh"]},
        },
    }


def against(label, example, calibration, unknowns, targets, counterpart):
    """The races for one of the peer's examples, after a cut in the Taylor rule's intercept."""

    def at_rest():
        model_at_rest, _, model, *_ = example.dag()
        return lambda: model.steady_state(
            model_at_rest.solve_steady_state(calibration, unknowns, targets, solver="broyden_custom")
        )

    steady, (_, _, model, moving, markets, _) = at_rest()(), example.dag()
    spec, cut = counterpart(steady), {"rstar": CUT * np.exp(-REVERSION * np.arange(DATES))}
    yield race(f"{label}: steady state", seconds(at_rest(), 1), solve_seconds(spec, 5))

    shock = {"parameter": "parameters.rstar", "reversion": REVERSION}
    linear = spec | {
        "task": {"type": "aggregate_shocks", "form": "level", "volatility": -CUT, "times": list(range(DATES))}
        | shock
    }
    theirs = model.solve_impulse_linear(steady, moving, markets, cut)["Y"]
    ours = -bewley.solve(linear)["responses.Y"]
    assert abs(ours[:20].sum() / theirs[:20].sum() - 1) < 0.6, (ours[:5], theirs[:5])
    yield race(
        f"{label}: Jacobians and linear response",
        seconds(lambda: model.solve_impulse_linear(steady, moving, markets, cut), 2),
        solve_seconds(linear, 3),
    )

    shocks = [shock | {"initial": steady["rstar"] + CUT}]
    path = spec | {"task": {"type": "transition", "horizon": DATES, "steps": DATES, "shocks": shocks}}
    with redirect_stdout(None):  # its inner blocks report whatever they are told
        taken = seconds(lambda: model.solve_impulse_nonlinear(steady, moving, markets, cut, verbose=False), 1)
    yield race(f"{label}: nonlinear path", taken, solve_seconds(path, 2))


def races():
    calibration = dict(hank.dag()[1].toplevel) | {"nS": 7, "nA": 500}
    unknowns, targets = {"beta": 0.986, "vphi": 0.8}, {"asset_mkt": 0.0, "NE": 1.0}
    yield from against("one asset, 7 x 500", hank, calibration, unknowns, targets, one_asset)
    small = two_asset.dag()[1].toplevel
    calibration = dict(small) | {"nB": 50, "nA": 70, "nK": 50}
    unknowns, targets = {"beta": 0.976, "chi1": 6.5}, {"asset_mkt": 0.0, "B": "Bh"}
    yield from against("two assets, 3 x 50 x 70", two_asset, calibration, unknowns, targets, two_assets)


def main() -> None:
    table(
        "A built-in model written as an economy", ("problem", "built in, ms", "economy, ms", "cost"), costs()
    )
    table("HANK, against sequence-jacobian", RACE, races())


if __name__ == "__main__":
    main()
