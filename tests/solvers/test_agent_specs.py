"""The fields that make `control` any agent: what they mean before a solve, and what is refused."""

import jsonschema
import numpy as np
import pytest

from bewley.blocks.agent import start_of
from bewley.blocks.block import mesh_of
from bewley.blocks.landing import Landing
from bewley.errors import SolveError
from bewley.example_specs import load_example
from bewley.models.economy.system import system_of
from bewley.models.validation import parse_spec
from bewley.numerics.grids.mesh import node_velocities
from bewley.specs import ControlSpec
from bewley.specs.checks import varied
from bewley.specs.paths import replaced

TENURE = {
    "model": "control",
    "rho": 0.05,
    "regimes": ["renter", "owner"],
    "parameters": {"price": 4, "ltv": 0.8},
    "exogenous": {"type": "poisson", "levels": [0.6, 1.4], "rates": [[0, 0.15], [0.1, 0]]},
    "definitions": {"limit": "-loan*owner", "loan": "ltv*price", "cost": "0.22*renter + 0.15*owner"},
    "states": {"a": {"min": "limit", "max": 16, "drift": "z + 0.03*a - cost - c"}},
    "controls": {"c": {"min": 0, "max": 30}},
    "reward": "-1/c + 0.1*owner",
    "options": {
        "buy": {"when": "renter", "to": {"regime": "owner", "a": "a - price"}, "totals": {"fees": 0.1}},
        "sell": {"when": "owner", "to": {"regime": "renter", "a": "a + price"}, "totals": {"fees": 0.1}},
    },
    "means": {"debt": "-min(a, 0)*owner", "costs": "cost", "welfare": "v"},
}
FIRM = {
    "model": "control",
    "rho": 0.05,
    "parameters": {"fee": 0.02},
    "states": {"x": {"min": 0, "max": 4, "drift": 0.1, "volatility": 0.3}},
    "reward": "0.01*q",
    "jumps": [{"name": "ruin", "when": "x <= 0", "exit": True}, {"rate": 0.1, "to": {"x": "x/2"}}],
    "options": {
        "pay": {
            "choose": {"amount": {"min": 0, "max": "x"}},
            "to": {"x": "x - amount"},
            "payoff": "amount - fee",
            "totals": {"paid": "x - after( x )"},
        }
    },
    "claims": {"q": {"flow": 1, "on": {"ruin": 0.3, "pay": "after(q) - 0.01*amount"}}},
    "entry": {"at": {"x": 0.4}},
}
STILL = {"min": 0, "max": 1, "drift": 0}
THREE = {
    "model": "control",
    "rho": 0.1,
    "states": dict.fromkeys("xys", STILL),
    "controls": {"u": {"min": 0, "max": 1}},
    "reward": "-u^2",
}


def changed(spec, changes):
    for path, value in changes.items():
        spec = replaced(spec, path, value)
    return spec


def on_grid(spec, **axis):
    return parse_spec(spec | {"grid": {"a": axis}})


def many(prefix, count, value):
    return {f"{prefix}{k}": value for k in range(count)}


