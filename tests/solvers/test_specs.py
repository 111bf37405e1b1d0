"""Bad specs are refused with the field and the cause."""

import copy
import math
import subprocess
import sys

import pytest

import bewley
from benchmarks.economies import without
from bewley.example_specs import example_names, load_example
from bewley.models.validation import parse_spec
from bewley.specs import MODELS
from bewley.specs.checks import varied
from tests.solvers.economies import AIYAGARI, HOUSEHOLD, HUGGETT, codes, crra, grid, markov, poisson, refusal

TWO = {"type": "poisson", "levels": [1, 2]}
OU = {"type": "ou", "mean": 1, "reversion": 0.3, "volatility": 0.1}
DIFFUSION = {
    "type": "diffusion",
    "drift": "1 - z",
    "volatility": 0.2,
    "grid": {"min": 0.5, "max": 1.5, "points": 9},
}


@pytest.mark.parametrize(
    ("spec", "code", "pointer", "cause"),
    [
        ([], "invalid_spec", "", "an object"),
        (without(HUGGETT, "model"), "invalid_spec", "/model", "aiyagari"),
        (HUGGETT | {"model": "hugget"}, "invalid_spec", "/model", "'huggett'"),
        (without(HUGGETT, "rho"), "invalid_spec", "/rho", "required"),
        (HUGGETT | {"borowing_limit": -1}, "invalid_spec", "/borowing_limit", "'borrowing_limit'"),
        (HUGGETT | {"r": 0.03}, "invalid_spec", "/r", "market sets it"),
        (HUGGETT | {"rho": math.nan}, "invalid_spec", "/rho", "finite"),
        (HUGGETT | {"rho": True}, "invalid_spec", "/rho", "not true"),
        (HUGGETT | {"rho": "0,05"}, "invalid_spec", "/rho", "'0,05'"),
        (HUGGETT | crra(0), "invalid_spec", "/utility/gamma", "above 0"),
        (HUGGETT | {"utility": {"type": "cra"}}, "invalid_spec", "/utility/type", "Did you mean"),
        (HUGGETT | {"utility": {"gamma": 2}}, "invalid_spec", "/utility/type", "required"),
        (
            HUGGETT | {"income": poisson([1, 2], [[0.9, 0.1], [0.2, 0.8]])},
            "invalid_spec",
            "/income/rates",
            "'markov'",
        ),
        (
            HUGGETT | {"income": poisson([1, 2], [[0, -1], [1, 0]])},
            "invalid_spec",
            "/income/rates/0/1",
            "negative",
        ),
        (
            HUGGETT | {"income": poisson([1, 2], [[-2, 1], [1, 0]])},
            "invalid_spec",
            "/income/rates/0/0",
            "(-1)",
        ),
        (
            HUGGETT | {"income": TWO | {"rates": [[0.0, True], [1.0, 0.0]]}},
            "invalid_spec",
            "/income/rates/0/1",
            "true",
        ),
        (
            HUGGETT | {"income": TWO | {"rates": [[0.0, math.inf], [1.0, 0.0]]}},
            "invalid_spec",
            "/income/rates/0/1",
            "finite",
        ),
        (HUGGETT | {"income": poisson([1, 2], [[0, 1], [1]])}, "invalid_spec", "/income/rates/1", "2 levels"),
        (
            HUGGETT | {"income": markov([1, 2], [[0.9, 0.9], [0.1, 0.9]])},
            "invalid_spec",
            "/income/probabilities/0",
            "1.8",
        ),
        (HUGGETT | {"income": without(DIFFUSION, "grid")}, "invalid_spec", "/income/grid", "min and a max"),
        (HUGGETT | {"income": DIFFUSION | {"drift": "1 - y"}}, "invalid_spec", "/income/drift", "'y'"),
        (HUGGETT | {"income": DIFFUSION | {"drift": "1/(z - 1)"}}, "invalid_spec", "/income/drift", "z = 1"),
        (HUGGETT | {"grid": {"a": {"min": 0}}}, "invalid_spec", "/grid/a/min", "borrowing_limit"),
        (HUGGETT | {"grid": {"a": {"nodes": [-0.15, 1, 1]}}}, "invalid_spec", "/grid/a/nodes/2", "increase"),
        (HUGGETT | grid(5, 1000, 20), "invalid_spec", "/grid/a", "too close"),
        (HUGGETT | grid(5, 10**12), "too_large", "/grid/a/points", "at most"),
        (HUGGETT | grid(5, 3 * 10**5) | {"income": OU}, "too_large", "/grid/a", "5,100,000 nodes"),
        (HOUSEHOLD | {"r": 0.05}, "no_solution", "/r", "rho = 0.05"),
        (HOUSEHOLD | {"borrowing_limit": -20}, "no_solution", "/borrowing_limit", "-16.6667"),
        (HUGGETT | {"borrowing_limit": 0}, "no_solution", "/borrowing_limit", "bond_supply"),
        (AIYAGARI | {"income": poisson([1], [[0]])}, "no_solution", "/income", "income risk"),
        (HOUSEHOLD | {"income": poisson([1, 2], [[0, 0], [0, 0]])}, "no_solution", "/income", "never lead"),
    ],
)
def test_refusals_name_the_field_and_the_cause(spec, code, pointer, cause):
    error = refusal(spec)
    assert (error.code, error.errors[0]["pointer"]) == (code, pointer)
    assert cause in error.errors[0]["message"] and cause in str(error)


