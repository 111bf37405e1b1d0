"""Imports run one way, down the list in docs/architecture.md."""

import ast
import re
import sys
import tomllib
from functools import cache
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = (
    "bewley",
    "service",
    "worker",
    "bewley.engine",
    "bewley.models",
    "bewley.blocks",
    "bewley.specs",
    "bewley.numerics",
)
OUTSIDE = ("benchmarks", "tests")


@cache
def imports_of(package):
    return list(_imports_of(package))


def _imports_of(package):
    for file in (ROOT / package.replace(".", "/")).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{file.name} has a relative import, which this check cannot follow"
                yield from ((file.name, f"{node.module}.{alias.name}") for alias in node.names)


def reaching(package, forbidden):
    found = imports_of(package)
    assert found
    return [(file, name) for file, name in found if f"{name}.".startswith(tuple(f"{f}." for f in forbidden))]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_nothing_above_it(layer):
    assert reaching(layer, LAYERS[: LAYERS.index(layer)] + OUTSIDE) == []


def test_the_mathematics_knows_no_web_or_queue():
    assert (
        reaching("solvers", ("service", "worker", "bewley_client", "fastapi", "celery", "redis", "httpx"))
        == []
    )


def test_the_client_stands_alone():
    assert (
        reaching("client.bewley_client", ("bewley", "service", "worker", "solvers", "numba", "scipy")) == []
    )


@pytest.fixture(scope="module")
def sources():
    return packages_distributions()


@pytest.mark.parametrize(
    ("project", "packages"),
    [
        ("pyproject.toml", ["bewley", "service", "worker", "solvers", "client.bewley_client"]),
        ("client/pyproject.toml", ["client.bewley_client"]),
    ],
)
def test_whatever_is_imported_is_declared(project, packages, sources):
    def name_in(requirement):
        return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")

    table = tomllib.loads((ROOT / project).read_text())["project"]
    extras = [
        each for name, group in table["optional-dependencies"].items() if name != "dev" for each in group
    ]
    declared = set(map(name_in, table["dependencies"] + extras))
    imported = {name.partition(".")[0] for package in packages for _, name in imports_of(package)}
    foreign = imported - sys.stdlib_module_names - {package.rpartition(".")[2] for package in packages}
    assert {name for name in foreign if not declared & set(map(name_in, sources.get(name, [name])))} == set()