# fmt: off
REFUSED = [
    (FIRM, {"options.pay.taste": 0.1}, "options.pay.taste", "needs a 'rate'"),
    (FIRM, {"options.pay.taste": 0, "options.pay.rate": 1}, "options.pay.taste", "above 0"),
    (FIRM, {"jumps.0.when": None}, "jumps.0.rate", "or else 'when'"),
    (FIRM, {"jumps.1.rate": -1}, "jumps.1.rate", "negative"),
    (FIRM, {"jumps.1.exit": True}, "jumps.1.exit", "not both"),
    (FIRM, {"jumps.0.exit": False}, "jumps.0.to", "required"),
    (FIRM, {"jumps.1.taste": 1}, "jumps.1.taste", "among the 'options'"),
    (FIRM, {"entry": None}, "entry", "exit by 'ruin'"),
    (FIRM, {"entry": {"rate": 1}}, "entry.at.x", "'density'"),
    (FIRM, {"entry.at.x": 5}, "entry.at.x", "from 0 to 4"),
    (FIRM, {"entry.at.z": 1}, "entry.at.z", "no 'exogenous'"),
    (FIRM, {"entry.rate": "x"}, "entry.rate", "only parameters"),
    (FIRM, {"entry.rate": "-fee"}, "entry.rate", "at least 0"),
    (FIRM, {"options.pay.to.x": "after(x)"}, "options.pay.to.x", "read the landing"),
    (FIRM, {"options.pay.payoff": "after(fee)"}, "options.pay.payoff", "a state, a regime or a claim"),
    (FIRM, {"options.pay.payoff": "after(x + 1)"}, "options.pay.payoff", "takes one name"),
    (FIRM, {"options.pay.when": "amount > 1"}, "options.pay.when", "its own 'min' and 'max'"),
    (FIRM, {"options.pay.payoff": "amont"}, "options.pay.payoff", "Did you mean 'amount'?"),
    (FIRM, {"options.pay.choose.amount.max": -1}, "options.pay.choose.amount.max", "at least min"),
    (FIRM, {"claims.q.on.ruin": "after(x)"}, "claims.q.on.ruin", "lands nowhere"),
    (FIRM, {"claims.q.on.ruin": "amount"}, "claims.q.on.ruin", "picked as 'pay'"),
    (FIRM, {"claims.q.on.ruins": 0}, "claims.q.on.ruins", "Did you mean 'ruin'?"),
    (FIRM, {"claims.q.flow": "v"}, "claims.q.flow", "Only 'reward' and 'means'"),
    (FIRM, {"reward": "paid"}, "reward", "an aggregate"),
    (FIRM, {"states.x.max": "4 + q"}, "states.x.max", "only parameters and regimes"),
    (FIRM, {"jumps.1.to": {"regime": "out"}}, "jumps.1.to.regime", "no 'regimes'"),
    (FIRM, {"jumps.0.name": "pay"}, "options.pay", "for a move"),
    (FIRM, {"jumps.0.name": "mass"}, "jumps.0.name", "with 'entry'"),
    (FIRM, {"jumps.0.totals": {"x": 1}}, "jumps.0.totals.x", "for a state"),
    (FIRM, {"means": {"entry_q": 1}}, "means.entry_q", "with 'entry'"),
    (FIRM, {"means": {"paid": 1}}, "means.paid", "for a total"),
    (FIRM, {"parameters.amount": 1}, "options.pay.choose.amount", "for a parameter"),
    (FIRM, {"horizon": 5}, "entry", "'horizon'"),
    (TENURE, {"options.buy.to.regime": "ownr"}, "options.buy.to.regime", "Did you mean 'owner'?"),
    (TENURE, {"options.buy.to": {"owner": 1}}, "options.buy.to.owner", '"regime": "owner"'),
    (TENURE, {"options.buy.to.z": 1}, "options.buy.to.z", "no move changes z"),
    (TENURE, {"options.buy.payoff": "c"}, "options.buy.payoff", "only a jump with a 'rate'"),
    (TENURE, {"regimes": ["renter", "owner", "renter"]}, "regimes.2", "for a regime"),
    (TENURE, {"regimes": ["renter", "owner", "c"]}, "regimes.2", "for a control"),
    (TENURE, {"definitions.loan": "limit"}, "definitions.limit", "cycle: limit needs loan needs limit"),
    (TENURE, {"definitions.loan": "ltv*z"}, "states.a.min", "as the definition 'loan' does"),
    (TENURE, {"definitions.unused": "prize"}, "definitions.unused", "Did you mean 'price'?"),
    (TENURE, {"states.a.max": "16 - 20*owner"}, "states.a.max", "-3.2 in the regime 'owner'"),
    (TENURE, {"states.a.max": "16/owner"}, "states.a.max", "inf in the regime 'renter'"),
    (TENURE, {"grid": {"a": {"nodes": [-3.2, 1, 16]}}}, "grid.a.nodes", "must include 0"),
    (TENURE, {"grid": {"a": {"min": 0}}}, "grid.a", "-3.2 and 16"),
    (TENURE, {"entry": {"at": {"a": -1}}}, "entry.at.a", "from 0 to 16"),
    (TENURE, {"entry": {"at": {"a": 1, "z": 1}}}, "entry.at.z", "a level of the process"),
    (TENURE, {"initial_distribution": {"type": "point", "at": {"a": 1}, "regime": "ownr"}},
     "initial_distribution.regime", "'owner'"),
    (THREE, {"correlation": 0.5}, "correlation", "three states"),
]
TOO_LARGE = [
    (THREE, {"states.w": STILL}, "states", "limit is 3"),
    (THREE, {"grid": {key: {"points": 59} for key in "xys"}}, "grid.x", "200,000"),
    (TENURE, {"grid": {"a": {"points": 50_001}}}, "grid.a", "200,004 nodes"),
    (THREE, {"regimes": list(many("r", 33, 0))}, "regimes", "limit is 32"),
    (FIRM, {"options": many("o", 51, {"exit": True})}, "options", "limit is 50"),
    (FIRM, {"jumps": [FIRM["jumps"][1]] * 51}, "jumps", "limit is 50"),
    (FIRM, {"claims": many("q", 17, {"flow": 1})}, "claims", "limit is 16"),
    (FIRM, {"definitions": many("d", 201, 1)}, "definitions", "limit is 200"),
    (FIRM, {"jumps.0.totals": many("a", 50, 1)}, "options.pay.totals.paid", "50 different totals"),
    (FIRM, {"options.pay.choose": many("k", 3, {"min": 0, "max": 1})}, "options.pay.choose", "limit is 2"),
    (FIRM, {"definitions": {"long": "+".join("x" * 400)}, "means": many("m", 50, "long")}, "definitions", "20,000"),
]
NO_SOLUTION = [(TENURE, {"entry": {"at": {"a": 1}, "rate": 1}}, "entry.rate", "never leave")]
# fmt: on


