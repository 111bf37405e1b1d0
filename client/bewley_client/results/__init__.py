"""`Result`, the answer to a spec, whether a server or this process solved it.

The library, the service, the worker and the client all use this one class. It lives in the client's distribution
because that is the smallest.

| module    | holds                                             |
|-----------|---------------------------------------------------|
| `tree`    | The nested dicts inside, and dotted paths to them |
| `formats` | JSON and npz                                      |
| `summary` | What `print` and a notebook show                  |
| `tables`  | pandas, xarray and CSV                            |
| `plots`   | The picture                                       |
| `saving`  | Writing a file whole or not at all                |
"""

import gc
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from zipfile import BadZipFile

import orjson

from bewley_client.results import formats, tables
from bewley_client.results.plots import PlotOptions
from bewley_client.results.saving import save_whole
from bewley_client.results.summary import as_html, as_text
from bewley_client.results.tree import DottedTree, Tree, nest, scalars

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".npz", ".json", ".csv", ".png", ".svg", ".pdf")
_HEADLINE_GROUPS = (
    "optimal",
    "objective",
    "distance",
    "estimated",
    "standard_errors",
    "log_likelihood",
    "log_marginal_likelihood",
    "calibrated",
    "prices",
    "aggregates",
    "statistics",
    "impact",
)


class Result(DottedTree):
    """The answer to a spec: groups of numbers and NumPy arrays, which docs/specs.md lists.

    Index it by dotted path, as in `result["prices.r"]` or `result["policies.saving"]`, or print it for a summary.
    """

    job_id: str | None = None
    """The server's job, if a client fetched the result."""

    @classmethod
    def from_npz(cls, data: bytes) -> Self:
        """Read the bytes of a saved or downloaded result. Raises `NewerResultError` if they need a later release."""
        return cls(formats.read_npz(data))

    def to_npz(self) -> bytes:
        """Numbers and arrays under dotted keys, the rest as JSON text. It opens without pickle."""
        return formats.write_npz(self._tree)

    def to_json(self) -> bytes:
        """UTF-8 text, in which arrays are nested lists and an undefined number is null."""
        return formats.write_json(self._tree)

    def to_dict(self) -> Tree:
        """Nested dicts, lists and numbers, as in the JSON form. An undefined number is None."""
        # A large result makes a million lists. The collector's passes over them would take most of the time.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            tree: Tree = formats.plain(self._tree)
        finally:
            if was_collecting:
                gc.enable()
        return tree

    def select(self, fields: Iterable[str]) -> Self:
        """A result with only the named groups or leaves."""
        chosen = {path: self[path] for path in fields}
        outermost = [path for path in chosen if not any(path.startswith(f"{other}.") for other in chosen)]
        return type(self)(nest((path, chosen[path]) for path in outermost))

    def headline(self) -> Tree:
        """The main scalars, without the arrays."""
        return Result(nest(scalars(_headline_groups(self._tree)).items())).to_dict()

    def __repr__(self) -> str:
        warnings = "".join(f"; warning: {warning['code']}" for warning in self.get("warnings", ()))
        return f"<Result with {', '.join(self)}{warnings}>"

    def __str__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of every number and array, by dotted path, with the grids and dates as coordinates."""
        return tables.dataset(self)

    def to_pandas(self, group: str | None = None) -> Any:
        """A `pandas.DataFrame` of one group, such as `paths`, or of `states`: the arrays over the grid.

        By default that is what the task adds, or else `states`. An economy's agent has its own, as `agents.hh`
        and `agents.hh.paths`.
        """
        return tables.frame(self, group)

    def plot(
        self, panel: int | str | None = None, *, snapshot: int | None = None, compare: "Result | None" = None
    ) -> "Figure":
        """A matplotlib figure: all the panels that suit the result, or one by its title or its number from 0.

        `snapshot` draws that one of a transition's snapshots. The curves of a result to `compare` are dashed.
        """
        tables.require("matplotlib", "plot")
        from bewley_client.results.plots.layout import draw

        return draw(self, PlotOptions(panel, snapshot), compare)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        table: str | None = None,
        panel: int | str | None = None,
        snapshot: int | None = None,
        compare: "Result | None" = None,
    ) -> Path:
        """Write the whole result (.npz, .json), one `table` of `to_pandas` (.csv), or the `plot` (.pdf, .png, .svg)."""
        file = Path(path)
        suffix = suffix_of(file)
        if suffix == ".csv":
            save_whole(file, tables.as_csv(tables.table(self, table)))
        elif suffix in (".npz", ".json"):
            save_whole(file, [self.to_npz() if suffix == ".npz" else self.to_json()])
        else:
            figure = self.plot(panel, snapshot=snapshot, compare=compare)
            from bewley_client.results.plots.style import render  # once `plot` has found matplotlib

            save_whole(file, [render(figure, suffix[1:])])
        return file


def read_result(path: str | os.PathLike[str]) -> Result:
    """A result that was saved as npz or as JSON."""
    data = Path(path).read_bytes()
    try:
        if data.startswith(b"PK"):
            return Result.from_npz(data)
        tree = formats.read_json(data)
        if "spec" in tree:
            return Result(tree)
    except (BadZipFile, KeyError, TypeError, orjson.JSONDecodeError):
        pass
    raise ValueError(f"{path} is not a whole result of Bewley's, as npz or JSON.")


def suffix_of(path: Path) -> str:
    """The kind of file that `path` asks for. Raises ValueError if a result cannot be saved as that."""
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"the name must end in one of {', '.join(SUFFIXES)}, but is {path.name!r}.")
    return path.suffix.lower()


def _headline_groups(tree: Tree) -> Tree:
    groups = {name: tree[name] for name in _HEADLINE_GROUPS if name in tree}
    groups["grid_error"] = {name: x for name, x in tree.get("grid_error", {}).items() if name in groups}
    groups["agents"] = {name: _headline_groups(agent) for name, agent in tree.get("agents", {}).items()}
    return groups
