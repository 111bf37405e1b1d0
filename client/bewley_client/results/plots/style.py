"""What all panels share: their form, colours, labels and limits."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import RLock
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bewley_client.results.plots.space import Array, Span

# A panel draws itself on the axes that it is given.
Panel = Callable[[Axes], None]

# Okabe and Ito's, which the colour-blind can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
GREY = "#777777"
SHADE = "#e3e3e3"
_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # names come from the user's spec
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "legend.fontsize": 8,
    "legend.edgecolor": "none",
    "lines.linewidth": 1.6,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "svg.hashsalt": "bewley",
}
_WORDS = {
    "r": "interest rate r",
    "w": "wage w",
    "p": "price p",
    "mpc": "MPC",
    "risky": "risky holding",
    "tfp": "TFP",
    "composite": "consumption and housing services",
    "drift_b": "drift of b",
    "top_1_share": "top 1% share",
    "top_10_share": "top 10% share",
    "bottom_50_share": "bottom 50% share",
}
_LONGEST = 40
_DOTS_PER_INCH = 110
# Without a date, the same result gives the same file.
_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_drawing = RLock()


@contextmanager
def own_style() -> Iterator[None]:
    """Matplotlib has one set of settings for all threads, so they draw in turn.

    Only ours are put back. Its `rc_context` would also undo what the user's other threads set meanwhile.
    """
    with _drawing:
        before = {name: rcParams[name] for name in _SETTINGS}
        try:
            rcParams.update(_SETTINGS)
            yield
        finally:
            rcParams.update(before)


def words(name: str) -> str:
    """A field's name as a label."""
    return _WORDS.get(name, name.replace("_", " ").replace("gini", "Gini"))[:_LONGEST]


def label(axes: Axes, title: str, x: str, y: str) -> None:
    is_word = re.match(r"[a-z]{2,}( |,|$)", title)  # a symbol or a dotted path keeps its case
    axes.set_title(title[0].upper() + title[1:] if is_word else title)
    axes.set(xlabel=x, ylabel=y)
    handles, names = axes.get_legend_handles_labels()
    if named := dict(zip(names, handles, strict=True)):
        axes.legend(named.values(), named.keys())


def zero_line(axes: Axes) -> None:
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)


def extent(values: Array, margin: float = 0.05) -> Span:
    """Limits that hold the defined values."""
    defined = values[np.isfinite(values)]
    low, high = (float(defined.min()), float(defined.max())) if defined.size else (0.0, 0.0)
    room = margin * (high - low) if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1.0
    return low - room, high + room


def padded(span: Span) -> Span:
    """The span with a margin, so that what sits on a bound clears the frame."""
    return extent(np.array(span), 0.025)


def render(figure: Figure, kind: str) -> bytes:
    """The bytes of a "png", "svg" or "pdf" file."""
    file = io.BytesIO()
    with own_style():
        figure.savefig(file, format=kind, dpi=_DOTS_PER_INCH, metadata=_UNDATED.get(kind))
    return file.getvalue()
