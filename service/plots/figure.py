"""A result's panels, laid out and written as a file."""

import io
import math
from functools import partial
from itertools import islice

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from service.plots.series import (
    jacobian_panels,
    response_panels,
    sweep_panels,
    transition_panels,
    value_panel,
)
from service.plots.space import Space, agents_of, find, snapshot_dates
from service.plots.states import state_panels
from service.plots.style import SETTINGS, Panel
from solvers import Result

_PANEL_INCHES = (4.0, 3.0)
_DOTS_PER_INCH = 110
_AGENT_PANELS = 8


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
    if find(result, "jacobians"):
        return list(jacobian_panels(result))
    agents = agents_of(result)
    if find(result, "paths") and snapshot is None:
        return list(transition_panels(result, [Space(each) for each in agents.values()]))
    if result["spec.model"] != "economy":
        return list(state_panels(Space(result), snapshot))
    panels: list[Panel] = (
        [partial(value_panel, result=result)] if snapshot is None and result["aggregates"] else []
    )
    for name, agent in list(agents.items())[:3]:
        own = islice(state_panels(Space(agent), snapshot), _AGENT_PANELS // min(len(agents), 3))
        panels += [partial(_of_agent, panel=panel, name=name) for panel in own]
    return panels


def _of_agent(axes: Axes, panel: Panel, name: str) -> None:
    panel(axes)
    axes.set_title(f"{axes.get_title('left')} ({name[:20]})")


def _title(result: Result, snapshot: int | None) -> str:
    title = f"{result['spec.model']}, {result['spec.task.type'].replace('_', ' ')}"
    if snapshot is not None:
        return f"{title}: t = {snapshot_dates(result)[snapshot]:.4g}"
    prices = {} if find(result, "paths") else find(result, "prices", {})
    known = ", ".join(f"{name} = {price:.4g}" for name, price in prices.items() if price is not None)
    return f"{title}: {known}" if known else title
