"""A result in a screenful, as text or as HTML. What its task was for comes first."""

import math
from collections.abc import Iterator
from html import escape
from typing import Any, NamedTuple

import numpy as np

from bewley_client.results.sweeps import curves, main_figures, of_the_task, swept
from bewley_client.results.tables import fit_table
from bewley_client.results.tree import DottedTree, companion, name_of, numeric_leaves, scalars_in
from bewley_client.text import blanked

# The groups that hold series, each with the leaf that the others run along.
_SERIES = {"paths": "t", "deviations": "t", "responses": "t"}
_STEADY_STATE = ("calibrated", "prices", "aggregates", "statistics")
_MOST_SPANS, _MOST_STATES, _POINTS_SHOWN, _MOST_COHORTS, _MOST_TARGETS = 6, 12, 4, 7, 12
# A deviation from rest is shown where its level's error is over this share of it.
_HIDDEN = 0.1


class _TextTable(NamedTuple):
    headings: list[str]
    rows: list[list[str]]


def as_text(result: DottedTree) -> str:
    """No line is folded or cut, which could make a number read as another."""
    blocks = [_title(result)]
    for headings, rows in _tables(result):
        widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
        lines = (
            [name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])] for name, *cells in (headings, *rows)
        )
        blocks.append("\n".join("  ".join(line).rstrip() for line in lines))
    notes = [f"warning ({each['code']}): {each['message']}" for each in result.get("warnings", ())]
    return "\n".join(map(blanked, "\n\n".join(blocks + notes).split("\n")))


def as_html(result: DottedTree) -> str:
    def row(tag: str, cells: list[str]) -> str:
        name, *rest = map(escape, cells)
        others = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
        return f'<tr><{tag} style="text-align: left">{name}</{tag}>{others}</tr>'

    def table(headings: list[str], rows: list[list[str]]) -> str:
        return f"<table>{row('th', headings)}{''.join(row('td', cells) for cells in rows)}</table>"

    parts = [f"<p><b>{escape(_title(result))}</b></p>"]
    for each in result.get("warnings", ()):
        parts.append(f"<p><b>Warning ({escape(each['code'])}):</b> {escape(each['message'])}</p>")
    parts += [table(*each) for each in _tables(result)]
    shapes = [
        [path, str(x.shape)]
        for path, x in numeric_leaves(result)
        if isinstance(x, np.ndarray) and not {"grid_error", "time_error", "extrapolated"} & {*path.split(".")}
    ]
    if shapes:
        parts.append(f"<details><summary>Arrays</summary>{table(['field', 'shape'], shapes)}</details>")
    return f"<div>{''.join(parts)}</div>"


def _title(result: DottedTree) -> str:
    grids = [result.get(f"{prefix}grids", {}) for prefix in _prefixes(result)]
    sizes = [" x ".join(f"{len(nodes):,} {name}" for name, nodes in each.items()) for each in grids]
    seconds = result.get("diagnostics.seconds")
    facts = [result.get("spec.model"), result.get("spec.task.type"), *sizes, seconds and f"{seconds:.3g} s"]
    if (tried := result.get("trials.objective", result.get("trials.distance"))) is not None:
        facts.insert(2, f"the best of {len(tried):,} trials")
    name = f"{name_of(result)}\n" if result.get("spec.description") else ""
    return name + ", ".join(filter(None, facts))


def _prefixes(result: DottedTree) -> list[str]:
    """The start of the paths of the result's own fields, and of each agent's."""
    return ["", *(f"agents.{name}." for name in result.get("agents", ()))]


def _tables(result: DottedTree) -> Iterator[_TextTable]:
    found = [
        _optimum(result),
        _posterior(result),
        _estimates(result),
        _fit(result),
        _history(result),
        _forecast(result),
        _figures(result, "planner", ("loss",)),
        _figures(result, "welfare", ("welfare",)),
        *(_cohorts(result, prefix) for prefix in _prefixes(result)),
        _figures(result, "at once, at t = 0", ("impact",)),
        _moments(result),
        _averages(result),
        _average_deviations(result),
    ]
    found += [_sweep(result), *_series(result), _jacobians(result), _figures(result, "", _STEADY_STATE)]
    for prefix in _prefixes(result):
        found += [_mobility(result, prefix), _income_shares(result, prefix), _panel(result, prefix)]
    return (each for each in found if each.rows)


