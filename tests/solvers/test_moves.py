"""Agents with moves, against closed forms and against solvers that share nothing with Bewley's."""

import pytest

import bewley
from bewley import SolveError


def diffusing(low, high, drift, sigma, rho, **fields):
    state = {"min": low, "max": high, "drift": drift, "volatility": sigma}
    return {"model": "control", "rho": rho, "states": {"x": state}, **fields}


def two_levels(levels, up, down):
    return {"type": "poisson", "levels": levels, "rates": [[0, up], [down, 0]]}


def quickly(spec):
    return bewley.solve(spec | {"solver": {"estimate_error": False}})


def assert_near(group, **figures):
    """Each figure is given with the share by which it may be off."""
    for name, (true, share) in figures.items():
        assert group[name] == pytest.approx(true, rel=share), name


def on_grid(agent, points):
    return agent | {"grid": {name: {"points": points} for name in agent["states"]}}


def industry(firms, **fields):
    return {"model": "economy", "agents": {"firms": firms}, **fields}


def switch(source, target, **fields):
    return {"when": source, "to": {"regime": target}, **fields}


def reset(name, **fields):
    return {"choose": {name: {"min": -0.3, "max": 0.3}}, "to": {"x": name}, **fields}


PLANT = diffusing(-4, 6, -0.02, 0.2, 0.04, regimes=["idle", "active"], reward="active*(exp(x) - 1)")
SETTER = diffusing(
    -0.4, 0.4, 0, 0.12, 0.04, options={"paid": reset("new", payoff=-0.03), "free": reset("fresh", rate=0.6)}
)
FIRMS = diffusing(
    -2.5, 6, -0.06, 0.2, 0.05, reward="p^2*exp(x)/4 - fixed", options={"quit": {"exit": True}}
) | {
    "jumps": [{"rate": 0.08, "exit": True}],
    "entry": {"rate": "entrants", "density": "exp(-(x/0.35)^2/2)"},
    "means": {"output": "p*exp(x)/2"},
}


def test_dividends_at_a_fixed_cost_are_those_of_jeanblanc_and_shiryaev():
    pay = {"choose": {"sum": {"min": 0, "max": "x"}}, "to": {"x": "x - sum"}, "payoff": "0.9*sum - 0.02"}
    spec = diffusing(0, 4, 0.12, 0.3, 0.08, reward=0, entry={"at": {"x": 0.4}})
    spec["options"] = {"pay": pay | {"totals": {"paid": "sum"}}}
    spec["jumps"] = [{"name": "ruin", "when": "x <= 0", "exit": True, "payoff": 0.2}]
    found = bewley.solve(spec)["aggregates"]
    assert_near(found, entry_value=(0.844004, 2e-3), ruin=(0.0589917, 5e-3), pay=(0.262831, 5e-3))
    assert_near(found, paid=(0.143597, 5e-3), x=(0.653313, 5e-3))


def test_plants_open_and_close_as_in_dixit():
    options = {"open": switch("idle", "active", payoff=-0.8), "close": switch("active", "idle", payoff=-0.2)}
    life = {"jumps": [{"rate": 0.1, "exit": True}], "entry": {"at": {"x": 0}}}
    found = bewley.solve(PLANT | life | {"options": options, "means": {"sales": "active*exp(x)"}})[
        "aggregates"
    ]
    assert_near(found, entry_value=(0.876846, 2e-3), sales=(0.447003, 5e-3), active=(0.251888, 5e-3))
    assert_near(found, open=(0.0360466, 5e-3), close=(0.0108578, 5e-3), entry=(0.1, 1e-9))


def test_free_entry_gives_hopenhayns_price_and_counts_those_who_quit_at_once():
    firms = diffusing(-3, 7, -0.06, 0.2, 0.05, reward="0.4*p*y - 1", options={"quit": {"exit": True}})
    firms |= {"definitions": {"y": "exp(x)*(0.6*p)^1.5"}, "means": {"output": "y"}}
    firms |= {"jumps": [{"rate": 0.06, "exit": True}], "entry": {"rate": "n", "density": "exp(-(x/0.6)^2/2)"}}
    equations = {"entry": "firms.entry_value = 2", "goods": "p*firms.output = 100"}
    result = bewley.solve(industry(firms, variables={"p": 1.5, "n": 3}, equations=equations))
    assert_near(result["aggregates"], p=(1.94247, 2e-3), n=(6.13571, 0.01))
    assert_near(result["agents.firms.aggregates"], mass=(22.6267, 0.01), quit=(4.77811, 0.015))