@pytest.mark.parametrize(
    ("code", "spec", "changes", "field", "cause"),
    [
        *(("invalid_spec", *row) for row in REFUSED),
        *(("too_large", *row) for row in TOO_LARGE),
        *(("no_solution", *row) for row in NO_SOLUTION),
    ],
)
def test_a_refusal_names_the_field_and_the_cause(code, spec, changes, field, cause):
    with pytest.raises(SolveError) as caught:
        parse_spec(changed(spec, changes))
    error = caught.value
    assert (error.code, error.errors[0]["pointer"]) == (code, "/" + field.replace(".", "/"))
    assert cause in error.detail


def test_outputs_part_stocks_from_flows():
    tenure, firm = parse_spec(TENURE), parse_spec(FIRM)
    stocks = [[name for name, is_stock in spec.outputs.items() if is_stock] for spec in (tenure, firm)]
    assert stocks == [["a", "z", "renter", "owner", "debt", "costs"], ["x", "mass"]]
    assert tenure.rates == ["buy", "sell", "fees"]
    assert firm.rates == ["ruin", "pay", "paid", "entry"]
    assert firm.outputs.keys() == {"x", "mass", "q", "entry_value", "entry_q", *firm.rates}
    assert [each.label for each in firm.moves] == ["ruin", "jumps.1", "pay"]
    assert firm.formula(firm.options["pay"].totals["paid"]).names == {"x", "after(x)"}


def test_a_move_may_be_called_like_the_parameter_that_sets_its_rate():
    spec = parse_spec(changed(FIRM, {"jumps.1.name": "fee", "jumps.1.rate": "fee"}))
    assert "fee" in spec.rates


@pytest.mark.parametrize("spec", [TENURE, FIRM, THREE, load_example("job_search")])
def test_a_spec_is_dumped_without_the_fields_that_it_does_not_use(spec):
    dumped = parse_spec(spec).to_dict()
    assert dumped.keys() - spec.keys() <= {"task", "solver", "grid", "means", "parameters"}
    assert [each.keys() for each in dumped.get("jumps", ())] == [
        each.keys() for each in spec.get("jumps", ())
    ]
    assert parse_spec(dumped) == parse_spec(spec)
    jsonschema.validate(spec, ControlSpec.model_json_schema())


