"""The shape of the source: imports run one way, down the list in docs/architecture.md, and a name means one thing."""

import ast
import re
import sys
import tomllib
from collections import Counter
from functools import cache
from importlib.metadata import packages_distributions
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

ROOT = Path(__file__).parents[1]
FOLDERS = {
    "bewley_service": "service",
    "bewley_worker": "worker",
    "bewley": "solvers",
    "bewley_client": "client",
}
# From the top. A module is in the layer with the longest name that fits it, and imports from no layer above.
LAYERS = (
    ("benchmarks", "tests"),
    ("bewley_service",),
    ("bewley_worker",),
    ("bewley",),
    ("bewley.studies",),
    ("bewley.engine",),
    ("bewley.models",),
    ("bewley.system",),
    ("bewley.blocks",),
    ("bewley.specs",),
    ("bewley.numerics",),
    ("bewley.runtime", "bewley.errors", "bewley.example_specs", "bewley.version"),
    ("bewley_client",),
)
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
# Both are documented. The client's is a kind of BewleyError, and has a `job_id` and subclasses.
PUBLIC_TWICE = {"SolveError"}


def assert_none(findings):
    found = sorted(findings)
    assert not found, "\n".join(found)


def is_within(module, *packages):
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


@cache
def source():
    """The imports and the classes of each module, by its name."""
    found = {}
    for package, folder in FOLDERS.items():
        files = sorted((ROOT / folder / package).rglob("*.py"))
        assert files, package
        for file in files:
            name = ".".join(file.relative_to(ROOT / folder).with_suffix("").parts).removesuffix(".__init__")
            nodes = ast.walk(ast.parse(file.read_bytes()))
            found[name] = [
                node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom | ast.ClassDef)
            ]
    return found


@cache
def imports():
    """Pairs of a module and one that it imports: anywhere, even in a function or only for type checking."""
    found = set()
    for module, nodes in source().items():
        for node in nodes:
            if isinstance(node, ast.Import):
                found.update((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import, which this check cannot follow"
                for alias in node.names:
                    inner = f"{node.module}.{alias.name}"
                    found.add((module, inner if inner in source() else node.module))
    return found


@cache
def layer_of(module):
    return max((name for name in DEPTH if is_within(module, name)), key=len, default=None)


def test_no_layer_imports_one_above_it():
    assert_none(
        f"{module} imports from {layer_of(imported)}"
        for module, imported in imports()
        if layer_of(imported) and DEPTH[layer_of(imported)] < DEPTH[layer_of(module)]
    )


def test_there_is_no_circle_of_imports():
    modules = sorted(source())
    graph = np.array([[(module, other) in imports() for other in modules] for module in modules])
    _, circle_of = connected_components(graph, connection="strong")
    in_circle = np.bincount(circle_of)[circle_of] > 1
    assert_none(f"{module} is in a circle" for module in np.array(modules)[in_circle])


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("bewley", ("fastapi", "starlette", "uvicorn", "celery", "kombu", "billiard", "redis", "httpx")),
        ("bewley_client", ("numba", "scipy", "pydantic")),
    ],
)
def test_a_package_does_without(package, forbidden):
    assert_none(
        f"{module} imports {imported}"
        for module, imported in imports()
        if is_within(module, package) and is_within(imported, *forbidden)
    )


def test_no_package_imports_a_private_module_of_another():
    def is_closed_to(module, imported):
        private = re.search(r"\._(?!_)", imported)
        return private and not is_within(module, imported[: private.start()])

    assert_none(
        f"{module} imports {imported}"
        for module, imported in imports()
        if imported in source() and is_closed_to(module, imported)
    )


def test_no_class_name_is_defined_twice():
    classes = (node for nodes in source().values() for node in nodes if isinstance(node, ast.ClassDef))
    counts = Counter(node.name for node in classes if node.name not in PUBLIC_TWICE)
    assert_none(f"class {name}" for name, count in counts.items() if count > 1)


def test_each_folder_installs_one_package_with_our_name_in_it():
    """An editable install puts the whole folder on the path."""
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
    importable = {
        (file.parent if file.name == "__init__.py" else file).relative_to(ROOT).as_posix()
        for folder in FOLDERS.values()
        for pattern in ("*.py", "*/__init__.py")
        for file in (ROOT / folder).glob(pattern)
    }
    assert importable == set(wheel["packages"]) == {f"{folder}/{name}" for name, folder in FOLDERS.items()}


@pytest.fixture(scope="module")
def distributions():
    return packages_distributions()


@pytest.mark.parametrize(
    ("project", "packages"), [("pyproject.toml", list(FOLDERS)), ("client/pyproject.toml", ["bewley_client"])]
)
def test_whatever_is_imported_is_declared(project, packages, distributions):
    def name_in(requirement):
        return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")

    table = tomllib.loads((ROOT / project).read_text())["project"]
    extras = [
        each for name, group in table["optional-dependencies"].items() if name != "dev" for each in group
    ]
    declared = set(map(name_in, table["dependencies"] + extras))
    used = {imported.partition(".")[0] for module, imported in imports() if is_within(module, *packages)}
    foreign = used - sys.stdlib_module_names - set(packages)
    assert {
        name for name in foreign if not declared & set(map(name_in, distributions.get(name, [name])))
    } == set()
