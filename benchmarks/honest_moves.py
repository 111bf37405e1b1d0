"""Whether agents with moves have honest errors: against closed forms, and for random mixes against far finer grids."""

from collections.abc import Callable
from functools import partial

import numpy as np

import bewley
from benchmarks import dynamics, known_lifetimes, known_moves, random_moves, rests
from benchmarks.dynamics.experiments import Draws
from benchmarks.economies import Spec
from benchmarks.random_moves import Mix, error_of, random_mix
from benchmarks.tally import NOISE, Row, Tally

# The better answer has so many times the cells, by the number of states, and a few more so that no nodes are shared.
_FINER, _MORE = {1: 4.3, 2: 2.1}, 3
_SIZE, _TIME_LIMIT = 0.05, 120
_GROUPS = {"stationary": ["aggregates"], "transition": ["deviations", "average_deviations"]}
_GROUPS["aggregate_shocks"] = ["responses", "averages"]


def _finer(result: bewley.Result) -> Spec:
    spec, grid = result["spec"], {}
    for name, axis in spec["grid"].items():
        points = round(_FINER[len(spec["grid"])] * axis["points"]) + _MORE
        grid[name] = axis | {"points": points}
    return spec | {"grid": grid}


def _mixes(name: str, spec_of: Callable[[Mix], Spec], seeds: range) -> Tally:
    tally = Tally()
    for seed in seeds:
        mix, label, far = random_mix(seed), f"{name}:{seed}", {}
        # On the better grid, the dynamics of a saver or of two states would take minutes.
        if "task" in spec_of(mix) and [*mix.spec["states"]] != ["x"]:
            continue
        if (result := tally.solve(label, spec_of(mix) | {"solver": {"time_limit": _TIME_LIMIT}})) is None:
            continue
        try:
            better = bewley.solve(_finer(result))
        except bewley.SolveError as error:
            tally.note("no better answer", f"{label}: on the better grid, {error}")
            continue
        for series in random_moves.series(mix.spec):
            for group in _GROUPS[result["spec.task.type"]]:
                path = f"{group}.{series}"
                x, true = np.atleast_1d(result[path], better[path])
                # A rate that is infinite at t = 0 has no figure there.
                exists = ~(np.isnan(x) & np.isnan(true))
                error, own = (np.atleast_1d(error_of(each, path))[exists] for each in (result, better))
                noise = NOISE * max(abs(result[f"aggregates.{series}"]), 1)
                ratios = tally.add((x - true)[exists], error, noise, own, np.abs(true[exists]).max())
                far |= {path: np.round(ratios, 1).tolist()} if ratios.max() > 2 else {}
        tally.shortfalls += [f"{label}: {far}"] if far else []
    return tally


def _closed_form(family: Callable[[Draws], rests.Drawn], seeds: range) -> Tally:
    return rests.tally_of({f"{family.__name__}:{seed}": family(Draws(seed)) for seed in seeds})


_TASKS = {
    "mixes_rest": (lambda mix: mix.spec, 64),
    "mixes_path": (lambda mix: mix.path(_SIZE), 16),
    "mixes_response": (lambda mix: mix.response(_SIZE), 16),
}
ROWS = (
    {family.__name__: Row(partial(_closed_form, family), 40) for family in known_moves.FAMILIES}
    | dynamics.rows({"money_shock": known_moves.money_shock}, "path", 8)
    | dynamics.rows({"money_shock": known_moves.money_shock}, "response", 8)
    | {name: Row(partial(_mixes, name, spec_of), seeds) for name, (spec_of, seeds) in _TASKS.items()}
)
LIFETIMES = (
    {family.__name__: Row(partial(_closed_form, family), 8) for family in known_lifetimes.FAMILIES}
    | dynamics.rows({"students": known_lifetimes.students}, "path", 4)
    | dynamics.rows({"students": known_lifetimes.students}, "response", 4)
)