def test_specs_as_other_tools_write_them_mean_the_same():
    plain = changed(FIRM, {"regimes": ["Open"], "entry.at.regime": "Open", "jumps.0.totals": {"Lost": 1}})
    written = {
        "regimes": "Open",
        "entry": {"At": {"x": [0.4], "Regime": ["Open"]}},
        "jumps.0": {"Name": ["ruin"], "when": "x <= 0", "Exit": "TRUE", "to": [], "totals": {"Lost": "1"}},
        "definitions": [],
    }
    task = {
        "task": {
            "type": "jacobians",
            "inputs": ["jumps.0.totals.Lost"],
            "outputs": ["Lost"],
            "step": 1,
            "steps": 4,
        }
    }
    assert parse_spec(changed(plain, written) | task) == parse_spec(plain | task)


@pytest.mark.parametrize(
    "axis", [{"points": 201}, {"points": 38, "power": 2}, {"points": 3}, {"nodes": [-3.2, -1, 0, 5, 16]}]
)
def test_every_mesh_has_the_bounds_of_each_regime_among_its_nodes(axis):
    spec = on_grid(TENURE, **axis)
    mesh = mesh_of(spec)
    others = [mesh_of(spec, factor, like=mesh) for factor in (0.25, 0.77, 2)]
    for each in filter(None, [mesh, *others, mesh.coarsened()]):
        nodes = each.first_axis
        assert (np.diff(nodes) > 0).all()
        assert nodes[each.ends[0]].tolist() == [[0, -3.2, 0, -3.2], [16] * 4]
    assert "nodes" not in axis or mesh.first_axis.tolist() == axis["nodes"]


def test_coarser_meshes_are_nested_so_that_errors_fall_smoothly():
    spec = on_grid(TENURE, points=201)
    mesh = mesh_of(spec)
    assert np.allclose(mesh_of(spec, 0.25, like=mesh).first_axis, mesh.first_axis[::4], rtol=0, atol=1e-12)


def test_a_mesh_knows_its_regimes():
    spec = on_grid(TENURE, points=25)
    mesh = mesh_of(spec)
    known = mesh.variables()
    assert known["z"].ravel().tolist() == [0.6, 0.6, 1.4, 1.4]
    assert known["owner"].ravel().tolist() == [0, 1, 0, 1]
    assert known["a"][0].tolist() == [0, -3.2, 0, -3.2]
    assert mesh.place(3) == "a = -3.2, z = 1.4, regime = owner"
    assert mesh.chain.rates[0].tolist() == [0, 0, 0.15, 0]
    starts = [None, {"type": "uniform"}, {"type": "point", "at": {"a": -1, "z": 1.4}, "regime": "owner"}]
    first, even, point = (
        start_of(parse_spec(spec.to_dict() | {"initial_distribution": each}).start, spec, mesh)
        for each in starts
    )
    assert first[4] == pytest.approx([0.4, 0, 0.6, 0])
    assert even[:4, ::2].sum() == 0 and even.sum() == pytest.approx(1)
    assert point.T @ mesh.first_axis == pytest.approx([0, 0, 0, -1])


def test_nodes_keep_their_indices_as_bounds_move():
    spec = on_grid(TENURE, points=25)
    mesh, tighter = mesh_of(spec), varied(spec, {"parameters.ltv": 0.4})
    assert spec.moves_bounds(["parameters.ltv"]) and not spec.moves_bounds(["rho"])
    moved = mesh.following(tighter.moving_bounds(), tighter.chain())
    assert np.array_equal(moved.ends, mesh.ends)
    (velocity,) = node_velocities(mesh, moved, 0.5)
    assert velocity[:, 0] == pytest.approx(np.maximum(-mesh.first_axis, 0))
    given = varied(on_grid(TENURE, nodes=[-3.2, -1, 0, 16]), {"parameters.price": 2})
    assert given.grid["a"].nodes == pytest.approx([-1.6, -0.5, 0, 16])


def test_at_rest_bounds_may_part():
    spec = on_grid(changed(TENURE, {"parameters.ltv": 0}), points=25)
    looser = varied(spec, {"parameters.ltv": 0.5})
    mesh = mesh_of(spec).following(looser.moving_bounds(), looser.chain())
    assert mesh.first_axis[mesh.ends[0, 0]].tolist() == [0, -2, 0, -2]


