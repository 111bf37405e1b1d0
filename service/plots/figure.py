"""A result's panels, laid out and written as a file."""

import io
import math

from matplotlib import rc_context
from matplotlib.figure import Figure

from service.plots.series import response_panels, sweep_panels, transition_panels
from service.plots.space import Space, find
from service.plots.states import state_panels
from service.plots.style import SETTINGS, Panel
from solvers import Result

_PANEL_INCHES = (4.0, 3.0)
_DOTS_PER_INCH = 110


def draw(result: Result, kind: str, snapshot: int | None) -> bytes:
    file = io.BytesIO()
    with rc_context(SETTINGS):
        undated = {"Date": None} if kind == "svg" else None
        compose(result, snapshot).savefig(file, format=kind, dpi=_DOTS_PER_INCH, metadata=undated)
    return file.getvalue()


def compose(result: Result, snapshot: int | None = None) -> Figure:
    panels = _panels(result, snapshot)
    columns = 2 if len(panels) == 4 else min(max(len(panels), 1), 3)
    rows = max(math.ceil(len(panels) / columns), 1)
    width, height = _PANEL_INCHES
    figure = Figure((width * columns, height * rows + 0.4), layout="constrained")
    figure.suptitle(_title(result, snapshot), fontsize=11)
    for place, panel in enumerate(panels, 1):
        panel(figure.add_subplot(rows, columns, place))
    return figure


def _panels(result: Result, snapshot: int | None) -> list[Panel]:
    if find(result, "sweep"):
        return list(sweep_panels(result))
    if find(result, "responses"):
        return list(response_panels(result))
    if find(result, "paths") and snapshot is None:
        return list(transition_panels(Space(result)))
    return list(state_panels(Space(result), snapshot))


def _title(result: Result, snapshot: int | None) -> str:
    title = f"{result['spec.model']}, {result['spec.task.type'].replace('_', ' ')}"
    if snapshot is not None:
        return f"{title}: t = {result['snapshots.t'][snapshot]:.4g}"
    prices = {} if find(result, "paths") else find(result, "prices", {})
    known = ", ".join(f"{name} = {price:.4g}" for name, price in prices.items() if price is not None)
    return f"{title}: {known}" if known else title
