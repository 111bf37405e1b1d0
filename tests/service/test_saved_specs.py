"""Specs as people save them mean what the clean one does; what is ambiguous is refused."""

import json
from itertools import pairwise

import numpy as np
import pytest
import yaml

from benchmarks.economies import without
from bewley import SolveError
from bewley.documents.reading import read_spec
from bewley.example_specs import example_names, load_example
from bewley.models.cost import cost_seconds
from bewley.models.validation import parse_spec

HUGGETT = without(load_example("huggett"), "description")
# The groups whose keys are the user's own names.
NAMED = (
    "parameters",
    "states",
    "controls",
    "means",
    "agents",
    "variables",
    "definitions",
    "equations",
    "checks",
    "shocks",
    "options",
    "choose",
    "totals",
    "claims",
)
KEYED_BY_NAME = (*NAMED, "at", "to", "on", "revaluation", "series", "observed")


def rewritten(node, leaf=lambda x: x, key=lambda x: x, items=lambda x: x):
    if isinstance(node, dict):
        return {key(name): rewritten(value, leaf, key, items) for name, value in node.items()}
    return (
        items([rewritten(value, leaf, key, items) for value in node])
        if isinstance(node, list)
        else leaf(node)
    )


def shouted(node, is_named=False):
    """With every field and path in capitals, but for the user's own names."""
    if isinstance(node, list):
        return [shouted(item) for item in node]
    if not isinstance(node, dict):
        return node
    if is_named:
        return {name: shouted(value) for name, value in node.items()}
    return {shouted_path(key): shouted(value, key in KEYED_BY_NAME) for key, value in node.items()}


def shouted_path(path):
    if path.startswith("aggregates."):
        return path
    parts = pairwise(["", *path.split(".")])
    return ".".join(part if before in NAMED else part.upper() for before, part in parts)


STYLES = {
    "capitals": {},
    "quoted": {"leaf": lambda x: x if isinstance(x, str) else f" {x} "},
    "floats": {"leaf": lambda x: x if isinstance(x, str) else float(x)},
    "R": {"leaf": lambda x: [x]},
    "MATLAB": {"items": lambda values: values[0] if len(values) == 1 else values},
}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("name", example_names())
def test_every_example_survives_each_style(name, style):
    spec = load_example(name)
    styled = shouted(spec) if style == "capitals" else rewritten(spec, **STYLES[style])
    saved = read_spec(json.dumps(styled, separators=(",\r\n", ": ")).encode("utf-16"))

    def meaning(parsed):
        # A formula that is just a number may stay as text, and so may a flag until its agent is checked.
        return rewritten(
            parsed.to_dict(),
            lambda x: json.loads(x) if isinstance(x, str) and (x[:1] == " " or x in ("true", "false")) else x,
        )

    assert meaning(saved) == meaning(parse_spec(spec))


def test_values_in_another_case_empty_lists_and_a_single_state():
    clean = load_example("household") | {"income": {"type": "poisson", "levels": [1], "rates": [[0]]}}
    saved = clean | {
        "model": "Household",
        "income": {"Type": "POISSON", "levels": 1, "rates": 0},
        "solver": [],
        "w": None,
    }
    assert parse_spec(saved) == parse_spec(clean)


def test_references_to_parameters_in_another_case():
    def task(parameter, **path):
        return HUGGETT | {"task": {"type": "transition", "shocks": [{"parameter": parameter, **path}]}}

    assert parse_spec(task("Utility.Gamma", path=2, times=3)) == parse_spec(
        task("utility.gamma", path=[2], times=[3])
    )


def test_numpy_values():
    income = {"type": "poisson", "levels": np.array([0.1, 0.2]), "rates": np.array([[0, 1.2], [1.2, 0]])}
    assert parse_spec(HUGGETT | {"income": income, "rho": np.array([0.05])}) == parse_spec(HUGGETT)


@pytest.mark.parametrize("name", example_names())
def test_yaml(name):
    assert read_spec(yaml.safe_dump(load_example(name), sort_keys=False).encode(), ".YML") == parse_spec(
        load_example(name)
    )


def test_toml():
    text = """\ufeffmodel = "huggett"\r\nrho = 5e-2\r\nbond_supply = 0.05\r\nborrowing_limit = -0.15\r
utility = {type = "crra", gamma = 2}
[income]\ntype = "poisson"\nlevels = [0.1, 0.2]\nrates = [[0, 1.2], [1.2, 0],]"""
    assert read_spec(text.encode(), ".toml") == parse_spec(HUGGETT)


@pytest.mark.parametrize(
    ("text", "suffix", "cause"),
    [
        (json.dumps(HUGGETT | {"Rho": 0.1}), ".json", "Rho: repeats 'rho'"),
        (json.dumps(HUGGETT | {"rho": "0,05"}), ".json", "'0,05'"),
        (json.dumps(HUGGETT | {"rho": [True]}), ".json", "not true"),
        (json.dumps(HUGGETT | {"rho": [0.05, 0.06]}), ".json", "a list"),
        (yaml.safe_dump(HUGGETT) + "rho: 0.1", ".yaml", "2 times"),
        (yaml.safe_dump(HUGGETT).replace("0.05", "0,05"), ".yaml", "'0,05'"),
        ("model: [huggett\nrho: 1", ".yaml", "line 2"),
        ("a: &a [*a]", ".yaml", "nested"),
        ("rho = 0,05", ".toml", "line 1"),
        ("rho = 1\nrho = 2", ".toml", "line 2"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause_and_place(text, suffix, cause):
    with pytest.raises(SolveError) as caught:
        read_spec(text.encode(), suffix)
    assert cause in caught.value.detail


@pytest.mark.parametrize("name", example_names())
def test_every_example_has_a_cost(name):
    assert 1e-3 < cost_seconds(parse_spec(load_example(name))) < 60


def test_greek_letters_and_a_boxed_formula():
    shock = {"parameter": "utility.gamma", "path": "2 + exp(-t)"}
    plain = HUGGETT | {"task": {"type": "transition", "shocks": [shock]}}
    text = (
        json.dumps(plain)
        .replace("rho", "\u03c1")
        .replace("gamma", "\u03b3")
        .replace('"2 + exp(-t)"', '["2 + exp(-t)"]')
    )
    assert read_spec(text.encode()) == parse_spec(plain)


@pytest.mark.parametrize(
    "process",
    [
        {"type": "markov", "probabilities": [[0.9, 0.3], [0.1, 0.7]]},
        {"type": "poisson", "rates": [[-0.1, 0.3], [0.1, -0.3]]},
    ],
)
def test_a_matrix_by_column_is_known_for_one(process):
    with pytest.raises(SolveError, match="Transpose the matrix"):
        parse_spec(HUGGETT | {"income": process | {"levels": [0.1, 0.2]}})
