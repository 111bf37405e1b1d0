"""Whether the errors of paths and responses are honest, against solvers that share no code with Bewley's."""

import json
from collections.abc import Callable
from functools import partial

import numpy as np

import bewley
from benchmarks.dynamics import cohorts, equations, households
from benchmarks.dynamics.experiments import VOLATILITY, Case, Truth
from benchmarks.tally import NOISE, Row, Tally

_TIME_LIMIT = 30
# A series that moves by less than this share of the economy's largest movement stands still.
_STILL = 1e-6


def _found(result: bewley.Result, group: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A series at its dates and then its averages, and their errors."""
    averages = "average_deviations" if group == "deviations" else "averages"
    places = [
        (f"{group}.{name}", f"time_error.{name}"),
        (f"{averages}.{name}", f"time_error.averages.{name}"),
    ]
    values = [result[path] for path, _ in places]
    errors = [result[f"grid_error.{path}"] + result[in_time] for path, in_time in places]
    return np.concatenate(values), np.concatenate(errors)


def _compare(tally: Tally, label: str, case: Case, result: bewley.Result, truths: dict[str, Truth]) -> None:
    task = case.spec["task"]
    dates = [f"{t:g}" for t in task["times"]] + [f"{start:g} to {end:g}" for start, end in task["averages"]]
    movements = {name: np.abs(x).max() for name, x in [*truths.values()][-1].values.items()}
    groups, far = [group for group in truths if group in result], {}
    for group in groups:
        for name in (truth := truths[group]).values:
            values, errors = _found(result, group, name)
            true, own = truth.values[name], truth.errors[name]
            noise = NOISE * np.maximum(np.abs(true), VOLATILITY if group == "responses" else 1)
            # A level carries the error of the rest, which says nothing of the movement's.
            moves = group == groups[-1] and movements[name] > _STILL * max(movements.values())
            ratios = tally.add(values - true, errors, noise, own, movements[name] * moves)
            if ratios.max() > 2:
                k = ratios.argmax()
                far[f"{group}.{name}"] = (
                    f"{np.sum(ratios > 2)} of {len(ratios)}, worst {ratios[k]:.2g}x at {dates[k]}: "
                    f"{values[k]:.7g} +- {errors[k]:.2g} for {true[k]:.7g} +- {own[k]:.2g}"
                )
    if far:
        tally.shortfalls.append("\n  ".join([label, *map(": ".join, far.items()), json.dumps(case.spec)]))


def _tally(name: str, case_of: Callable[[int], Case], seeds: range) -> Tally:
    tally = Tally()
    for seed in seeds:
        case, label = case_of(seed), f"{name}:{seed}"
        if (result := tally.solve(label, case.spec | {"solver": {"time_limit": _TIME_LIMIT}})) is not None:
            try:
                _compare(tally, label, case, result, case.truth())
            except ArithmeticError as error:
                tally.note("no truth", f"{label}: in the reference solver, {error}")
    return tally


def _any_response(seed: int) -> Case:
    """Without agents a response is a matrix exponential, so one row does for all the families."""
    turn, family = divmod(seed, len(equations.FAMILIES))
    return [*equations.FAMILIES.values()][family](turn, is_linear=True)


def rows(families: dict[str, Callable[..., Case]], task: str, seeds: int) -> dict[str, Row]:
    cases = {f"{name}_{task}": partial(each, is_linear=task == "response") for name, each in families.items()}
    return {name: Row(partial(_tally, name, case_of), seeds) for name, case_of in cases.items()}


GROUPS = {
    "equations": rows(equations.FAMILIES, "path", 24)
    | {"equations_response": Row(partial(_tally, "equations_response", _any_response), 108)},
    "households": rows(households.FAMILIES, "path", 8) | rows(households.FAMILIES, "response", 4),
    "cohort_responses": rows(cohorts.FAMILIES, "response", 12),
}
