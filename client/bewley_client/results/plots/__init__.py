"""A picture of any result. Its panels follow from what the result holds, not from the model's name.

`layout.draw` chooses and places them. Every module in this folder but this one may load matplotlib, which is slow.
"""

from typing import NamedTuple


class PlotOptions(NamedTuple):
    """One `panel` or all; one of a transition's snapshots; and how many panels stand side by side."""

    panel: int | str | None = None
    snapshot: int | None = None
    columns: int = 3


class NotDrawnError(LookupError):
    """The result has no such panel or snapshot."""
