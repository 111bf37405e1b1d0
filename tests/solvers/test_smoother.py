"""Smoothed series, history and forecasts against Gaussian conditioning on covariances that are written out whole."""

import numpy as np
import pytest
from scipy import signal

from benchmarks.estimation import hank, samples
from bewley import solve
from bewley.engine.linear.aggregate_shocks import baseline
from bewley.engine.linear.perturbation import Perturbation
from bewley.example_specs import load_example
from bewley.models.compiler import compiled
from bewley.models.validation import parse_spec
from bewley.runtime.progress import Monitor
from tests.solvers.economies import codes, refusal

PERIOD, DATES, AHEAD, FINE = 0.5, 9, 3, 400
SHOCKS = {"a": (0.8, 0.02), "b": (2.0, 0.05)}
# Each name's weights on the two Ornstein-Uhlenbeck processes.
WEIGHTS = {"x": (1, 1), "y": (2, -0.5), "z": (1, 0)}


def economy(data, **more):
    shocks = {
        name: {"parameter": f"parameters.{name}", "form": "level", "reversion": rate, "volatility": size}
        for name, (rate, size) in SHOCKS.items()
    }
    return {
        "model": "economy",
        "parameters": {"a": 0, "b": 0},
        "definitions": {name: f"{u}*a + {v}*b" for name, (u, v) in WEIGHTS.items()} | {"growth": "d(y)"},
        "task": {"type": "estimate", "shocks": shocks, "data": {"period": PERIOD} | data, "forecast": AHEAD},
    } | more


def reading(name, kind):
    """By shock, the weights (date, fine date) with which a series reads its process."""
    rows = np.zeros((DATES + AHEAD, (DATES + AHEAD) * FINE + 1))
    for date, row in enumerate(rows):
        span = row[date * FINE : (date + 1) * FINE + 1]
        if name == "growth":
            span[[0, -1]] = -1 / PERIOD, 1 / PERIOD
        elif kind == "mean":
            span[:] = np.r_[0.5, np.ones(FINE - 1), 0.5] / FINE
        else:
            span[-1] = 1
    return [weight * rows for weight in WEIGHTS["y" if name == "growth" else name]]


def covariances(first, second):
    """By shock. A process's own is volatility² / (2 reversion) exp(-reversion |t - s|)."""
    found, count = [], first[0].shape[1]
    for left, right, (rate, size) in zip(first, second, SHOCKS.values(), strict=True):
        kernel = size**2 / (2 * rate) * np.exp(-rate * np.abs(np.arange(1 - count, count)) * PERIOD / FINE)
        found.append(
            signal.fftconvolve(left, kernel[None], "full", axes=1)[:, count - 1 : 2 * count - 1] @ right.T
        )
    return np.array(found)


@pytest.mark.parametrize(
    ("observed", "noise"),
    [
        ({"x": "point"}, {}),
        ({"x": "mean", "y": "point"}, {"y": 0.004}),
        ({"growth": "mean", "z": "mean"}, {}),
    ],
)
def test_they_are_the_conditional_means_and_deviations(observed, noise):
    values = np.random.default_rng(0).normal(0, 0.02, (len(observed), DATES))
    values[0, [0, 4]] = values[-1, [4, -1]] = np.nan
    series = {
        name: [None if np.isnan(x) else x for x in row] for name, row in zip(observed, values, strict=True)
    }
    result = solve(economy({"series": series, "observed": observed, "noise": noise}))
    kept = ~np.isnan(values.ravel())
    seen = [
        np.vstack([reading(name, kind)[k][:DATES] for name, kind in observed.items()])[kept] for k in (0, 1)
    ]
    errors = np.repeat([noise.get(name, 0) for name in observed], DATES)[kept]
    inverse = np.linalg.inv(covariances(seen, seen).sum(axis=0) + np.diag(errors**2))
    wanted = [("", name, "point") for name in {*WEIGHTS, *observed}]
    wanted += [("period_means.", name, kind) for name, kind in observed.items() if kind == "mean"]
    for group, name, kind in wanted:
        own = reading(name, kind)
        ties = covariances(own, seen)
        parts, whole = ties @ inverse @ values.ravel()[kept], ties.sum(axis=0)
        variances = (covariances(own, own).sum(axis=0) - whole @ inverse @ whole.T).diagonal()
        expected = {f"history.{shock}": part[:DATES] for shock, part in zip(SHOCKS, parts, strict=True)}
        expected |= {"smoothed": parts.sum(axis=0)[:DATES], "forecast.mean": parts.sum(axis=0)[DATES:]}
        for field, x in (expected | {"forecast.deviation": np.sqrt(variances[DATES:])}).items():
            assert result[f"{group}{field}.{name}"] == pytest.approx(x, abs=1e-6), (group, field, name)
    assert result["forecast.t"] == pytest.approx(PERIOD * np.arange(DATES, DATES + AHEAD))


def test_a_level_with_a_unit_root_adds_up_its_observed_changes():
    data = {"series": {"z": [0.01, -0.02, 0.005, 0.03]}, "observed": {"z": "mean"}}
    result = solve(economy(data, variables={"p": 0}, equations={"level": "d(p) = z"}, predetermined=["p"]))
    assert np.diff(result["smoothed.p"]) == pytest.approx(
        PERIOD * np.array(data["series"]["z"][1:]), abs=1e-9
    )
    means = result["period_means.forecast.mean.z"]
    assert result["forecast.mean.p"] == pytest.approx(
        result["smoothed.p"][-1] + PERIOD * means.cumsum(), abs=1e-9
    )
    assert any("cannot tell the level of p" in note["message"] for note in result["warnings"])