def test_workers_with_tastes_move_between_three_regimes():
    """The figures are from upwind differences on 1,600 and 3,200 points, extrapolated."""
    chance = {"rate": 1, "taste": 0.1, "payoff": -0.2}
    spec = {
        "model": "control",
        "rho": 0.05,
        "regimes": ["working", "seeking", "out"],
        "exogenous": two_levels([0.6, 1.5], 0.15, 0.15),
        "states": {"a": {"min": 0, "max": 40, "drift": "where(working, z, 0.3) + 0.025*a - c"}},
        "controls": {"c": {"min": 0, "max": 10}},
        "reward": "log(c) - 0.75*working - 0.35*seeking",
        "jumps": [switch("working", "seeking", name="layoff", rate=0.15)],
        "options": {
            "accept": switch("seeking", "working", rate=3),
            "quit": switch("working", "out", **chance),
            "give_up": switch("seeking", "out", **chance),
            "look": switch("out", "seeking", **chance),
        },
    }
    result = quickly(on_grid(spec, 4001))
    found = result["aggregates"]
    assert_near(
        found, a=(2.48992, 0.015), c=(0.914928, 5e-3), working=(0.592429, 0.01), seeking=(0.0521355, 0.02)
    )
    assert_near(found, accept=(0.13918, 0.02), quit=(0.0503153, 0.02), give_up=(0.00719634, 0.02))
    assert_near(result["statistics"], mean_value=(-12.4998, 5e-3))


def test_renters_buy_once_they_have_the_down_payment():
    """The figures are from upwind differences with steps of 0.005 and 0.0025, extrapolated."""
    fees = {"totals": {"fees": 0.16}}
    spec = {
        "model": "control",
        "rho": 0.05,
        "regimes": ["renter", "owner"],
        "exogenous": two_levels([0.6, 1.4], 0.15, 0.1),
        "states": {"a": {"min": "-3.2*owner", "max": 16, "drift": "z + 0.03*a - 0.15 - 0.07*renter - c"}},
        "controls": {"c": {"min": 0, "max": 30}},
        "reward": "0.1*owner - 1/c",
        "options": {
            "buy": {"when": "renter", "to": {"regime": "owner", "a": "a - 4.16"}, **fees},
            "sell": {"when": "owner", "to": {"regime": "renter", "a": "a + 3.84"}, **fees},
        },
    }
    found = quickly(on_grid(spec, 2001))["aggregates"]
    assert_near(found, owner=(0.809972, 0.01), buy=(0.00923277, 0.04), a=(0.855336, 0.04), c=(0.939404, 3e-3))
    assert_near(found, sell=(found["buy"], 1e-9), fees=(0.32 * found["buy"], 1e-9))


def test_an_option_is_taken_just_short_of_a_barrier_between_nodes():
    """A reset beats the fine, but no smooth fit calls for one. So the band runs from barrier to barrier."""
    spec = diffusing(
        -0.4, 0.4, 0, 0.12, 0.04, reward="-x^2", options={"paid": {"to": {"x": 0}, "payoff": -0.03}}
    )
    spec["jumps"] = [{"name": "fine", "when": "abs(x) >= 0.1037", "to": {"x": 0}, "payoff": -0.1}]
    found = quickly(on_grid(spec, 81))["aggregates"]
    assert found["fine"] == 0
    assert found["paid"] == pytest.approx((0.12 / 0.1037) ** 2, rel=3e-3)


def test_money_moves_output_as_in_the_series_of_alvarez_and_lippi():
    firms = SETTER | {"reward": "-15*x^2", "revaluation": {"x": "x - (m - rest(m))"}}
    task = {
        "type": "transition",
        "changes": {"parameters.m": 0.05},
        "times": [0, 0.05, 0.25, 1],
        "averages": [[0, 0.25]],
    }
    economy = {"parameters": {"m": 0}, "variables": {"y": 0}, "equations": {"output": "y = -firms.x"}}
    result = quickly(industry(on_grid(firms, 161), task=task, **economy))
    assert result["paths.y"] == pytest.approx([0.0388378, 0.0262919, 0.00824504, 0.000114633], abs=9.7e-4)
    assert_near(result["agents.firms.aggregates"], paid=(0.93895, 0.015))
    assert_near(result["agents.firms.impact"], paid=(0.082931, 0.08))
    assert_near(result["agents.firms.averages"], paid=([1.54646], 0.03))


def test_prices_respond_through_their_thresholds_alone():
    """Alvarez, Lippi and Souganidis (2023). The figures solve its boundary value problem on 160 cells."""
    task = {"type": "aggregate_shocks", "parameter": "parameters.m", "form": "level", "reversion": 0.5}
    task |= {"volatility": 0.01, "times": [0.05, 0.25, 0.5, 2]}
    economy = {"parameters": {"m": 0}, "variables": {"P": 0}, "equations": {"index": "P = firms.x"}}
    result = quickly(
        industry(on_grid(SETTER | {"reward": "-15*(x - (m + P)/2)^2"}, 201), task=task, **economy)
    )
    assert result["responses.P"] == pytest.approx([0.00232633, 0.00560081, 0.00670587, 0.0037325], abs=2e-4)


