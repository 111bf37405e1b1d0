"""What the API has another process do: turn a stored result into a picture or a table."""

from pathlib import Path

from bewley.api import read_result
from bewley_client._views.plots import NotDrawnError, View, figure, render


def export(sources: list[Path], target: Path, choice: View | str | None) -> str | None:
    """Returns why the result has no such thing, if so. A second source is drawn for comparison."""
    result, *others = map(read_result, sources)
    if isinstance(choice, View):
        try:
            target.write_bytes(render(figure(result, choice, *others), target.suffix[1:]))
        except NotDrawnError as error:
            return str(error)
        return None
    try:
        result.save(target, table=choice)
    except KeyError as error:
        return f"table: {error.args[0]}"
    return None
