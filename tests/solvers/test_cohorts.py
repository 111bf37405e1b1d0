"""Overlapping cohorts along a path: its dates, its levels and its memory."""

import numpy as np
import pytest

from bewley import solve
from bewley.engine.transition import checkpoints
from bewley.example_specs import load_example
from tests.solvers.economies import NO_ERRORS, codes, refusal, transition

LIVES = load_example("pension_reform")
LIVES |= {"life_cycle": LIVES["life_cycle"] | {"steps": 12, "scheme": "upwind"}}
LIVES |= {"grid": {"a": {"points": 60, "max": 40}}}
RECESSION = {"parameter": "w", "path": [0.8, 1], "times": [10, 25]}


def test_without_news_everyone_stays_at_rest_though_the_natural_limit_moves_with_age():
    result = solve(LIVES | NO_ERRORS | {"borrowing_limit": -3} | transition(horizon=30))
    for name in ("assets", "consumption", "wealth_gini"):
        np.testing.assert_allclose(result[f"deviations.{name}"], 0, atol=1e-12)
    np.testing.assert_allclose(result["welfare.by_cohort.gain"], 0, atol=1e-12)


def test_checkpoints_give_the_path_that_keeps_every_date(monkeypatch):
    spec = LIVES | NO_ERRORS | transition(shocks=[RECESSION], snapshots=[20, 50], redistribution=0.2)
    whole = solve(spec)
    monkeypatch.setattr(checkpoints, "_MOST_HELD", 1)
    stretches = solve(spec)
    for path in ("paths.assets", "paths.income_gini", "welfare.by_cohort.gain", "snapshots.policies.saving"):
        np.testing.assert_array_equal(stretches[path], whole[path])


def test_a_small_response_is_not_lost_in_the_error_of_the_levels():
    """Coarser levels have fewer ages, and so another rest. Only their movements may be compared."""
    small, smaller = (
        solve(LIVES | transition(changes={"w": 1 + size}, times=[0, 20])) for size in (1e-3, 1e-4)
    )
    response = small["deviations.assets"]
    assert response[0] == pytest.approx(0, abs=1e-12)
    assert response[1] == pytest.approx(10 * smaller["deviations.assets"][1], rel=0.02)
    assert small["time_error.assets"][1] < abs(response[1])


def test_a_life_is_a_whole_number_of_steps():
    error = refusal(LIVES | transition(changes={"w": 1.1}, horizon=100, steps=7))
    assert error.errors[0]["pointer"] == "/task/steps" and "4.2" in str(error)


def test_only_a_shock_that_is_cut_off_makes_a_horizon_too_short():
    lasting = {"parameter": "w", "size": 0.1, "reversion": 0.05}
    cut, ended = (solve(LIVES | NO_ERRORS | transition(shocks=[x], horizon=30)) for x in (lasting, RECESSION))
    assert "horizon_too_short" in codes(cut) and "horizon_too_short" not in codes(ended)