def shakeout(task, entry="4*sqrt(entrants)", firms=FIRMS, **equations):
    equations = {"entry": f"firms.entry_value = {entry}", "goods": "firms.output = demand/p^1.5", **equations}
    variables = {"p": 2, "entrants": 0.5} | dict.fromkeys([*equations][2:], 0.3)
    return industry(
        firms, parameters={"fixed": 1, "demand": 20}, variables=variables, equations=equations, task=task
    )


def reform(**changes):
    return {"type": "transition", "changes": {f"parameters.{name}": x for name, x in changes.items()}}


def test_a_higher_fixed_cost_shakes_out_a_lump_of_firms():
    """The figures are from 2,000 implicit steps on a grid of step 0.002."""
    result = quickly(shakeout(reform(fixed=1.4) | {"times": [0, 1, 5], "averages": [[0, 1], [1, 3]]}))
    assert result["paths.p"] == pytest.approx([2.5171, 2.60596, 2.69136], abs=0.0095)
    assert result["agents.firms.paths.mass"] == pytest.approx([3.33961, 2.95241, 2.71676], abs=0.04)
    assert_near(result["agents.firms.impact"], quit=(0.315911, 0.1))
    assert_near(result["agents.firms.averages"], quit=([0.931478, 0.376909], 0.04))


def test_lumpy_investment_follows_productivity_as_in_khan_and_thomas():
    """The figures are from a lattice in log capital, on which wear moves one node a step, extrapolated."""
    invest = {"rate": 2, "taste": "0.0005*w", "choose": {"new": {"min": 0.1, "max": 3}}, "to": {"k": "new"}}
    firms = {
        "model": "control",
        "rho": "r",
        "exogenous": two_levels([0.96, 1.04], 0.3, 0.3),
        "states": {"k": {"min": 0, "max": 3, "drift": "-0.08*k"}},
        "definitions": {"y": "(Z*z*k^0.256*(0.64/w)^0.64)^(1/0.36)"},
        "reward": "0.36*y",
        "options": {"invest": invest | {"payoff": "k - new - 0.002*w", "totals": {"spent": "new - k"}}},
        "means": {"output": "y"},
    }
    shock = {"parameter": "parameters.Z", "size": 0.03, "reversion": 0.3}
    economy = {
        "parameters": {"Z": 1},
        "variables": {"C": 0.42},
        "equations": {"goods": "firms.output = C + firms.spent"},
    }
    economy["definitions"] = {"r": "0.04 + d(C)/C", "w": "2.3*C", "gap": "firms.k/rest(firms.k) - 1"}
    task = {"type": "transition", "shocks": [shock], "times": [1, 4, 8]}
    result = quickly(industry(on_grid(firms, 601), task=task, **economy))
    assert_near(
        result["agents.firms.aggregates"], spent=(0.0869182, 0.01), k=(1.08648, 0.01), invest=(0.38041, 0.03)
    )
    assert result["paths.gap"] == pytest.approx([0.0183415, 0.0305258, 0.0187416], abs=1.2e-3)


def revolving(fee):
    return PLANT | {
        "options": {
            "open": switch("idle", "active", payoff=-0.5),
            "close": switch("active", "idle", payoff=fee),
        }
    }


SMALL = on_grid(FIRMS, 101)
LOSER = on_grid(diffusing(-1, 1, "-x", 0.2, 0.05, reward="x - 5", options={"quit": {"exit": True}}), 41)
STAYER = LOSER | {"reward": "x + 5", "entry": {"at": {"x": 0}, "rate": 1}}
NO_SOLUTION = {
    "a round that pays": (revolving(0.6), ["open and close", "cost", "'rate'", "max()"]),
    "a round that is free": (revolving(0.5), ["open and close", "free"]),
    "some never leave": (STAYER, ["never leave"]),
    "entry below 0 on a path": (shakeout(reform(demand=8), "2.8 + 0.3*entrants", SMALL), ["entry.rate"]),
    "all exit at once": (LOSER | {"entry": {"at": {"x": 0}}}, ["every entrant exits at once"]),
    "a lump of entrants": (shakeout(reform(demand=21), "3", SMALL), ["lump of entrants"]),
    "a lump that an equation cannot take": (
        shakeout(reform(fixed=1.4), firms=SMALL, exits="exits = firms.quit"),
        ["firms.quit", "lump"],
    ),
}


@pytest.mark.parametrize(("spec", "words"), NO_SOLUTION.values(), ids=NO_SOLUTION)
def test_a_model_without_a_solution_is_refused_with_the_cause(spec, words):
    with pytest.raises(SolveError) as caught:
        bewley.solve(spec | {"solver": {"time_limit": 30}})
    assert caught.value.code == "no_solution"
    assert [word for word in words if word not in str(caught.value)] == [], caught.value