def rounded(value: float | None, error: float | None = None, most: int = 6) -> str:
    """The number down to the first digit of its error, with at `most` so many significant digits."""
    if value is None or not math.isfinite(value):
        return "undefined"
    if not error or not math.isfinite(error) or abs(error) < abs(value) * 10.0**-most:
        return f"{value + 0.0:.{most}g}"
    place = int(f"{abs(error):.0e}".partition("e")[2])
    value = round(value, -place) + 0.0
    if value and not 1e-5 <= abs(value) < 1e7:
        return f"{value:.{max(int(f'{value:e}'.partition('e')[2]) - place, 0)}e}"
    return f"{value:.{max(-place, 0)}f}" if value or place > -7 else "0"


def _error(result: DottedTree, path: str) -> Any:
    """A figure's error from the grid and from time together."""
    found = [companion(result, kind, path) for kind in ("grid_error", "time_error")]
    known = [np.abs(each) for each in found if each is not None and np.shape(each) == np.shape(result[path])]
    return sum(known) if known else None


def _with_error(result: DottedTree, path: str) -> list[str]:
    error = _error(result, path)
    return [rounded(result[path], error), "" if error is None else rounded(float(f"{error:.0e}"))]


def _entries(result: DottedTree, path: str, places: Any) -> list[str]:
    """Some entries of an array, each rounded by its error."""
    values, errors = result[path], _error(result, path)
    is_rounding = np.abs(values) < 1e-10 * np.abs(np.nan_to_num(values)).max()
    values = np.where(is_rounding, 0, values)
    return [rounded(values[k], None if errors is None else errors[k], most=5) for k in places]


def _figures(result: DottedTree, corner: str, groups: tuple[str, ...]) -> _TextTable:
    """After a permanent change, with the new long run beside."""
    rows = []
    is_reform = bool(result.get("spec.task.changes")) and "after" in result and not corner
    for prefix in _prefixes(result):
        for path in (path for group in groups for path in scalars_in(result, prefix + group)):
            row = [path, *_with_error(result, path)]
            if is_reform:
                after = f"{prefix}after.{path.removeprefix(prefix)}"
                row += _with_error(result, after) if after in result else ["", ""]
            rows.append(row)
    headings = ["before", "error", "after", "error"] if is_reform else ["value", "error"]
    return _TextTable([corner, *headings], rows)


def _cohorts(result: DottedTree, prefix: str) -> _TextTable:
    """Those that the task lists if they are few, and else some of the living and of the first to be born after them."""
    group = f"{prefix}welfare.by_cohort"
    if f"{group}.gain" not in result or (births := result.get(f"{group}.birth")) is None:
        return _TextTable([], [])
    last = (
        len(births) if result.get("spec.task.cohorts") else np.searchsorted(births, -births[0] / 2, "right")
    )
    shown = np.unique(np.linspace(0, last - 1, min(last, _MOST_COHORTS)).round().astype(int))
    headings = [
        f"{group}.birth ({len(shown)} of {len(births)})",
        *(rounded(x, most=4) for x in births[shown]),
    ]
    return _TextTable(headings, [["gain", *_entries(result, f"{group}.gain", shown)]])


def _estimates(result: DottedTree) -> _TextTable:
    rows = []
    for path in scalars_in(result, "estimated"):
        spread = result.get(path.replace("estimated", "standard_errors", 1))
        cells = [rounded(result[path], spread and spread / 10), rounded(spread, most=2)]
        rows.append([path.removeprefix("estimated."), *cells, _with_error(result, path)[1]])
    for name in (name for name in ("log_likelihood", "distance") if name in result):
        value, error = _with_error(result, name)
        rows.append([name, value, "", error])
    if (level := "log_marginal_likelihood") in result:
        spread = result.get(f"simulation_error.{level}")
        rows.append(
            [level, rounded(result[level], spread), rounded(spread, most=1), _with_error(result, level)[1]]
        )
    corner = "mode" if result.get("spec.task.priors") else "estimated"
    return _TextTable([corner, "value", "standard error", "grid error"], rows)


