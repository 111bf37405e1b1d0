import numpy as np
import pytest

from benchmarks.economies import random_two_asset
from bewley import solve
from bewley.engine.refinement.choice import RICHARDSON_POINTS, Choice
from bewley.models.validation import parse_spec
from bewley.numerics.markov.chains import Chain
from bewley.numerics.markov.generators import SparseFactors
from bewley.numerics.markov.kolmogorov_forward import advance
from bewley.numerics.markov.many_axes import ManyAxesGenerator
from tests.solvers.economies import HOUSEHOLD, NO_ERRORS, TWO_ASSET, codes, crra, poisson, refusal


def sized(liquid, illiquid, scheme="nested", top=80):
    axes = {"b": {"max": 19, "points": liquid}, "a": {"max": top, "points": illiquid}}
    return TWO_ASSET | {"grid": axes, "solver": {"scheme": scheme, "estimate_error": False}}


@pytest.mark.parametrize("states", [1, 2, 5])
@pytest.mark.parametrize("has_noise", [(False, False), (False, True)])
def test_iterative_solves_agree_with_sparse_lu_along_either_axis(states, has_noise):
    rng = np.random.default_rng(states)
    rates = rng.exponential(size=(4, 9, 7, states))
    rates[0, 0] = rates[1, -1] = rates[2, :, 0] = rates[3, :, -1] = 0
    generator = ManyAxesGenerator(
        rates,
        Chain(np.arange(float(states)), rng.uniform(size=(states, states)) * (1 - np.eye(states))),
        has_noise,
    )
    right, matrix = rng.uniform(size=(9, 7, states)), generator.to_sparse()
    ours, theirs = generator.factorise(0.05), SparseFactors(matrix, 0.05)
    np.testing.assert_allclose(ours.solve(right), theirs.solve(right), rtol=1e-3)
    np.testing.assert_allclose(ours.solve_transposed(right), theirs.solve_transposed(right), rtol=1e-9)
    np.testing.assert_allclose(generator.inflow(right).ravel(), matrix.T @ right.ravel(), atol=1e-12)
    assert np.abs(generator.inflow(generator.long_run(right, 0.05))).max() < 1e-12
    assert advance(generator, right, 2.0, slack=1e-3).sum() == pytest.approx(right.sum(), rel=1e-13)


def test_refining_one_axis_leaves_the_other_enough_points_for_coarser_grids():
    spec = parse_spec(TWO_ASSET)
    better = Choice.first(spec, {"a": 50.0, "b": 10.0}, 65).with_cells(spec, {"a": 8.0, "b": 0.2})
    assert better.points == {"a": 513, "b": RICHARDSON_POINTS + 1}


def test_mass_is_shared_between_closed_lines_by_where_it_starts():
    rates = np.zeros((4, 2, 3, 1))
    rates[0, 1], rates[2, :, 1], rates[3, :, 1] = 1, 1, 3
    start = np.zeros((2, 3, 1))
    start[1, 1] = 1
    mass = ManyAxesGenerator(rates, Chain(np.ones(1), np.zeros((1, 1)))).long_run(start, 0.05)
    np.testing.assert_allclose(mass[..., 0], [[0.25, 0, 0.75], [0, 0, 0]], atol=1e-12)


