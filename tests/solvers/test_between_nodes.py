"""Thresholds, landings and choices that fall between nodes."""

import numpy as np
import pytest

import bewley
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.formulas.split_cells import cell_average, cell_averages
from bewley.numerics.grids.cells import share_above
from bewley.numerics.grids.landings import landings


def whole(*shape):
    return np.array([[[0] * shape[-1], [size - 1] * shape[-1]] for size in shape[:-1]])


def test_shares_of_cells_add_up_to_the_region_above_a_threshold():
    x = np.arange(12.0)
    for threshold in (2.0, 4.3, 7.5, 8.9):
        assert share_above((threshold - x)[:, None], whole(12, 1))[1:].sum() == pytest.approx(threshold - 0.5)
    disc = 4.2**2 - (x[:, None, None] - 5.3) ** 2 - (x[:, None] - 5.6) ** 2
    # The interpolant of a square is on average 1/6 too high.
    assert share_above(disc, whole(12, 12, 1)).sum() == pytest.approx(np.pi * (4.2**2 - 2 / 6), rel=0.005)


def test_a_cell_has_no_extent_at_an_end_or_towards_what_is_not_finite():
    level = np.array([[0.1, np.nan], [-1, 0.1], [1, -np.inf], [-0.1, 0.1], [9, -5]])
    shares = share_above(level, np.array([[[0, 0], [4, 3]]]))
    assert shares[0].tolist() == [1, 0]
    assert shares[1:, 1].tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize("is_smooth", [(False, False), (True, False), (True, True)])
def test_a_landing_keeps_its_mean_and_stays_within_its_ends(is_smooth):
    random = np.random.default_rng(0)
    axes = [np.cumsum(random.uniform(0.1, 1, size)) for size in (9, 7)]
    ends = np.array([[[0, 2], [8, 6]], [[1, 0], [6, 4]]])
    places, states = random.uniform(-0.5, 6, (2, 500)), random.integers(0, 2, 500)
    found = landings(axes, ends, places, states, is_smooth)
    assert found.weights.min() >= 0
    assert found.weights.sum(1) == pytest.approx(1)
    index = np.unravel_index(found.nodes, (9, 7, 2))
    assert (states == index[2].T).all()
    for axis, by_node in enumerate(np.meshgrid(*axes, [0, 1], indexing="ij")[:2]):
        first, last = ends[axis][:, states]
        assert ((first <= index[axis].T) & (last >= index[axis].T)).all()
        assert found.expected(by_node) == pytest.approx(
            places[axis].clip(axes[axis][first], axes[axis][last])
        )


def test_a_smooth_landing_has_a_continuous_slope_and_one_on_nodes_has_one_corner():
    nodes, x = np.array([0, 1, 1.5, 3, 3.4, 5]), np.linspace(0, 5, 5001)
    read = landings([nodes], whole(6, 1), x[None], np.zeros(5001, int), (True,)).expected(np.sin(nodes))
    assert np.abs(np.diff(read, 2)).max() < 3e-6
    on_nodes = landings([nodes], whole(6, 1), nodes[None], np.zeros(6, int), (False,))
    assert on_nodes.nodes.tolist() == [[k] for k in range(6)]


def averaged(source, has_atoms=True):
    scope = {"a": np.arange(-3.0, 9)[:, None], "z": np.array([[1.0, 2.0]]), "w": 2.2}
    return cell_average(parse_formula(source), scope, whole(12, 2), has_atoms)


@pytest.mark.parametrize(
    ("source", "sums"),
    [
        ("a > w*z", [6.3, 4.1]),
        ("where(a <= w, 0, z)", [6.3, 12.6]),
        ("(a > w)*(w < a)*(a - w > 0)", [6.3, 6.3]),
        ("(a > w)*(a <= w)", [0, 0]),
        ("(a > w) > 0", [6.3, 6.3]),
        ("(a > 1.1)*(a < w) + (a > 3.3) + (a > 4.6) + (a > 5.7) + (a > 6.9)", [14.6, 14.6]),
        ("(a > w) + (a > 2.4)", [12.4, 12.4]),
        ("z > 1.2", [0, 12]),
        ("a <= -3", [1, 1]),
        ("a < 0", [3, 3]),
        ("abs(a) < 1e-6", [1, 1]),
        ("where(a > w, 1 + 0*log(a - w), 0)", [6, 6]),
    ],
)
def test_a_formula_that_jumps_is_averaged_over_each_cell(source, sums):
    assert averaged(source).sum(0) == pytest.approx(sums)


def test_without_atoms_a_threshold_on_a_node_halves_its_cell():
    assert averaged("a < 0", has_atoms=False)[3].tolist() == [0.5, 0.5]


def test_a_market_whose_demand_jumps_at_a_threshold_clears_between_nodes():
    normal = {
        "model": "control",
        "rho": 0.1,
        "states": {"x": {"min": -5, "max": 5, "drift": "-x/2", "volatility": 1}},
        "reward": 0,
        "means": {"buyers": "x > price"},
    }
    spec = {"model": "economy", "agents": {"people": normal}, "variables": {"price": 0.2}}
    result = bewley.solve(spec | {"equations": {"market": "people.buyers = 0.1"}}).to_dict()
    assert result["aggregates"]["price"] == pytest.approx(1.281552, abs=1e-3)


def test_formulas_averaged_together_are_as_they_are_alone():
    sources = ["a > w", "(a > 2.4)*z", "(a > w)*(a > 2.4)*a", "z > w", "a < 2.3"]
    scope = {"a": np.arange(-3.0, 9)[:, None], "z": np.array([[1.0, 2.0]]), "w": 2.2}
    together = cell_averages(list(map(parse_formula, sources)), scope, whole(12, 2), True)
    assert np.array(together) == pytest.approx(np.array([averaged(source) for source in sources]))