def _optimum(result: DottedTree) -> _TextTable:
    paths = (
        [*scalars_in(result, "optimal"), "objective"] if "optimal" in result and "objective" in result else []
    )
    rows = [[path.removeprefix("optimal."), *_with_error(result, path)] for path in paths]
    return _TextTable(["optimal", "value", "error"], rows)


def _fit(result: DottedTree) -> _TextTable:
    """The targets of a minimum distance or, of many, those that are missed by most."""
    if not all(f"fit.{group}" in result for group in ("target", "model", "error")):
        return _TextTable([], [])
    axes, columns = fit_table(result)
    names, (target, model, error) = axes["name"], columns.values()
    gaps = (model - target) / error
    shown = np.sort(np.argsort(-np.abs(gaps))[:_MOST_TARGETS])
    rows = [
        [names[k], *(rounded(x[k], most=5) for x in (target, model, error)), f"{gaps[k]:.2g}"] for k in shown
    ]
    corner = "fit" if len(shown) == len(names) else f"fit (the worst {len(shown)} of {len(names)})"
    return _TextTable([corner, "target", "model", "standard error", "gap over it"], rows)


def _sweep(result: DottedTree) -> _TextTable:
    """One row a figure, at a few points. Of responses and paths it has the first date."""
    if not (parameters := swept(result)):
        return _TextTable([], [])
    places = list(np.ndindex(*map(len, parameters.values())))
    shown = [places[k] for k in np.unique(np.linspace(0, len(places) - 1, _POINTS_SHOWN).round().astype(int))]
    lines = [[path, *(rounded(x[at[k]]) for at in shown)] for k, (path, x) in enumerate(parameters.items())]
    lines[0][0] = f"{'sweep.values' if len(lines) == 1 else lines[0][0]} ({len(shown)} of {len(places)})"
    (group, dates, series), found = curves(result), main_figures(result)
    own = of_the_task(found)
    rows = [[path, *_entries(result, f"sweep.{path}", shown)] for path in own]
    for name in series:
        cells = _entries(result, f"sweep.{group}.{name}", [(*at, 0) for at in shown])
        rows.append([f"{group}.{name} at t = {dates[0]:g}", *cells])
    rest = [path for path in found if path not in own and not (series and path.startswith("agents."))]
    rows += [[path, *_entries(result, f"sweep.{path}", shown)] for path in rest]
    # A dynamic task has so many figures that only those which differ from point to point are shown.
    lines += [row for row in rows if not series or len({*row[1:]} - {"undefined"}) > 1 or len(places) == 1]
    return _TextTable(lines[0], lines[1:])


def _posterior(result: DottedTree) -> _TextTable:
    """Each figure is rounded by the simulation error of the mean."""
    groups, rows = ("mean", "sd", "quantiles", "r_hat", "effective_draws"), []
    is_whole = all(f"posterior.{group}" in result for group in groups)
    for path, _ in numeric_leaves(result["posterior.mean"] if is_whole else {}):
        mean, sd, quantiles, r_hat, effective = (result[f"posterior.{group}.{path}"] for group in groups)
        error = result.get(f"simulation_error.posterior.mean.{path}")
        cells = [rounded(x, error) for x in (mean, sd, *quantiles)]
        rows.append([path, *cells, rounded(r_hat, 0.001), rounded(effective, 1)])
    return _TextTable(["posterior", "mean", "sd", "5%", "50%", "95%", "r_hat", "effective draws"], rows)


def _history(result: DottedTree) -> _TextTable:
    """Where each name stands at the end of the data, and which shocks put it there."""
    shocks = list(result.get("history", ()))
    rows = [
        [
            name,
            *(
                _entries(result, f"{group}.{name}", [-1])[0]
                for group in ("smoothed", *(f"history.{x}" for x in shocks))
            ),
        ]
        for name, _ in numeric_leaves(result.get("smoothed", {}))
        if all(f"history.{shock}.{name}" in result for shock in shocks)
    ]
    return _TextTable(["at the last row", "smoothed", *(f"from {shock}" for shock in shocks)], rows)