def test_nobody_lands_beyond_the_bounds_of_its_regime():
    spec = on_grid(TENURE, points=25)
    mesh, mass = mesh_of(spec), np.zeros((25, 4))
    mass[4] = 0.25
    landing = Landing(mesh, mesh, {"a": mesh.variables()["a"] - 1})
    assert landing.moved(mass).T @ mesh.first_axis == pytest.approx([0, -0.25, 0, -0.25])
    assert landing.below(mass) == 0.5


def market():
    agent = changed(
        TENURE,
        {
            "rho": "r",
            "parameters": {"ltv": 0.8},
            "jumps": [{"name": "death", "when": "p > 0", "rate": "r/2", "exit": True}],
            "options.buy.rate": "rest(p)",
            "options.buy.taste": "0.01*price",
            "options.buy.payoff": "after(q) - d(p)",
            "entry": {"at": {"a": "p/4", "regime": "owner"}, "rate": "births"},
            "claims": {"q": {"flow": "r*owner", "discount": "r + 0.1", "on": {"sell": "p"}}},
            "definitions.type": "2*p",
            "revaluation": {"a": "a - limit*(1 - rest(p)/p)"},
        },
    )
    return {
        "model": "economy",
        "parameters": {"r": 0.04, "births": 0.02},
        "agents": {"hh": agent},
        "variables": {"p": 2},
        "definitions": {"price": "2*p", "owner": "hh.owner", "cost": "hh.fees"},
        "equations": {"houses": "owner = 0.5*hh.mass"},
    }


def test_an_agent_reads_the_names_of_its_economy_unless_they_are_its_own():
    system = system_of(parse_spec(market()))
    agent, member = system.agents["hh"], system.members["hh"]
    assert agent.bounds("a").tolist() == [[0, -3.2], [16, 16]]
    assert (agent.jumps[0].rate, agent.options["buy"].rate, agent.options["buy"].taste) == (0.02, 2, 0.04)
    assert agent.entry.model_dump() == {"at": {"a": 0.5, "regime": "owner"}, "density": None, "rate": 0.02}
    assert (agent.claims["q"].on, agent.definitions["type"]) == ({"sell": 2}, 4)
    assert member.reads == ["births", "d(p)", "p", "price", "r", "rest(p)"]
    known = {"a": 1.0, "owner": 1.0, "p": 4.0, "price": 8.0, "rest(p)": 2.0}
    assert member.revaluation["a"].fold(known) == pytest.approx(1 + 0.8 * 8 / 2)
    filled = system.filled(system.agents, {})
    assert system_of(parse_spec(filled)).agents["hh"].to_dict() == agent.to_dict()


@pytest.mark.parametrize("path", ["options.sell.totals.fees", "parameters.ltv", "states.a.max"])
def test_tasks_reach_the_numbers_of_an_agent(path):
    system = system_of(
        parse_spec(market() | {"task": {"type": "transition", "changes": {f"agents.hh.{path}": 0.5}}})
    )
    assert system.members["hh"].moved_by([f"agents.hh.{path}"])


@pytest.mark.parametrize(
    ("changes", "field", "cause"),
    [
        ({"definitions.price": "after(p)"}, "definitions.price", "read a landing"),
        ({"agents.hh.options.buy.payoff": "after(p)"}, "agents.hh.options.buy.payoff", "a state, a regime"),
        (
            {"agents.hh.options.buy.to.regime": "price"},
            "agents.hh.options.buy.to.regime",
            "no regime 'price'",
        ),
        ({"agents.hh.definitions.loan": "ltv*prize"}, "agents.hh.definitions.loan", "Did you mean 'price'?"),
        ({"agents.hh.definitions.loan": "limit"}, "agents.hh.definitions.limit", "cycle"),
        ({"agents.hh.definitions.loan": "c"}, "agents.hh.revaluation.a", "cannot read 'c'"),
        ({"equations.houses": "hh.bought = 1"}, "equations.houses", "no aggregate 'bought'"),
    ],
)
def test_a_refusal_in_an_economy_names_the_field_and_the_cause(changes, field, cause):
    with pytest.raises(SolveError) as caught:
        parse_spec(changed(market(), changes))
    assert caught.value.errors[0]["pointer"] == "/" + field.replace(".", "/")
    assert cause in caught.value.detail
