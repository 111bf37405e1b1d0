"""The one error that a solve raises."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Literal, Self

# The keys that lead to a field of a spec.
Place = tuple[str | int, ...]
ErrorCode = Literal["invalid_spec", "too_large", "no_solution", "indeterminate", "not_converged", "timeout"]


class SolveError(Exception):
    """Why there is no result: a `code`, a `detail` for people, and the spec's faulty fields in `errors`."""

    def __init__(self, code: ErrorCode, detail: str, errors: Iterable[dict[str, str]] = ()) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = _encodable(detail)
        self.errors = [{key: _encodable(text) for key, text in error.items()} for error in errors]

    def __str__(self) -> str:
        return self.detail

    @classmethod
    def at(cls, path: str | Place, message: str, code: ErrorCode = "invalid_spec") -> Self:
        """Blame the spec's field at a path, dotted or as its keys. With no keys, blame the whole spec."""
        keys = path.split(".") if isinstance(path, str) else [str(key) for key in path]
        return cls(
            code, f"{'.'.join(keys) or 'spec'}: {message}", [{"pointer": pointer(keys), "message": message}]
        )


def _encodable(text: str) -> str:
    """A message may quote a user's text, and JSON lets that hold half of a surrogate pair."""
    return text.encode(errors="backslashreplace").decode()


def pointer(keys: Iterable[str | int]) -> str:
    """The JSON pointer (RFC 6901) to a nested key."""
    return "".join("/" + str(key).replace("~", "~0").replace("/", "~1") for key in keys)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known name, or lists them when none is near."""
    names = list(known)
    lowered = {each.lower(): each for each in reversed(names)}
    if nearest := get_close_matches(name[:100].lower(), lowered, n=1):
        return f"Did you mean '{lowered[nearest[0]]}'?"
    return f"Known here: {', '.join(names[:60]) or 'nothing'}{', ...' * (len(names) > 60)}."
