"""Whether estimates centre on the truth and their intervals cover it, and how long they take."""

from typing import Any

import numpy as np

from benchmarks.timing import RACE, race, seconds, solve_seconds, table
from bewley import solve
from bewley.engine.linear.aggregate_shocks import baseline
from bewley.example_specs import load_example
from bewley.models.compiler import compiled
from bewley.models.validation import parse_spec
from bewley.runtime.progress import Monitor
from bewley.studies.estimate.likelihood import Likelihood
from bewley.studies.estimate.structural_model import StructuralModel
from bewley.studies.estimate.unknowns import Unknowns

SAMPLES, DATES = 200, 200
HANK_SHOCKS: dict[str, dict[str, Any]] = {
    "money": {"parameter": "parameters.surprise", "form": "level", "reversion": 1.5, "volatility": 0.01},
    "spending": {"parameter": "parameters.G", "reversion": 0.4, "volatility": 0.03},
    "cost": {"parameter": "parameters.push", "form": "level", "reversion": 0.9, "volatility": 0.01},
}


def hank() -> dict[str, Any]:
    spec = load_example("hank")
    spec["parameters"]["push"] = 0
    spec["equations"]["phillips"] += " - push"
    return spec | {"task": {"type": "aggregate_shocks", "shocks": HANK_SHOCKS}}


def samples(
    spec: dict[str, Any], observed: dict[str, str], count: int, dates: int = DATES, first_seed: int = 0
) -> list[dict[str, Any]]:
    """Quarterly data, made without the estimator: fine-grained noise is convolved with the impulse responses."""
    fine, lags = 50, 12_000
    step = 0.25 / fine
    knots = np.r_[0, np.geomspace(step / 4, step * lags, 400)]
    found = solve(spec | {"task": spec["task"] | {"times": knots.tolist()}})
    length, drawn = lags + dates * fine, []
    kernels = {
        name: np.fft.rfft(
            [
                np.interp((np.arange(lags) + 0.5) * step, knots, found[f"responses.{shock}.{name}"])
                for shock in spec["task"]["shocks"]
            ],
            length,
        )
        for name in observed
    }
    for seed in range(first_seed, first_seed + count):
        noise = np.fft.rfft(
            np.random.default_rng(seed).normal(0, step**0.5, (len(spec["task"]["shocks"]), length))
        )
        series = {}
        for name, kind in observed.items():
            path = np.fft.irfft((kernels[name] * noise).sum(axis=0), length)[lags - 1 :]
            means = ((path[1:] + path[:-1]) / 2).reshape(dates, fine).mean(axis=1)
            series[name] = (means if kind == "mean" else path[fine::fine]).tolist()
        drawn.append({"period": 0.25, "series": series, "observed": observed})
    return drawn


def estimating(spec: dict[str, Any], data: dict[str, Any], more: dict[str, list[float]]) -> dict[str, Any]:
    """Every shock's two numbers, from a wrong start."""
    shocks = {
        name: each | {"reversion": 1, "volatility": 0.02} for name, each in spec["task"]["shocks"].items()
    }
    ranges = {"reversion": [0.05, 10], "volatility": [0.001, 0.3]}
    unknowns = {f"task.shocks.{name}.{field}": ends for name in shocks for field, ends in ranges.items()}
    return spec | {"task": {"type": "estimate", "shocks": shocks, "data": data, "unknowns": unknowns | more}}


def coverage(count: int = SAMPLES) -> dict[str, tuple[float, float, float, float]]:
    """For each unknown: the truth, the median estimate, the median standard error, and the share that is covered."""
    spec = load_example("new_keynesian")
    shocks = spec["task"]["shocks"]
    truth = {"parameters.kappa": spec["parameters"]["kappa"]} | {
        f"task.shocks.{name}.{field}": shocks[name][field]
        for name in shocks
        for field in ("reversion", "volatility")
    }
    results = [
        solve(estimating(spec, data, {"parameters.kappa": [0.01, 5]}))
        for data in samples(spec, {"gap": "mean", "i": "point"}, count)
    ]
    found = {}
    for path, true in truth.items():
        values, errors = (
            np.array([each[f"{group}.{path}"] for each in results])
            for group in ("estimated", "standard_errors")
        )
        found[path] = (
            true,
            float(np.median(values)),
            float(np.nanmedian(errors)),
            float(np.mean(np.abs(values - true) < 1.96 * errors)),
        )
    return found


def likelihoods(spec: dict[str, Any]) -> tuple[float, float]:
    """The seconds of sequence-jacobian's, from Jacobians over 300 quarters, and of ours. Neither solves agents."""
    from sequence_jacobian.estimation import all_covariances, log_likelihood

    checked, monitor, random = parse_spec(spec), Monitor(), np.random.default_rng(0)
    ends, _ = baseline(compiled(checked), monitor)
    ours = Likelihood(StructuralModel(ends.before.steady, checked.task, Unknowns(checked.task)))
    # Its time does not depend on the Jacobians' entries.
    jacobians = np.einsum("ij,st->isjt", np.eye(3) + 0.1, np.eye(300))

    def theirs() -> float:
        shocks = random.uniform(0.5, 0.9, (3, 1)) ** np.arange(300)
        responses = np.einsum("isjt,jt->sij", jacobians, shocks)
        return log_likelihood(ours.data, all_covariances(responses, np.ones(3)))

    return seconds(theirs, 21), seconds(
        lambda: ours.filtered(ours.box.values(random.uniform(0.3, 0.7, 6))), 21
    )


def main() -> None:
    rows = [[path, *(f"{x:.4g}" for x in row[:3]), f"{row[3]:.1%}"] for path, row in coverage().items()]
    headings = ("unknown", "truth", "median estimate", "median standard error", "covered at 95%")
    table(f"The New Keynesian model, on {SAMPLES} samples of {DATES} quarters", headings, rows)

    (data,) = samples(hank(), {"Y": "mean", "pi": "mean", "i": "point"}, 1)
    spec = estimating(hank(), data, {})
    linear, whole = solve_seconds(hank(), 5), solve_seconds(spec, 3)
    print(
        f"\nSix shock parameters of the HANK: {whole:.2f} s, or {whole / linear:.1f} linear solves of {linear:.2f} s"
    )
    table(
        "One likelihood at new shock parameters", RACE, [race("200 quarters of 3 series", *likelihoods(spec))]
    )
    panel = load_example("household") | {"task": {"type": "panel", "agents": 100_000, "horizon": 100}}
    print(f"\nA panel of 100,000 households over 100 dates: {solve_seconds(panel, 1):.1f} s")


if __name__ == "__main__":
    main()