def test_the_nested_policy_is_the_maximum_of_the_upwind_hamiltonian():
    risky = {
        "income": poisson([0.4, 2], [[0, 0.1], [0.1, 0]]),
        "xi": 0.02,
        "r_a": 0.04,
        "r_b": 0.01,
        "chi0": 0.1,
    }
    result = solve(sized(22, 16, top=150) | risky)
    b, a, v, mass = result["grids.b"], result["grids.a"], result["value"], result["distribution.mass"]
    c, d = result["policies.consumption"], result["policies.deposit"]
    assert min(mass[d > 0].sum(), mass[d == 0].sum(), mass[d < 0].sum()) > 0.02

    def hamiltonian(i, j, z, c, d):
        earnings = 4 * (0.4, 2)[z]
        cost = 0.1 * np.abs(d) + d * d / a[j]
        drifts = (
            0.98 * earnings + (0.12 if b[i] < 0 else 0.01) * b[i] - d - cost - c,
            0.02 * earnings + 0.04 * a[j] + d,
        )
        total = np.where(c > 0, -1 / c, -np.inf)
        for drift, line, nodes, k in zip(drifts, (v[:, j, z], v[i, :, z]), (b, a), (i, j), strict=True):
            below, above = np.r_[1e9, np.diff(line) / np.diff(nodes), -1e9][k : k + 2]
            total = total + np.where(np.abs(drift) < 1e-12, 0, drift * np.where(drift > 0, above, below))
        return total, drifts[0]

    for i, j, z in np.ndindex(22, 15, 2):
        node = (i, j + 1, z)
        deposits = np.r_[np.linspace(-0.6, 0.3, 600) * a[j + 1], 0, -0.08 * (0.4, 2)[z] - 0.04 * a[j + 1]][
            :, None
        ]
        all_spent = hamiltonian(*node, np.ones(1), deposits)[1] + 1
        tried = np.hstack([np.geomspace(0.5, 25, 300) + 0 * deposits, all_spent])
        best, ours = hamiltonian(*node, tried, deposits)[0].max(), hamiltonian(*node, c[node], d[node])[0]
        assert best - 1e-12 <= ours <= best + 2e-3 / c[node]


def test_the_gap_between_the_schemes_shrinks_with_the_grid():
    gaps = []
    for cells in (21, 42, 84, 168):
        nested, split = (
            solve(sized(cells + 1, cells + 1, scheme))["aggregates"] for scheme in ("nested", "split")
        )
        gaps.append([abs(nested[name] - split[name]) for name in ("liquid", "illiquid")])
    assert (np.diff(gaps[1:], axis=0) < 0).all() and (np.array(gaps[-1]) < 0.5 * np.array(gaps[0])).all()


@pytest.mark.parametrize("scheme", ["nested", "split"])
def test_aggregate_budgets_hold_and_nothing_drifts_off_the_grid(scheme):
    result = solve(sized(43, 30, scheme))
    mass, totals, policies, b, a = (
        result[name] for name in ("distribution.mass", "aggregates", "policies", "grids.b", "grids.a")
    )
    d = policies["deposit"][:, 1:]
    cost = (mass[:, 1:] * (0.03 * np.abs(d) + d * d / a[1:, None])).sum()
    interest = result["distribution.marginals.b"] @ (np.where(b < 0, 0.12, 0.03) * b)
    assert totals["deposit"] == pytest.approx(-0.42 - 0.05 * totals["illiquid"], rel=1e-8)
    assert totals["consumption"] + cost == pytest.approx(4.2 + interest + 0.05 * totals["illiquid"], rel=1e-8)
    assert totals["adjustment_cost"] == pytest.approx(cost, rel=1e-7)
    assert policies["drift_b"][0].min() >= 0 >= policies["drift_b"][-1].max()
    assert policies["drift_a"][:, 0].min() >= 0 >= policies["drift_a"][:, -1].max()
    assert mass.min() >= 0 and policies["inaction"][:, 0].all()


@pytest.mark.parametrize(
    "change",
    [
        *({"chi1": x} for x in (1.5, 1, 0.5, 0.05)),
        {"r_a": 0.056},
        {"xi": 0},
        crra(1),
        {"utility": {"type": "cara", "theta": 0.5}},
    ],
)
def test_the_default_converges_where_the_published_split_program_fails(change):
    result = solve(sized(100, 50) | change)
    assert result["diagnostics.residuals.hjb"] < 1e-10 and result["diagnostics.residuals.forward"] < 1e-10
    assert result["distribution.mass"].min() >= 0


def test_without_automatic_deposits_the_trap_at_zero_is_a_one_asset_economy():
    result = solve(
        sized(60, 10)
        | {"xi": 0, "r_borrow": 0.03, "initial_distribution": {"type": "point", "at": {"b": 0, "a": 0}}}
    )
    alone = {
        "rho": 0.06,
        "w": 4,
        "income": TWO_ASSET["income"],
        "borrowing_limit": -2,
        "grid": {"a": {"max": 19, "points": 60}},
    }
    np.testing.assert_allclose(
        result["distribution.mass"][:, 0], solve(HOUSEHOLD | alone)["distribution.mass"], atol=1e-9
    )
    assert "absorbing_state" in codes(result) and result["statistics.wealthy_hand_to_mouth_share"] == 0