def test_a_hank_s_history_keeps_its_data_and_its_identities():
    spec = hank()
    (data,) = samples(spec, {"Y": "mean", "pi": "point", "i": "point"}, 1, dates=40)
    spec["definitions"]["spent"] = "G"
    result = solve(spec | {"task": spec["task"] | {"type": "estimate", "data": data, "forecast": 400}})
    assert result["period_means.smoothed.Y"] == pytest.approx(data["series"]["Y"], abs=1e-10)
    assert result["smoothed.r"] == pytest.approx(
        np.subtract(data["series"]["i"], data["series"]["pi"]), abs=1e-10
    )
    for parts in result["history"].values():  # Walras's law: the goods market is no equation of the model
        assert parts["Y"] == pytest.approx(parts["C"] + parts["spent"], abs=1e-6)
    assert sum(parts["B"] for parts in result["history"].values()) == pytest.approx(result["smoothed.B"])
    assert result["forecast.deviation.B"][-1] == pytest.approx(solve(spec)["moments.std.B"], rel=1e-4)
    finer = solve(
        spec
        | {
            "task": result["spec.task"],
            "agents": {"hh": spec["agents"]["hh"] | {"grid": {"a": {"points": 3000}}}},
        }
    )
    gap, error = (
        np.abs(finer["smoothed.B"] - result["smoothed.B"]).max(),
        result["grid_error.smoothed.B"].max(),
    )
    assert error / 3 < gap < 1.5 * error


def test_one_solve_gives_the_motion_at_any_reversions_even_at_the_economy_s_own_roots():
    spec = hank()
    spec["definitions"]["growth"] = "d(Y)"
    checked = parse_spec(spec)
    rest = baseline(compiled(checked), Monitor())[0].before.steady
    perturbation, times = (
        Perturbation(rest, checked.task, ["Y", "B", "C", "growth"]),
        np.geomspace(0.01, 30, 12),
    )
    quick = perturbation.any_reversion([1.0, 1.0, 1.0])
    roots = np.linalg.eigvals(quick.motion([1.0, 1.0, 1.0]).matrix[:-3, :-3])
    slowest = -roots[roots.imag == 0].real.max()
    for rates in ([0.02, 0.02, 5.0], [slowest, 0.3, 2.0]):
        found, expected = quick.motion(rates), perturbation.motion(rates)
        assert found.at(times) == pytest.approx(expected.at(times), rel=1e-5, abs=1e-6)
        assert found.impulses == pytest.approx(expected.impulses, rel=1e-5, abs=1e-9)


def test_a_built_in_model_s_prices_are_smoothed_from_its_output():
    shocks = {"tfp": {"parameter": "firm.tfp", "reversion": 0.5, "volatility": 0.02}}
    data = {"period": 1, "series": {"output": [0.01, None, -0.01]}}
    result = solve(load_example("aiyagari") | {"task": {"type": "estimate", "shocks": shocks, "data": data}})
    # With Cobb-Douglas production and fixed labor, the wage moves in proportion to output.
    shares = result["smoothed.output"] / result["aggregates.output"]
    assert result["smoothed.w"] / result["prices.w"] == pytest.approx(shares, abs=1e-6)
    assert not codes(result)


LEVELS = [100.0, 101.5, None, 103.0, 105.5, 104.0]


def transformed(steps, values=LEVELS):
    return solve(economy({"series": {"x": values}, "transform": {"x": steps}}))["fit.data.x"]


def test_transforms_are_taken_in_order_and_pass_over_gaps():
    logs, known = np.log(np.array(LEVELS, float)), [0, 1, 3, 4, 5]
    trend = np.polyval(np.polyfit(known, logs[known], 1), range(6))
    assert transformed(["log", "detrend", {"scale": 100}]) == pytest.approx(100 * (logs - trend), nan_ok=True)
    changes = np.r_[np.nan, np.diff(logs)]
    expected = 4 * (changes - np.nanmean(changes))
    assert transformed(["log", "difference", "demean", {"scale": 4}]) == pytest.approx(expected, nan_ok=True)
    table = {"scale": 4, "demean": True, "difference": True, "log": True, "detrend": False}
    assert transformed(table) == pytest.approx(expected, nan_ok=True)
    assert transformed("log") == pytest.approx(logs, nan_ok=True)


def test_a_result_s_own_spec_gives_the_same_data_again():
    data = {"series": {"GDP, real": LEVELS, "other": LEVELS}, "columns": {"x": "GDP, real"}}
    result = solve(economy(data | {"transform": {"x": ["log", "demean"]}}))
    assert list(result["fit.data"]) == ["x"]
    assert solve(result["spec"])["log_likelihood"] == result["log_likelihood"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (
            {"transform": {"x": ["demean", "log"]}},
            "transform.x: 'log' needs numbers above 0, but row 1 has -2.8",
        ),
        ({"transform": {"x": ["hp"]}}, "'log', 'difference', 'demean', 'detrend' or"),
        ({"transform": {"xx": ["log"]}}, "transform.xx: is not among the 'series'"),
        ({"transform": {"x": [{"scale": 1e300}] * 2}}, "too large"),
        (
            {"series": {"x": [1, None, 2]}, "transform": {"x": ["difference"]}},
            "two rows that follow each other",
        ),
        ({"series": {"x": [1, 2]}, "transform": {"x": ["detrend"]}}, "at least 3 numbers"),
        ({"columns": {"y": "xx"}}, "columns.y: the 'series' have no 'xx'"),
    ],
)
def test_a_transform_that_cannot_be_taken_is_named(data, cause):
    assert cause in str(refusal(economy({"series": {"x": LEVELS}} | data)))