def mutations(node):
    """Each way to spoil one place in a spec."""
    for key in node if isinstance(node, dict) else range(min(len(node), 2)):
        spoilt = list(mutations(node[key])) if isinstance(node[key], dict | list) else []
        for value in [
            None,
            True,
            "x",
            "\ud800",
            [],
            {},
            [[1]],
            -1,
            0,
            1e-320,
            1e308,
            10**400,
            math.inf,
            *spoilt,
        ]:
            changed = copy.copy(node)
            changed[key] = value
            yield changed


@pytest.mark.parametrize("name", example_names())
def test_any_spoilt_spec_is_accepted_or_refused_and_never_crashes(name):
    refused = 0
    for spec in mutations(parse_spec(load_example(name)).to_dict()):
        try:
            parse_spec(spec)
        except bewley.SolveError as error:
            # Encoding fails if the message repeats the lone surrogate.
            assert error.detail.encode() and error.errors, spec
            refused += 1
    assert refused > 100


def test_every_model_has_an_example():
    assert {load_example(name)["model"] for name in example_names()} == set(MODELS)


def test_validation_loads_no_numba():
    program = (
        "import sys; import bewley;"
        "[bewley.parse_spec(bewley.example(name)) for name in bewley.examples()];"
        "assert 'numba' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_a_typed_spec_solves_like_its_dict():
    assert bewley.solve(parse_spec(HUGGETT))["prices.r"] == bewley.solve(HUGGETT)["prices.r"]


def test_a_problem_with_its_own_dates_can_be_swept():
    spec = load_example("mine")
    spec["grid"] = {"t": {"points": 5}} | {name: {"points": 5} for name in spec["states"]}
    swept = parse_spec(spec | {"task": {"type": "sweep", "parameter": "rho", "values": [0.06]}})
    assert varied(swept, {"rho": 0.06}) == parse_spec(spec | {"rho": 0.06})


def test_a_formula_diffusion_equals_the_built_in_one():
    axis = {"grid": DIFFUSION["grid"]}
    formula = DIFFUSION | {"drift": "speed*(1 - z)", "volatility": "0.1"}
    typed = bewley.solve(HOUSEHOLD | {"income": formula, "parameters": {"speed": 0.3}})
    assert typed["aggregates.assets"] == pytest.approx(
        bewley.solve(HOUSEHOLD | {"income": OU | axis})["aggregates.assets"]
    )


@pytest.mark.parametrize(
    ("spec", "code"),
    [
        (
            HOUSEHOLD | {"income": markov([1, 2, 3], [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.2, 0.8]])},
            "approximate_generator",
        ),
        (HOUSEHOLD | grid(30, 60) | {"income": OU | {"volatility": 0.3}}, "process_truncated"),
        (AIYAGARI | {"firm": AIYAGARI["firm"] | {"labor": 1}}, "labor_mismatch"),
    ],
)
def test_liberties_taken_are_warned_of(spec, code):
    assert code in codes(bewley.solve(spec))


def test_a_long_faulty_list_is_refused_at_its_first_fault():
    error = refusal(HUGGETT | {"grid": {"a": {"nodes": ["x"] * 100_000}}})
    assert [fault["pointer"] for fault in error.errors] == ["/grid/a/nodes/0"]


@pytest.mark.parametrize("level", [0.09, "0.09"])
def test_a_path_of_one_level_means_the_same_without_its_brackets(level):
    def task(path):
        return {
            "type": "transition",
            "horizon": 9,
            "steps": 9,
            "shocks": [{"parameter": "firm.tfp", "path": path}],
        }

    assert parse_spec(AIYAGARI | {"task": task(level)}) == parse_spec(AIYAGARI | {"task": task([0.09])})


def test_nested_groups_in_a_task_are_dotted_paths():
    task = {"type": "transition", "changes": {"firm": {"tfp": 0.11, "delta": 0.06}}}
    assert parse_spec(AIYAGARI | {"task": task}).task.changes == {"firm.tfp": 0.11, "firm.delta": 0.06}
    assert (
        "repeats"
        in refusal(AIYAGARI | {"task": task | {"changes": task["changes"] | {"firm.tfp": 1}}}).detail
    )


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ({"spec": AIYAGARI}, "under its 'spec'"),
        (
            AIYAGARI | {"task": {"type": "sweep", "parameter": "labor.frisch", "values": [1]}},
            "add that first",
        ),
        (AIYAGARI | {"task": {"type": "sweep", "parameter": "income.levels[0]", "values": [1]}}, "levels.0"),
        (
            AIYAGARI | {"task": {"type": "calibrate", "unknowns": {"rho": 1}, "targets": {"prices.r": 0}}},
            "[low, high]",
        ),
        (
            HUGGETT
            | {
                "task": {
                    "type": "calibrate",
                    "unknowns": {"rho": [0.04, 0.06]},
                    "targets": {"statistics.wealth_gini": 1},
                }
            },
            "shares of mean wealth",
        ),
    ],
)
def test_an_honest_mistake_is_told_its_cure(spec, cause):
    assert cause in refusal(spec).detail