def _forecast(result: DottedTree) -> _TextTable:
    if not all(f"forecast.{group}" in result for group in ("t", "mean", "deviation")):
        return _TextTable([], [])
    shown, rows = (
        np.unique(np.linspace(0, len(result["forecast.t"]) - 1, _POINTS_SHOWN).round().astype(int)),
        [],
    )
    for name, means in numeric_leaves(result["forecast.mean"]):
        pairs = zip(means[shown], result[f"forecast.deviation.{name}"][shown], strict=True)
        rows.append([name, *(f"{rounded(x, sd / 10)} ± {rounded(sd, sd / 10)}" for x, sd in pairs)])
    return _TextTable(["forecast ± deviation", *(f"{k + 1} ahead" for k in shown)], rows)


def _statistics_in(result: DottedTree, group: str) -> list[str]:
    """The paths of the statistics, such as a Gini, that agents have in a `group` of their first-order results."""
    return [
        path
        for prefix in _prefixes(result)[1:]
        if f"{prefix}responses" in result
        for path in _paths_in(result, prefix + group)
        if f"{prefix}statistics.{path.rpartition('.')[2]}" in result
    ]


def _moments(result: DottedTree) -> _TextTable:
    moments, rows = result.get("moments", {}), []
    shocks = list(result.get("spec.task.shocks") or ()) if "variance_share" in moments else []
    paths = [*scalars_in(result, "moments.std"), *_statistics_in(result, "moments.std")]
    for path in paths if {"lags", "autocorrelation"} <= moments.keys() else ():
        prefix, _, name = path.rpartition("moments.std.")
        lagged, shares = (
            f"{prefix}moments.{group}.{name}" for group in ("autocorrelation", "variance_share")
        )
        cells = _with_error(result, path)
        cells += _entries(result, lagged, [0]) if lagged in result else [""]
        cells += [f"{result[shares][shock]:.0%}" if shares in result else "" for shock in shocks]
        rows.append([prefix + name, *cells])
    lag = f"autocorrelation at {moments['lags'][0]:g}" if rows else ""
    sources = [f"from {shock}" for shock in shocks]
    return _TextTable(["moments", "standard deviation", "error", lag, *sources], rows)


def _paths_in(result: DottedTree, group: str) -> list[str]:
    """The paths, from the result, of a group's numbers and arrays."""
    return [path for path, _ in numeric_leaves(result.get(group, {}), f"{group}.")]


def _parts_of_consumption(result: DottedTree, group: str) -> list[str]:
    return [path for path in _paths_in(result, group) if ".consumption." in path]


def _by_span(result: DottedTree, group: str, paths: list[str]) -> _TextTable:
    spans = (result.get("spec.task.averages") or [])[:_MOST_SPANS]
    rows = [[path.replace(f"{group}.", "", 1), *_entries(result, path, range(len(spans)))] for path in paths]
    return _TextTable([group, *(f"{low:g} to {high:g}" for low, high in spans)], rows)


def _averages(result: DottedTree) -> _TextTable:
    paths = [path for path in _paths_in(result, "averages") if ".decomposition." not in path]
    paths += _parts_of_consumption(result, "averages.decomposition") + _statistics_in(result, "averages")
    for prefix in _prefixes(result)[1:]:  # only these count the lump
        paths += [f"{prefix}averages.{name}" for name in result.get(f"{prefix}impact", ()) if paths]
    return _by_span(result, "averages", [path for path in paths if path in result])


def _is_hidden(result: DottedTree, level: str, deviation: str) -> bool:
    """Whether a level's error hides how far it is from rest, which the deviation's own error does not."""
    if level not in result or (error := _error(result, level)) is None or _error(result, deviation) is None:
        return False
    largest, size, own_error = (
        np.abs(np.nan_to_num(x)).max() for x in (error, result[deviation], _error(result, deviation))
    )
    is_rounding = size < 1e-12 * np.abs(np.nan_to_num(result[level])).max()
    return bool(largest > max(_HIDDEN * size, 2 * own_error)) and not is_rounding