@pytest.mark.parametrize("seed", range(8))
def test_random_calibrations_solve_without_a_grid(seed):
    result = solve(random_two_asset(seed) | {"solver": {"accuracy": 1e-3}})
    assert result["distribution.mass"].min() >= 0 and result["diagnostics.residuals.forward"] < 1e-10
    assert "upper_bound_binds" not in codes(result)


def test_an_automatic_grid_has_a_node_at_the_wedge_and_honest_errors():
    result = solve(TWO_ASSET | {"solver": {"accuracy": 3e-4}})
    assert 0 in result["grids.b"] and result["statistics.wealthy_hand_to_mouth_share"] > 0.1
    tops = {name: {"max": result[f"grids.{name}"][-1], "points": 260, "power": 2} for name in "ba"}
    fine = solve(TWO_ASSET | {"grid": tops})
    for path in ("aggregates.liquid", "aggregates.illiquid", "statistics.wealth_gini", "statistics.mpc"):
        assert abs(result[path] - fine[f"extrapolated.{path}"]) < 2 * result[f"grid_error.{path}"]
    assert result["statistics.mpc"] > result["statistics.mpc_illiquid"] > 0


def test_wealth_at_a_given_ceiling_is_warned_of():
    assert any("Raise grid.a.max" in note["message"] for note in solve(sized(30, 20, top=20))["warnings"])


@pytest.mark.parametrize(
    ("change", "pointer", "numbers"),
    [
        ({"chi0": 1}, "/chi0", "chi0 = 1"),
        ({"chi1": 20}, "/r_a", "0.0485"),
        ({"r_a": 0.08}, "/r_a", "grows for ever"),
        ({"chi1": 7}, "/r_a", "0.0641"),
        ({"r_a": "0.05 + 0.02*a/(a + 100)"}, "/r_a", "grows for ever"),
        ({"borrowing_limit": -30}, "/borrowing_limit", "-24"),
        ({"r_b": 0.06}, "/r_b", "rho = 0.06"),
        ({"task": {"type": "transition", "redistribution": 0.1}}, "/task/redistribution", "one asset"),
    ],
)
def test_refusals_give_the_condition_and_its_numbers(change, pointer, numbers):
    error = refusal(TWO_ASSET | change)
    assert error.errors[0]["pointer"] == pointer and numbers in error.detail


def test_a_path_of_prices_moves_wealth_as_the_budget_says():
    shock = {"parameter": "w", "initial": 3.6, "reversion": 0.5}
    task = {"type": "transition", "horizon": 150, "steps": 75, "shocks": [shock], "snapshots": [0, 2]}
    result = solve(sized(22, 20) | {"task": task})
    drift, mass = result["snapshots.policies.drift_a"][0], result["snapshots.distribution.mass"][1]
    assert np.diff(result["paths.illiquid"])[0] == pytest.approx(2 * (drift * mass).sum(), rel=1e-7)
    assert (
        result["paths.consumption"][0] < result["before.aggregates.consumption"]
        and result["welfare.mean_gain"] < 0
    )


def test_sweeps_and_calibration_work_on_two_assets():
    swept = solve(sized(22, 20) | {"task": {"type": "sweep", "parameter": "r_a", "values": [0.03, 0.045]}})
    target = {"aggregates.illiquid": swept["sweep.aggregates.illiquid"][1]}
    task = {"type": "calibrate", "unknowns": {"r_a": [0.02, 0.055]}, "targets": target}
    assert solve(sized(22, 20) | NO_ERRORS | {"task": task})["calibrated.r_a"] == pytest.approx(
        0.045, rel=1e-5
    )


def test_refinement_stops_at_the_documented_number_of_nodes():
    spec = parse_spec(TWO_ASSET | {"grid": {}})
    points = Choice.first(spec, {"b": 9, "a": 90}, 65).with_cells(spec, {"b": 100, "a": 400}).points
    assert (
        2 * points["b"] * points["a"] == pytest.approx(160_000, rel=0.04) and points["a"] > 3.8 * points["b"]
    )
