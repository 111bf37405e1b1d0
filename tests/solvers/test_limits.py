"""Each limit of the manual is refused as `too_large`, at its field and in our own words."""

import pytest

from bewley import SolveError
from bewley.example_specs import load_example
from bewley.models.validation import parse_spec


def changed(name, **values):
    spec = load_example(name)
    for path, value in values.items():
        *groups, last = path.split("__")
        node = spec
        for group in groups:
            node = node.setdefault(group, {})
        node[last] = value
    return spec


def refusal(spec):
    with pytest.raises(SolveError) as caught:
        parse_spec(spec)
    return caught.value


def ou(points):
    return {"type": "log_ou", "reversion": 0.3, "volatility": 0.1, "grid": {"points": points}}


def product(*factors):
    return {"type": "product", "factors": list(factors)}


def named(count, value):
    return {f"x{k}": value for k in range(count)}


DATES = [k / 100 for k in range(5001)]
BEYOND = [
    ("grid.a", changed("household", grid__a__points=2_000_001)),
    ("grid.a.points", changed("household", grid__a__points=4_000_001)),
    ("grid.a.points", changed("household", grid__a__points=1e30)),
    ("grid.k", changed("control", grid__k__points=200_001)),
    ("grid.a", changed("household", income=ou(100), grid__a__points=10_001)),
    ("grid.a", changed("life_cycle", life_cycle__steps=1000, grid__a__points=5001)),
    ("life_cycle.steps", changed("life_cycle", life_cycle__steps=20_001)),
    ("task.steps", changed("mit_shock", task__steps=5001, task__horizon=100)),
    ("task.steps", changed("mit_shock", task__steps=5000, task__horizon=100, grid__a__points=2501)),
    ("task.times", changed("mit_shock", task__times=DATES)),
    ("task.snapshots", changed("mit_shock", task__snapshots=DATES[:201])),
    ("task.snapshots", changed("mit_shock", task__snapshots=DATES)),
    ("task.values", changed("asset_supply", task__values=[0.01] * 2001)),
    ("task.steps", changed("jacobians", task__steps=4001)),
    ("task.steps", changed("jacobians", task__steps=5001)),
    ("task.data.series.pi", changed("estimate", task__data__series={"pi": [0.0] * 20_001})),
    ("task.data.series", changed("estimate", task__data__series=named(31, [0.0]))),
    ("task.unknowns", changed("estimate", task__unknowns=named(61, [0, 1]))),
    ("income", changed("household", income=ou(501))),
    ("income", changed("household", income={"type": "poisson", "levels": [1] * 501, "rates": [[0]]})),
    ("income", changed("household", income=product(ou(30), ou(30)))),
    ("income.factors", changed("household", income=product(*[ou(2)] * 6))),
    ("parameters", changed("household", parameters=named(1001, 1))),
    ("means", changed("household", means=named(51, "a"))),
    ("description", changed("household", description="x" * 2001)),
]


@pytest.mark.parametrize(("field", "spec"), BEYOND, ids=[field for field, _ in BEYOND])
def test_what_is_beyond_a_limit_is_too_large(field, spec):
    error = refusal(spec)
    assert (error.code, error.detail[: len(field)]) == ("too_large", field), error.detail
    assert "limit" in error.detail or "at most" in error.detail
    assert "validation" not in error.detail


@pytest.mark.parametrize(
    ("spec", "detail"),
    [
        (changed("housing", housing__down_payment=1.5), "must be at most 1, but is 1.5."),
        (changed("mit_shock", task__redistribution=2), "must be at most 1, but is 2."),
        (changed("household", grid__a={"nodes": [0]}), "has too few entries: 1, where the least is 2."),
        (changed("household", solver__estimate_error=3), "should be true or false, but is 3."),
    ],
)
def test_a_value_that_has_no_meaning_is_still_invalid(spec, detail):
    error = refusal(spec)
    assert (error.code, error.errors[0]["message"]) == ("invalid_spec", detail)