def _hidden_in(result: DottedTree, group: str, levels: str, paths: list[str]) -> list[str]:
    """Those `paths` of a `group` of deviations that its group of `levels` does not show."""
    return [path for path in paths if _is_hidden(result, path.replace(group, levels, 1), path)]


def _average_deviations(result: DottedTree) -> _TextTable:
    group = "average_deviations"
    return _by_span(result, group, _hidden_in(result, group, "averages", _paths_in(result, group)))


def _series(result: DottedTree) -> Iterator[_TextTable]:
    """One row a series, at a few points: there are often more series than a screen has columns."""
    for group, along in _SERIES.items():
        if (axis := result.get(f"{group}.{along}")) is None:
            continue
        shown = np.unique(np.linspace(0, len(axis) - 1, _POINTS_SHOWN).round().astype(int))
        paths = [
            f"{group}.{path}"
            for path, values in numeric_leaves(result[group])
            if np.shape(values) == axis.shape and path != along
        ]
        if group == "deviations":
            paths = _hidden_in(result, group, "paths", paths)
        else:
            paths += _parts_of_consumption(result, "decomposition")
        if group == "responses":
            paths += [path for path in _statistics_in(result, group) if np.shape(result[path]) == axis.shape]
        corner = f"{group}.{along} ({len(shown)} of {len(axis)})"
        headings = [rounded(x, most=4) for x in axis[shown]]
        rows = [[path.replace(f"{group}.", "", 1), *_entries(result, path, shown)] for path in paths]
        yield _TextTable([corner, *headings], rows)
        alone = [path for path in paths if f"without.{path}" in result and ".parameters." not in path]
        rows = [
            [path.removeprefix(f"{group}."), *_entries(result, f"without.{path}", shown)] for path in alone
        ]
        yield _TextTable([f"without.{group} (the rule alone)", *headings], rows)


def _jacobians(result: DottedTree) -> _TextTable:
    rows = [
        [path, " x ".join(map(str, matrix.shape)), *_entries(result, f"jacobians.{path}", [(0, 0), (-1, -1)])]
        for path, matrix in numeric_leaves(result.get("jacobians", {}))
    ]
    return _TextTable(["jacobians", "shape", "first entry", "last entry"], rows)


def _mobility(result: DottedTree, prefix: str) -> _TextTable:
    path = f"{prefix}statistics.mobility"
    groups = range(len(result.get(path, ())))
    if len(groups) > _MOST_STATES:
        return _TextTable([], [])
    rows = [[f"from {i + 1}", *_entries(result, path, [(i, j) for j in groups])] for i in groups]
    return _TextTable([path, *(f"to {j + 1}" for j in groups)], rows)


def _income_shares(result: DottedTree, prefix: str) -> _TextTable:
    """The share of agents at each exogenous level, by which a user can tell a transposed matrix of rates."""
    levels, mass = result.get(f"{prefix}grids.z", ()), result.get(f"{prefix}distribution.mass")
    dims = list(result.get(f"{prefix}dims", [""]))
    if mass is not None and isinstance(result.get(f"{prefix}grids.regime"), list):
        dims, mass = dims[:-1], mass.sum(axis=-1)
    if mass is None or not 1 < len(levels) <= _MOST_STATES or dims[-1] != "z":
        return _TextTable([], [])
    shares = mass.reshape(-1, len(levels)).sum(axis=0) / mass.sum()
    row = ["share of agents", *(f"{x:.3f}" for x in shares)]
    return _TextTable([f"{prefix}z", *(f"{x:.4g}" for x in levels)], [row])


def _panel(result: DottedTree, prefix: str) -> _TextTable:
    columns = {name: x for name, x in result.get(f"{prefix}panel", {}).items() if x.ndim == 2}
    rows = [
        [
            name,
            "{:,} x {:,}".format(*x.shape),
            *(f"{each(x[np.isfinite(x)]):.3g}" for each in (np.mean, np.std)),
        ]
        for name, x in columns.items()
        if np.isfinite(x).any()
    ]
    return _TextTable([f"{prefix}panel", "agents x dates", "mean", "standard deviation"], rows)
