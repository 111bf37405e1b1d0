"""A result's forms, and what it says of itself."""

import io
import json

import numpy as np
import pytest

import bewley
from bewley.example_specs import load_example
from tests.examples import QUICK_EXAMPLES
from tests.solvers.economies import AIYAGARI, HUGGETT


@pytest.mark.parametrize("name", QUICK_EXAMPLES)
def test_examples_solve_survive_npz_and_reproduce_from_their_own_spec(name):
    result = bewley.solve(load_example(name))
    tree = json.loads(result.to_json())
    assert bewley.Result.from_npz(result.to_npz()).to_dict() == tree
    again = bewley.solve(tree["spec"]).to_dict()
    for group in {"prices", "aggregates"} & set(tree):
        assert again[group] == pytest.approx(tree[group], rel=1e-6, abs=1e-8)
    if not tree.get("aggregates"):
        (group,) = {"value", "sweep"} & set(tree)
        first, second = (
            x["value"] if group == "value" else x["sweep"]["aggregates"]["assets"] for x in (tree, again)
        )
        np.testing.assert_allclose(second, first, rtol=1e-6, atol=1e-8, equal_nan=False)


def test_npz_opens_without_pickle_under_dotted_keys():
    result = bewley.solve(HUGGETT)
    stored = np.load(io.BytesIO(result.to_npz()), allow_pickle=False)
    assert stored["format"] == 1
    assert stored["prices.r"] == result["prices.r"]
    assert stored["policies.saving"].shape == (len(stored["grids.a"]), 2)
    assert json.loads(stored["dims"].item()) == ["a", "z"]
    assert json.loads(stored["spec"].item())["bond_supply"] == 0


def test_selection_keeps_only_what_is_named():
    result = bewley.solve(AIYAGARI)
    assert result.select(["prices.r", "prices", "statistics.mpc"]).to_dict() == {
        "prices": result["prices"],
        "statistics": {"mpc": result["statistics.mpc"]},
    }
    with pytest.raises(KeyError, match="'saving'"):
        result.select(["policies.savings"])


def test_progress_only_rises_and_can_end_the_solve():
    seen = []
    bewley.solve(AIYAGARI, seen.append)
    fractions = [progress.fraction for progress in seen]
    assert fractions == sorted(fractions) and 0 < fractions[-1] <= 1
    assert any(progress.residual and progress.residual < 1e-8 for progress in seen)

    def stop(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bewley.solve(AIYAGARI, stop)


def test_a_result_is_a_mapping_that_takes_dotted_paths():
    result = bewley.solve(AIYAGARI)
    assert list(result) == list(result.to_dict())
    assert "prices.r" in result and "prices.p" not in result
    assert result != bewley.solve(AIYAGARI)  # by identity, since comparing the arrays would raise


@pytest.mark.parametrize("error", [ZeroDivisionError(), bewley.SolveError("not_converged", "mine")])
def test_a_listener_s_own_error_reaches_its_caller_even_from_a_sweep(error):
    def listen(_):
        raise error

    with pytest.raises(type(error)) as caught:
        bewley.solve(AIYAGARI | {"task": {"type": "sweep", "parameter": "rho", "values": [0.05]}}, listen)
    assert caught.value is error
