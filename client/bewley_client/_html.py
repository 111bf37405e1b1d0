"""A result's summary for a notebook."""

from collections.abc import Iterable
from html import escape

import numpy as np

from bewley_client._tables import Tree, leaves

_HEADLINE = ("calibrated.", "prices.", "aggregates.", "statistics.", "welfare.", "moments.std.")
_UNLISTED = ("grid_error.", "extrapolated.", "time_error.", "sweep.grid_error.", "sweep.extrapolated.")


def summary(result: Tree) -> str:
    found = dict(leaves(result))
    arrays = {path: value for path, value in found.items() if isinstance(value, np.ndarray)}
    grid = " by ".join(f"{len(nodes):,} {name}" for name, nodes in result.get("grids", {}).items())
    facts = filter(None, ["Bewley result", result.get("spec.model"), result.get("spec.task.type"), grid])
    parts = [f"<p><b>{escape(', '.join(facts))}</b></p>"]
    for warning in result.get("warnings", ()):
        parts.append(f"<p><b>Warning ({escape(warning['code'])}):</b> {escape(warning['message'])}</p>")
    scalars = [
        (
            path,
            "undefined" if value is None else f"{value:.6g}",
            _error(found.get(f"{home}grid_error.{path.removeprefix(home)}")),
        )
        for home in ["", *(f"agents.{name}." for name in result.get("agents", ()))]
        for path, value in found.items()
        if path.startswith(tuple(home + group for group in _HEADLINE)) and path not in arrays
    ]
    if scalars:
        parts.append(_table(("field", "value", "grid error"), scalars))
    shapes = [(path, str(array.shape)) for path, array in arrays.items() if not path.startswith(_UNLISTED)]
    if shapes:
        listing = _table(("field", "shape"), shapes)
        parts.append(f"<details{'' if scalars else ' open'}><summary>Arrays</summary>{listing}</details>")
    return f"<div>{''.join(parts)}</div>"


def _error(value: float | None) -> str:
    return "" if value is None else f"{value:.2g}"


def _table(headings: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    def row(tag: str, cells: tuple[str, ...]) -> str:
        name, *rest = map(escape, cells)
        others = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
        return f'<tr><{tag} style="text-align: left">{name}</{tag}>{others}</tr>'

    return f"<table>{row('th', headings)}{''.join(row('td', cells) for cells in rows)}</table>"
