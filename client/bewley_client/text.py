"""A user's text in messages, titles and tables."""

from collections.abc import Iterable
from difflib import get_close_matches

# Comparing names takes time that grows with the square of their length, and a message must stay readable.
_LONGEST_COMPARED, _MOST_LISTED = 100, 60


def printable(text: str) -> str:
    """For a message. What a terminal would obey, or hide, is written out, as in `\\x1b`."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def blanked(text: str) -> str:
    """For a title or a table. What a terminal would obey, or an SVG file cannot hold, becomes a space."""
    return "".join(each if each.isprintable() else " " for each in text)


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name of which `name` may be a misspelling."""
    lowered = {each.lower(): each for each in reversed(list(known))}
    matches = get_close_matches(name[:_LONGEST_COMPARED].lower(), lowered, n=1)
    return lowered[matches[0]] if matches else None


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known name, or lists them when none is near."""
    names = list(known)
    match = nearest(name, names)
    if match is not None:
        return f"Did you mean '{match}'?"
    listed = ", ".join(names[:_MOST_LISTED]) or "nothing"
    return f"Known here: {listed}, ...." if len(names) > _MOST_LISTED else f"Known here: {listed}."
